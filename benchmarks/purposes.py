"""The suites and the disasters on which the control loop's mechanisms are judged."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from tests.drills import BAD_DAYS, HARMLESS_DAYS, Drill, Pilot, draw
from tests.plants import best_fixed
from tests.scenarios import INCIDENTS, QUEUES, SHAPES, plant

from .drills import SEEDS, figure, ratios, shares

LASTING_JOBS = 6000
START_FACTORS = 0.1, 10  # on the best limit


class Suite(NamedTuple):
    name: str
    measure: Callable[..., float]
    cases: list[tuple]  # the arguments of each run
    summary: Callable[[list[float]], str] = ratios

    def figure(self):
        return self.summary(list(itertools.starmap(self.measure, self.cases)))


def _day(family, seed):
    return figure(family, seed, draw(family, seed).tuned()[0])


def _scenario(name, shape):
    if name in INCIDENTS:
        return INCIDENTS[name]
    return replace(QUEUES[name], shape=SHAPES[shape], seconds=LASTING_JOBS / QUEUES[name].rate)


@functools.cache
def _best(name, shape, seed):
    """The best fixed limit, and its cost."""
    scenario = _scenario(name, shape)
    limits, cost = best_fixed(scenario.plant, scenario.jobs(seed), {"a": scenario.drop_cost})
    return limits["a"], cost


def _lasting(name, shape, factor, seed):
    best, cost = _best(name, shape, seed)
    start = max(round(factor * best), 1)
    return _scenario(name, shape).tuned("ids", start, seed)[0].cost / cost


def _incident(name, seed):
    return INCIDENTS[name].tuned("events", seed=seed)[0].cost / _best(name, None, seed)[1]


def _leap(seed):
    """Requests that never queue go from 10 to 2,000 a second."""
    spans = (60, 10, 1), (65, 2000, 1)
    return (
        Drill(seed, plant(10**6), 0.5, 1.0, "alike", spans).play(Pilot(drop_cost=1), batch=40).loss
    )


# Each queue meets each shape of traffic, from too low and too high a limit in turn.
_LOADS = [
    (name, shape, START_FACTORS[(row + column) % 2], SEEDS[0])
    for row, name in enumerate(QUEUES)
    for column, shape in enumerate(SHAPES)
]
SUITES = (
    Suite("Bad days", _day, list(itertools.product(BAD_DAYS, SEEDS))),
    Suite("Harmless days: rejected", _day, list(itertools.product(HARMLESS_DAYS, SEEDS)), shares),
    Suite("Lasting loads", _lasting, _LOADS),
)
LEAP = Suite("A healthy app's load leaps, rejected", _leap, [(seed,) for seed in SEEDS], shares)
WAITING_USERS = Suite(
    "Waiting users outnumber the limit", _incident, [("users beyond the limit", SEEDS[0])]
)
