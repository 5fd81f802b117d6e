"""A real gate's line in front of simulated servers, and the live service, on a clock of our own."""

import heapq
import itertools
import json
import random
import time
from collections import deque

from queuetune.adapters.client.admission import line
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.admission.event_log import SERVED_ABANDON
from queuetune.adapters.protocol.messages import encode
from queuetune.estimator import Settings
from queuetune.service.http import views
from queuetune.service.live.overrides import Overrides
from tests import shops
from tests.faults import Live

REPORT_EVERY, HEARTBEAT = 0.1, 5.0


class Site:
    """`refused` and `latencies` are what its clients have seen in the last `run`."""

    def __init__(self, monkeypatch, servers=4, threshold=100, high=None, seed=0, **settings):
        self.now, self.servers, self._rng = 1_800_000_000.0, servers, random.Random(seed)
        for module, name in ((time, "time"), (time, "monotonic"), (line, "monotonic")):
            monkeypatch.setattr(module, name, lambda: self.now)
        self._filter = CommandFilter(1, high)
        self.line = line.Line(threshold, self._filter, False, 10**5)
        self.live, self.verdicts = Live(Settings(**settings)), []
        self._serving, self._waiting, self._ids = [], deque(), itertools.count()
        self._sent_at = self._looked_at = 0.0

    def run(self, seconds, rate, work=0.05, timeout=1e9, hints=None):
        """`hints` are labels, each with its factor on the work."""
        self.refused, self.latencies, self.verdicts = 0, [], []
        end, report = self.now + seconds, self.now + REPORT_EVERY
        offer = self.now + (self._rng.expovariate(rate) if rate else 1e9)
        while self.now < end:
            self.now = min(offer, report, self._serving[0][0] if self._serving else 1e18)
            if self.now == report:
                self._report()
                report += REPORT_EVERY
            elif self.now == offer:
                hint = self._rng.choice(list(hints)) if hints else None
                job = next(self._ids), self._rng.expovariate(1 / work) * (hints or {}).get(hint, 1)
                if self.line.offer("a", 1, job[0], hint, True) is False:
                    self.refused += 1
                else:
                    self._waiting.append((self.now, *job, hint))
                offer += self._rng.expovariate(rate)
            else:
                _, came, id, hint = heapq.heappop(self._serving)
                self.latencies.append(self.now - came)
                event = SERVED_ABANDON if self.now - came > timeout else "departure"
                self.line.leave(event, "a", 1, id, hint)
            while self._waiting and len(self._serving) < self.servers:
                came, id, seconds, hint = self._waiting.popleft()
                heapq.heappush(self._serving, (self.now + seconds, came, id, hint))
        return self

    def finish_probe(self, rate, **traffic):
        """Goes on until the usual limits are in force."""
        for _ in range(50):
            if not (self.live.commands and "brief probe" in self.live.commands[-1]["reason"]):
                break
            self.run(0.2, rate, **traffic)
        return self

    def _report(self):
        message = self.line.take()
        if message["time"] or self.now - self._sent_at > HEARTBEAT:
            self._sent_at = self.now
            self.live.intake.on_events("q", encode(message | {"replica": "r"}))
        if self.now - self._looked_at > 1 and self.live.queues:
            self._looked_at = self.now
            self.live.registry.send_due_commands()
            self.verdicts.append(self.shown)
        self._obey()

    def _obey(self):
        for command in self.live.commands[-3:]:
            if orders := self._filter.accept(json.dumps(command).encode()):
                self.line.obey(orders)

    def control(self, **change):
        self.live.registry.override("q", Overrides(**change))
        self._obey()

    @property
    def queue(self):
        return self.live.queues["q"]

    @property
    def limit(self):
        return self.line.classes["a"].threshold

    @property
    def shown(self):
        return views.summary(self.queue, self.live.registry)

    @property
    def details(self):
        return views.details(self.queue, self.live.registry)


class ShopSite(Site):
    """The simulated shop behind the live service. `seen` has the API's details of each second."""

    def __init__(self, monkeypatch, **settings):
        super().__init__(monkeypatch, **settings)
        self._began, self.seen = self.now, {}

    def play(self, day, seed=1):
        self.answers = shops.play(day, seed, self._use_clock)
        return self

    def _use_clock(self, clock):
        self._clock = clock
        return self

    def admit(self, class_, id, route):
        self.now = self._began + self._clock()
        return self.line.offer(class_, 1, id, None, False, None, None, False, route) is not False

    def done(self, class_, id, route, failed):
        self.now = self._began + self._clock()
        self.line.leave("departure", class_, 1, id, None, None, route, failed)

    def poll(self):
        self.now = self._began + self._clock()
        self._report()
        if (second := int(self._clock())) and second not in self.seen:
            self.seen[second] = self.details
