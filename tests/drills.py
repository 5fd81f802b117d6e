"""A quiet app's first bad minute, and harmless days that look like one. Drawn from a seed.

Each replica has a limit and a report of its own. They are classes of one plant, whose servers they
share, or else each has a plant to itself.
"""

import functools
import math
import random
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from queuetune.adapters.client.local import local_estimator
from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.deployments import Deployment, Member
from tests.plants import Job, Plant, Run

START = 100
SIZES = {  # Each has a mean of 1.
    "alike": lambda rng: rng.gammavariate(25, 1 / 25),
    "exponential": lambda rng: rng.expovariate(1),
    "long tail": lambda rng: rng.lognormvariate(-0.6, math.sqrt(1.2)),
    "cheap or costly": lambda rng: rng.gammavariate(25, 1 / 25) * rng.choice([0.2, 0.2, 0.2, 3.4]),
}
MORE_SIZES = {  # These are never drawn.
    "mostly hits": lambda rng: rng.gammavariate(25, 1 / 25) * rng.choice([*[0.05] * 5, 5.75]),
}


@dataclass(frozen=True)
class Drill:
    seed: int
    plant: Plant
    work: float  # mean seconds of a job
    drop_cost: float
    sizes: str
    spans: tuple  # of (until, jobs per second, factor on their work)
    replicas: int = 1
    own_servers: bool = False
    free_jobs: tuple = (0.0, 0.0)  # for each job, so many more that need no server; their seconds
    bursts: tuple = ()  # of (time, jobs)

    @property
    def timeout(self):
        return max(50 * self.work, 3 * self.drop_cost)

    @property
    def names(self):
        return [f"r{n}" for n in range(self.replicas)] if not self.own_servers else ["a"]

    def jobs(self, replica=0):
        rng, time, rows = random.Random(f"{self.seed} {replica}"), 0.0, []
        size = (SIZES | MORE_SIZES)[self.sizes]
        for until, rate, factor in self.spans:
            while (time := time + rng.expovariate(rate)) < until:
                rows.append((time, self.work * factor * size(rng)))
            time = until
        share, seconds = self.free_jobs
        for time, _ in rng.choices(rows, k=round(share * len(rows))):
            rows.append((time + rng.random() * self.work, -seconds * rng.uniform(0.5, 1.5)))
        for time, count in self.bursts:
            sizes = (size(rng) for _ in range(count))
            rows += [(time + rng.random() * self.work, self.work * each) for each in sizes]
        names = self.names
        return [
            Job(time, n, work, rng.choice(names)) for n, (time, work) in enumerate(sorted(rows))
        ]

    def play(self, control=None, limit=START, batch=10**9):
        """The outcome of one plant."""
        limits, prices = (dict.fromkeys(self.names, each) for each in (limit, self.drop_cost))
        return Run(self.plant, limits, prices, control, batch).play(self.jobs())

    def fixed(self, limit):
        if not self.own_servers:
            return self.play(limit=limit).cost
        runs = (Run(self.plant, {"a": limit}, {"a": self.drop_cost}) for _ in range(self.replicas))
        return sum(run.play(self.jobs(n)).cost for n, run in enumerate(runs))

    def tuned(self, ids=True, **settings):
        """The outcome as the clients saw it, and the controller."""
        if self.own_servers:
            pods = Deployment(self, "ids" if ids else "events", START, **settings)
            pods.play([Member(n) for n in range(self.replicas)])
            return pods.outcome, pods.controller
        pilot = Pilot(ids, **{"drop_cost": self.drop_cost} | settings)
        return self.play(pilot), pilot.controller


class Pilot:
    """A plant's `control`, which reports each of the plant's classes as a replica."""

    def __init__(self, ids=True, **settings):
        self.controller, self._ids, self.reports = ControlLoop(Settings(**settings)), ids, []

    def __call__(self, rows, run):
        for name in run.limits:
            own = [row for row in rows if row[2] == name]
            batch = replace(
                Batch.from_rows((time, event, "a") for time, event, _, _ in own),
                content={"a": run.content[name]},
                thresholds={"a": run.limits[name]},
                id=np.array([self.id_of(row[3]) for row in own], int) if self._ids else None,
                replica=name,
            )
            for report in self.controller.feed(batch):
                self.reports.append(report)
                if report.decision:
                    run.limits.update(dict.fromkeys(run.limits, report.decision.thresholds["a"]))

    def id_of(self, number):
        return number


