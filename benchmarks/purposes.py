"""The cases that the control loop's mechanisms are there for. Each gives a figure for a seed."""

import functools
import math
import random
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from tests import clients, drills
from tests.drills import Pilot, draw
from tests.plants import Job, Run, best_fixed
from tests.scenarios import INCIDENTS, QUEUES, SHAPES, Driver, Scenario, plant

from .drills import figure, ratios, shares
from .traffic import read_jobs

LASTING_JOBS = 9000
UNREPORTED_JOBS = 30
BURSTY = "bellcore", "lcg", "nasa-http"


class Case(NamedTuple):
    name: str
    measure: Callable[[int], float]
    summary: Callable[[list[float]], str] = ratios


@dataclass(frozen=True)
class Recorded(Scenario):
    """A stretch of a real trace, which the seed picks, at the scenario's rate and job size."""

    trace: str = ""

    def jobs(self, seed=1):
        traffic = _read(self.trace)
        start = random.Random(seed).randrange(len(traffic.time) - LASTING_JOBS)
        time, size = (
            each[start : start + LASTING_JOBS] for each in (traffic.time, traffic.service)
        )
        time = (time - time[0]) / (time[-1] - time[0]) * LASTING_JOBS / self.rate
        return list(map(Job, time.tolist(), range(len(time)), (0.05 * size / size.mean()).tolist()))


@functools.cache
def _read(trace):
    return read_jobs(trace, None, 1.0)[1]


def _scenario(name, shape):
    """The `shape` is one of SHAPES, or a trace. An incident has none."""
    if not shape:
        return INCIDENTS[name]
    queue = QUEUES[name]
    if shape in SHAPES:
        return replace(queue, shape=SHAPES[shape], seconds=LASTING_JOBS / queue.rate)
    return Recorded(queue.plant, queue.rate, queue.drop_cost, trace=shape)


@functools.cache
def _best(name, shape, seed):
    """The best fixed limit, and its cost."""
    scenario = _scenario(name, shape)
    limits, cost = best_fixed(scenario.plant, scenario.jobs(seed), {"a": scenario.drop_cost})
    return limits["a"], cost


def lasting(name, shape, factor, telling="ids"):
    """The limit starts at this `factor` times the best."""

    def measure(seed):
        best, cost = _best(name, shape, seed)
        start = max(round(factor * best), 1)
        return _scenario(name, shape).tuned(telling, start, seed)[0].cost / cost

    return Case(f"{name}, {shape}, from {factor} times the best", measure)


def contention_in_bursts():
    """Single runs differ by more than a mechanism's gain, so each seed stands for twelve."""
    cases = [lasting("contention", trace, factor) for trace in BURSTY for factor in (0.1, 10)]

    def measure(seed):
        runs = [case.measure(2 * seed + n) for case in cases for n in range(2)]
        return statistics.geometric_mean(runs)

    return Case("contention on three bursty traces, 12 runs a seed", measure)


def incident(name):
    def measure(seed):
        return INCIDENTS[name].tuned("events", seed=seed)[0].cost / _best(name, None, seed)[1]

    return Case(name, measure)


def day(family):
    return Case(family, lambda seed: figure(family, seed, draw(family, seed).tuned()[0]))


def slow_dependency(factor):
    """Nothing queues. A rejection costs six usual service times, so less than a slow job does."""

    def measure(seed):
        drill = draw("slow dependency", seed)
        calm, (end, rate, _), after = drill.spans
        spans = calm, (end, rate, factor), after
        return replace(drill, spans=spans, drop_cost=6 * drill.work).tuned()[0].loss

    return Case(f"a dependency {factor} times slower, at a low price: rejected", measure, shares)


def slow_dependency_with_hits():
    """Only one run in several goes wrong, so each seed stands for five."""

    def measure(seed):
        runs = (drills.slow_dependency_with_hits(5 * seed + n).tuned()[0] for n in range(5))
        return sum(run.loss for run in runs) / 5

    return Case("a dependency 8 times slower, and mostly quick jobs: rejected", measure, shares)


def choking_with_hits():
    def measure(seed):
        drill = drills.choking_with_hits(seed)
        return drill.tuned()[0].cost / drills.least_cost(drill)

    return Case("choking, and mostly quick jobs", measure)


def load_test():
    name = "40 steady clients and 2 stated servers: time for which that number is overruled"
    return Case(name, clients.share_overruled, shares)


def low_start():
    def measure(seed):
        drill = draw("harmless rise", seed)
        drill = replace(drill, drop_cost=drill.work / 2)
        return drill.play(Pilot(drop_cost=drill.drop_cost), limit=5).loss

    return Case(
        "harmless rise from a limit of 5, at a price below the service time: rejected",
        measure,
        shares,
    )


def repeated_bursts():
    def measure(seed):
        drill = drills.repeated_bursts(seed, between=0.5)
        return drill.tuned()[0].loss

    return Case("500 jobs each minute: rejected", measure, shares)


def deadline():
    """An overload in which the price alone would allow a line that misses the deadline."""
    scenario = replace(QUEUES["deadline"], rate=130, seconds=40)

    def measure(seed):
        return scenario.tuned("stated", 150, seed)[0].cost / scenario.fixed(15, seed).cost

    return Case("overload under a deadline, over a limit of 15", measure)


def toll():
    """Cheap and costly routes on a shared machine, whose servers the toll's choice may hide."""
    scenario = replace(QUEUES["shared machine"], rate=150, seconds=60, routes={})

    def measure(seed):
        outcome, _ = scenario.tuned("ids", seed=seed, admission="toll")
        return outcome.cost / scenario.fixed(12, seed).cost

    return Case("toll on a shared machine, over a limit of 12", measure)


def miscount():
    """From the 20th second the queue counts jobs that it never reports, and they fill the limit."""
    scenario = replace(QUEUES["overload"], seconds=60, plant=plant(6, judged=(20, math.inf)))

    def measure(seed):
        driver, sent = Driver("ids", drop_cost=scenario.drop_cost), {"a": 100}

        def control(rows, run):
            run.limits = sent
            driver(rows, run)
            run.limits = {"a": sent["a"] - UNREPORTED_JOBS * (run.now > 20)}

        run = Run(scenario.plant, sent, {"a": scenario.drop_cost}, control)
        return run.play(scenario.jobs(seed)).loss

    return Case("overload, and 30 jobs that are never reported: rejected", measure, shares)
