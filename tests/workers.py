"""Real lines and tuners in simulated WSGI workers that share a backlog, on our own clock."""

import heapq
import math
from collections import deque
from types import SimpleNamespace

import numpy as np
from pydantic_core import to_json

from queuetune.adapters.client.admission import backlog, line
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.estimator.local import LocalTuner

TICK = 0.1


def serve_wsgi(monkeypatch, jobs, processes, threads, limit=100, is_pooled=False, **keys):
    """`jobs` have a time and a length. Returns what the clients saw, and the first worker."""
    clock = SimpleNamespace(now=1e-9)
    monkeypatch.setattr(line, "monotonic", lambda: clock.now)
    shared = LocalTuner(keys)
    workers = [
        _Worker(limit, threads, shared if is_pooled else LocalTuner(keys)) for _ in range(processes)
    ]
    coming, waiting, running, answers = deque(jobs), deque(), [], []
    free, tick = deque(workers * threads), TICK
    while coming or running:
        clock.now = min(
            coming[0][0] if coming else math.inf, running[0][0] if running else math.inf, tick
        )
        if clock.now == tick:
            tick += TICK
            for worker in workers:
                worker.tune(workers if is_pooled else [worker])
        elif running and clock.now == running[0][0]:
            _, came, worker, ticket = heapq.heappop(running)
            worker.backlog.leave(ticket, "departure")
            answers.append((came, True, clock.now - came))
            free.append(worker)
        else:
            waiting.append(coming.popleft())
        while waiting and free:
            (came, seconds), worker = waiting.popleft(), free[0]
            ticket = backlog.Ticket("a", "")
            if worker.backlog.enter(ticket, clock.now - came, worker.max_wait):
                heapq.heappush(running, (clock.now + seconds, came, free.popleft(), ticket))
            else:
                answers.append((came, False, clock.now - came))
    return np.rec.fromrecords(answers, names="sent,served,seconds"), workers[0]


class _Worker:
    def __init__(self, limit, threads, tuner):
        self.commands, self.tuner, self.max_wait = CommandFilter(1, None), tuner, math.inf
        self.line = line.Line(limit, self.commands, False, 10**5)
        self.backlog, self.alarms = backlog.Backlog(self.line), set()
        self._stated = backlog.ONE_SERVER if threads == 1 else {}

    def tune(self, obeying):
        self.backlog.catch_up()
        if (message := self.line.take())["time"]:
            for command in self.tuner.feed(message | self._stated):
                for each in obeying:
                    each.line.obey(each.commands.accept(to_json(command)))
            self.max_wait = self.tuner.max_waits.get("a", math.inf)
            self.alarms.update(self.tuner.alarms)