def alone(drill):
    """The outcome if each of a plant's replicas has a gate that tunes itself, as plain Python."""
    tuners = {
        n: local_estimator.load().LocalTuner({"drop_cost": drill.drop_cost}) for n in drill.names
    }
    sent = Counter()

    def control(rows, run):
        for name, tuner in tuners.items():
            own = [row for row in rows if row[2] == name]
            keys = enumerate(("time", "event", "class", "id"))
            message = {key: [row[n] for row in own] for n, key in keys}
            message |= {"source": name, "seq": sent[name], "content": {name: run.content[name]}}
            sent[name] += len(own)
            for command in tuner.feed(message | {"thresholds": {name: run.limits[name]}}):
                run.limits.update(command["thresholds"])

    return drill.play(control)


BAD_DAYS = (
    "spike",
    "slow database",
    "choking",
    "cold start",
    "bursts",
    "retry storm",
    "cache hits",
    "shared database",
    "own servers",
)
HARMLESS_DAYS = "harmless rise", "slow dependency", "streams", "leaks"


def draw(family, seed):
    rng = random.Random(f"{family}/{seed}")
    servers, work = rng.choice([3, 6, 12, 24]), rng.choice([0.05, 0.2, 0.5])
    capacity, price = servers / work, work * rng.choice([6, 12, 25])
    calm, high = capacity * rng.uniform(0.3, 0.6), capacity * rng.uniform(1.5, 2.5)
    begin = max(700 / calm, 150 * work)
    end, over = begin + 150 * work, begin + 250 * work
    line = rng.choice(["fifo", "fifo", "none"])
    spans, more, shape = ((begin, calm, 1), (end, high, 1), (over, calm, 1)), {}, {}
    if family in ("slow database", "slow dependency"):
        spans = (
            (begin, calm, 1),
            (end + 150 * work, calm, rng.choice([4, 6])),
            (over + 150 * work, calm, 1),
        )
    elif family == "choking":
        line, more = "none", {"waste": 0.2 / servers}
    elif family == "cold start":
        begin, spans = 0, ((250 * work, high, 1),)
    elif family == "bursts":
        count = round(capacity * price * rng.uniform(1.5, 2.5))
        times = (begin + k * 80 * work for k in range(3))
        spans, shape = ((over, calm, 1),), {"bursts": tuple((time, count) for time in times)}
    elif family == "retry storm":
        more = {"retry": 2 * work}
    elif family == "cache hits":
        shape = {"free_jobs": (3, work / 50)}
    elif family in ("shared database", "own servers"):
        shape = {"replicas": rng.choice([2, 3, 5]), "own_servers": family == "own servers"}
    elif family in ("streams", "leaks"):
        spans, price = ((4 * begin, calm, 1),), 25 * work
        shape = {"free_jobs": (0.015, 400 * work if family == "streams" else math.inf)}
    if family in ("harmless rise", "slow dependency"):
        servers *= 50
    plant = Plant({0: servers}, line, judged=(begin, math.inf), **more)
    return Drill(seed, plant, work, price, rng.choice(list(SIZES)), spans, **shape)


@functools.cache
def best_cost(family, seed):
    return least_cost(draw(family, seed))


def least_cost(drill):
    """Under the best fixed limit in hindsight that leaves no server idle."""
    limit, costs = math.ceil(drill.plant.servers[0] / len(drill.names)), {}
    while limit < 2.5 * min(costs, key=costs.get, default=limit):
        costs[limit] = drill.fixed(limit)
        limit = max(limit + 1, round(1.25 * limit))
    return min(costs.values())


def timed_out(drill, outcome):
    """The share of the offered jobs whose clients would have given up."""
    late = sum(latency > drill.timeout for latency in outcome.latencies)
    return late / (len(outcome.latencies) + outcome.refused)


def slow_dependency_with_hits(seed):
    """Jobs, of which five in six are quick, become eight times slower. Nothing queues."""
    spans = (60, 12, 1), (110, 12, 8), (120, 12, 1)
    return Drill(seed, Plant({0: 500}, judged=(60, 120)), 0.2, 1.0, "mostly hits", spans)


def choking_with_hits(seed):
    """A spike on a small machine that chokes, where five jobs in six are quick."""
    queue = Plant({0: 3}, "none", waste=0.05, judged=(120, math.inf))
    return Drill(seed, queue, 0.2, 4.0, "mostly hits", ((120, 6, 1), (145, 30, 1), (165, 6, 1)))


def repeated_bursts(seed, between=0.5):
    """500 jobs each minute, which 8 servers clear in 3 s, and so many a second `between` them."""
    bursts = tuple((30 + 60 * k, 500) for k in range(20))
    spans = ((1200, between, 1),) if between else ()
    return Drill(seed, Plant({0: 8}), 0.048, 10.0, "exponential", spans, bursts=bursts)
