"""Queues as they are in production, and their incidents. This shares no code with the product.

All jobs in service advance at one pace, so a single clock of work done orders their ends.
"""

import heapq
import math
import random
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Job(NamedTuple):
    time: float
    id: int
    work: float  # negative for one that takes so long with no server; infinite if it leaks
    klass: str = "a"
    tries: int = 0
    hint: str | None = None


@dataclass(frozen=True)
class Plant:
    """`servers`, `speed` and `clock` map a time to the value from then on."""

    servers: dict = field(default_factory=lambda: {0: 8})
    line: str = "fifo"  # or "lifo"; "priority" for class a first; "none" to share the servers
    waste: float = 0.0  # without a line: the part of the capacity lost to each job too many
    speed: dict = field(default_factory=dict)  # 0 is a stall, and 1000 is instant failure
    clock: dict = field(default_factory=dict)  # by how much the reported times are off
    leaks: tuple = ()  # after each of these times, one job never reports its end
    crashes: tuple = ()  # at each of these times, neither do all the jobs inside
    retry: float = 0.0  # a rejected job comes again after about this, then 2 and 4 times as long
    new_ids: bool = False  # whether it then has another id
    think: float = 0.0  # each job is a user, who asks again about so long after any answer
    deadline: float = math.inf
    judged: tuple = (0, math.inf)  # the arrivals that count; users stop at its end


@dataclass
class Outcome:
    cost: float = 0.0
    refused: int = 0
    latencies: list = field(default_factory=list)

    @property
    def loss(self):
        return self.refused / (self.refused + len(self.latencies))


class Run:
    """`control` is told each batch of (time, event, class, id) rows, and may change `limits`.

    It may also set `toll`, as a command has it. `hints` has that of each id.
    """

    def __init__(self, plant, limits, drop_cost, control=None, batch=20):
        self.plant, self.limits, self.content = plant, dict(limits), Counter()
        self.now, self.outcome = 0.0, Outcome()
        self.servers, self.speed, self.clock = plant.servers[0], 1.0, 0.0
        self._drop_cost, self._control, self._batch = drop_cost, control, batch
        self._coming, self._serving, self._lines = [], [], (deque(), deque())
        self._free = []  # the jobs that need no server, by their ends
        self._done, self._leaks, self._luck = 0.0, deque(plant.leaks), random.Random(1)
        self.unsent, self._told = [], 0.0
        self.toll, self.hints, self._inside = None, {}, Counter()

    def play(self, jobs, max_cost=math.inf):
        """It stops early once the cost is beyond `max_cost`."""
        self._coming, self._ids = list(jobs), len(jobs)
        self._mean_work = np.mean([job.work for job in jobs])
        tables = {name: getattr(self.plant, name) for name in ("servers", "speed", "clock")}
        changes = [(at, key, v) for key in tables for at, v in tables[key].items()]
        changes = deque(sorted([*changes, *((at, "crash", 0) for at in self.plant.crashes)]))
        while (self._coming or self._serving or self._free) and self.outcome.cost <= max_cost:
            pace = self._pace()
            end = self.now + max(self._serving[0][0] - self._done, 0) / pace if pace else math.inf
            arrival = self._coming[0].time if self._coming else math.inf
            freed = self._free[0][0] if self._free else math.inf
            time = min(end, arrival, freed, changes[0][0] if changes else math.inf)
            self.now, self._done = time, self._done + pace * (time - self.now)
            if time == end:
                self._finish(heapq.heappop(self._serving)[1])
            elif time == freed:
                self._finish(heapq.heappop(self._free)[1])
            elif time == arrival:
                self._offer(heapq.heappop(self._coming))
            elif changes[0][1] == "crash":
                self._serving, self._lines = [], (deque(), deque())
                changes.popleft()
            else:
                setattr(self, *changes.popleft()[1:])
            self._start_jobs()
        return self.outcome

    def _pace(self):
        jobs = len(self._serving)
        if self.plant.line != "none" or jobs <= self.servers:
            return self.speed * (jobs > 0)
        return self.speed * self.servers / jobs / (1 + self.plant.waste * (jobs - self.servers))

    def _start_jobs(self):
        room = math.inf if self.plant.line == "none" else self.servers
        while len(self._serving) < room and (line := self._lines[0] or self._lines[1]):
            job = line.pop() if self.plant.line == "lifo" else line.popleft()
            heapq.heappush(self._serving, (self._done + job.work, job))

    def _admits(self, job):
        content = self.content[job.klass]
        if not (self.toll and (class_rules := self.toll["classes"].get(job.klass))):
            return content < self.limits[job.klass]

        def rule(klass, hint):
            own = self.toll["classes"].get(klass, {"labels": {}, "usual": (0, 0)})
            return own["labels"].get(hint, own["usual"])

        work = sum(rule(*kind)[0] * count for kind, count in self._inside.items())
        fits = self.content.total() < self.toll["free"] or work < rule(job.klass, job.hint)[1]
        return content < class_rules["max"] and (fits or content < class_rules["min"])

    def _offer(self, job):
        self.hints[job.id] = job.hint
        if self._admits(job):
            self.content[job.klass] += 1
            self._inside[job.klass, job.hint] += 1
            if self._leaks and self._leaks[0] <= self.now:
                self._leaks.popleft()
            elif job.work < 0:
                if job.work > -math.inf:
                    heapq.heappush(self._free, (self.now - job.work, job))
            else:
                self._lines[self.plant.line == "priority" and job.klass != "a"].append(job)
            return self._tell("arrival", job)
        if self._is_judged(job):
            self.outcome.refused += 1
            self.outcome.cost += self._drop_cost[job.klass]
        if self.plant.retry and job.tries < 3:
            back = self.now + self.plant.retry * 2**job.tries * self._luck.uniform(0.5, 1.5)
            self._ids += 1
            id = self._ids if self.plant.new_ids else job.id
            heapq.heappush(self._coming, job._replace(time=back, id=id, tries=job.tries + 1))
        self._answer(job)
        return self._tell("drop", job)

    def _finish(self, job):
        self.content[job.klass] -= 1
        self._inside[job.klass, job.hint] -= 1
        if self._is_judged(job):
            self.outcome.latencies.append(latency := self.now - job.time)
            self.outcome.cost += latency + self._drop_cost[job.klass] * (
                latency > self.plant.deadline
            )
        self._answer(job)
        self._tell("departure", job)

    def _is_judged(self, job):
        return self.plant.judged[0] <= job.time < self.plant.judged[1]

    def _answer(self, job):
        if self.plant.think and self.now < self.plant.judged[1]:
            self._ids += 1
            time = self.now + self._luck.expovariate(1 / self.plant.think)
            work = self._luck.expovariate(1 / self._mean_work)
            heapq.heappush(self._coming, Job(time, self._ids, work, job.klass))

    def _tell(self, event, job):
        if self._control:
            self.unsent.append((self.now + self.clock, event, job.klass, job.id))
            if len(self.unsent) >= self._batch or self.now - self._told > 0.25:
                self._control(self.unsent, self)
                self.unsent, self._told = [], self.now


def traffic(seed, count, rate, work, *, spread=None, bursts=False, runs=False, classes="a"):
    """Poisson jobs whose work is exponential, or log-normal with sigma `spread`.

    With `bursts` the rate switches between 0.4 and 1.6 times itself. With `runs`, groups of jobs
    come close together and are of like size, so that much content goes with large jobs.
    """
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(1, count)
    sizes = rng.exponential(1, count) if spread is None else rng.lognormal(0, spread, count)
    if bursts:
        lengths = np.ceil(40 * (rng.pareto(1.5, count) + 1)).astype(int).clip(1, 2000)
        gaps /= np.repeat(np.resize([0.4, 1.6], count), lengths * np.resize([1, 4], count))[:count]
    if runs:
        group = np.cumsum(rng.random(count) < 0.02)
        level = rng.normal(0, 0.8, group[-1] + 1)[group]
        sizes, gaps = sizes * np.exp(level), gaps * np.exp(-level / 4)
    times, sizes = np.cumsum(gaps / gaps.mean() / rate), sizes / sizes.mean() * work
    names = rng.choice(list(classes), count)
    return list(map(Job, times.tolist(), range(count), sizes.tolist(), names.tolist()))


ROUTES = {"/ping": (0.6, 0.1), "/search": (0.3, 1.0), "/export": (0.1, 6.4)}  # share, and work


def routed(jobs, seed=1, swap_at=math.inf):
    """The same jobs with a route each, which scales its work. Two routes may swap their names."""
    shares, factors = zip(*ROUTES.values(), strict=True)
    picks = np.random.default_rng(seed).choice(len(ROUTES), len(jobs), p=shares).tolist()
    names = list(ROUTES)
    return [
        job._replace(work=job.work * factors[n], hint=names[n if job.time < swap_at else 2 - n])
        for job, n in zip(jobs, picks, strict=True)
    ]


def best_fixed(plant, jobs, drop_cost):
    """The best fixed limits in hindsight, and their cost."""
    tried, names = {}, sorted(drop_cost)

    def cost(limits):
        if limits not in tried:
            run = Run(plant, dict(zip(names, limits, strict=True)), drop_cost)
            tried[limits] = run.play(jobs, min(tried.values(), default=math.inf)).cost
        return tried[limits]

    # A run ends once it has lost to an earlier one, so the likeliest winners go first.
    starts = [(2**power,) * len(names) for power in (5, 4, 6, 3, 7, 2, 8, 1, 9, 10)]
    best = min(starts, key=lambda limits: (cost(limits), limits))
    for factor in (1.4, 1.4, 1.15, 1.15, 1.05):
        for j in range(len(names)):
            around = math.floor(best[j] / factor) or 1, best[j], math.ceil(best[j] * factor)
            best = min(((*best[:j], each, *best[j + 1 :]) for each in around), key=cost)
    return dict(zip(names, best, strict=True)), cost(best)
