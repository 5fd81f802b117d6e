"""A simulated web shop, whose routes use a database, a payment API or nothing, on its bad days.

It runs on SimPy and shares no code with the product.
"""

import functools
import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple
from unittest import mock

import simpy

from queuetune.adapters.client import Gate
from queuetune.estimator.core import jit

POLL = 0.1


class Page(NamedTuple):
    name: str
    group: str
    rate: float
    seconds: float
    pool: str | None = None
    class_: str = "default"


PAGES = (
    Page("GET /health", "static", 1, 0.001),
    Page("GET /home", "static", 20, 0.004),
    Page("GET /item/{id}", "shop", 24, 0.03, "database"),
    Page("GET /basket", "shop", 10, 0.06, "database"),
    Page("GET /orders", "shop", 4, 0.15, "database"),
    Page("GET /export", "export", 0.6, 0.9, "database"),
    Page("POST /pay", "pay", 6, 0.2),
)


@dataclass(frozen=True)
class Day:
    """The trouble lasts from `begin` to `end`. The tables by group hold meanwhile."""

    sick: tuple = ()  # The other groups are bystanders.
    more: dict = field(default_factory=dict)
    slower: dict = field(default_factory=dict)
    fails_after: dict = field(default_factory=dict)  # seconds
    pool_timeout: float = math.inf
    connections: int = 6
    pages: tuple = PAGES
    price: float = 1.5
    spread: float = 0.5
    begin: float = 30.0
    end: float = 50.0
    over: float = 60.0

    def requests(self, seed):
        rng, found = random.Random(seed), []
        for page, (since, until) in itertools.product(
            self.pages, itertools.pairwise((0, self.begin, self.end, self.over))
        ):
            more, slower = (
                each.get(page.group, 1) if since == self.begin else 1
                for each in (self.more, self.slower)
            )
            time = since
            while (time := time + rng.expovariate(page.rate * more)) < until:
                size = rng.lognormvariate(-(self.spread**2) / 2, self.spread)
                found.append((time, page, page.seconds * slower * size))
        return sorted(found)


_DATABASE, _ALL = ("shop", "export"), ("static", "shop", "export", "pay")
BAD_DAYS = {
    "the payment API hangs": Day(("pay",), fails_after={"pay": 8.0}),
    "the export is hammered": Day(_DATABASE, more={"export": 20}),
    "the database is slow": Day(_DATABASE, slower=dict.fromkeys(_DATABASE, 5)),
    "a spike": Day(_DATABASE, more=dict.fromkeys(_ALL, 4.5)),
    "a spike, and the pool times out": Day(
        _DATABASE, more=dict.fromkeys(_ALL, 4.5), pool_timeout=0.3
    ),
}
HARMLESS_DAYS = {
    "the payment API is slower": Day(slower={"pay": 6}),
    "a large database is slower": Day(slower=dict.fromkeys(_DATABASE, 4), connections=500),
    "long polls": Day(pages=(*PAGES, Page("GET /news", "news", 9, 20.0))),
    "a rush on routes that need nothing": Day(more={"static": 10, "pay": 30}),
    "payments fail at once": Day(fails_after={"pay": 0.005}),
}


class Answer(NamedTuple):
    came: float
    page: Page
    outcome: str  # served, rejected or failed
    seconds: float


def play(day, seed, make_limiter, since=0):
    """Each request's answer. A limiter has the methods `admit`, `done` and `poll` of a gate."""
    world, answers = simpy.Environment(), []
    limiter, pool = make_limiter(lambda: world.now), simpy.Resource(world, day.connections)

    def work(page, seconds):
        if page.group in day.fails_after and day.begin <= world.now < day.end:
            yield world.timeout(day.fails_after[page.group])
            return "failed"
        if not page.pool:
            yield world.timeout(seconds)
            return "served"
        with pool.request() as turn:
            yield turn | world.timeout(day.pool_timeout) if day.pool_timeout < math.inf else turn
            if not turn.triggered:
                return "failed"
            yield world.timeout(seconds)
            return "served"

    def request(number, came, page, seconds):
        yield world.timeout(came)
        outcome = "rejected"
        if limiter.admit(page.class_, id=number, route=page.name):
            outcome = yield from work(page, seconds)
            limiter.done(page.class_, id=number, route=page.name, failed=outcome == "failed")
        answers.append(Answer(came, page, outcome, world.now - came))

    def poll():
        while world.now < day.over:
            yield world.timeout(POLL)
            limiter.poll()

    for number, each in enumerate(day.requests(seed)):
        if each[0] >= since:
            world.process(request(number, *each))
    world.process(poll())
    world.run()
    return [each for each in answers if each.came >= day.begin]


def cost(day, answers):
    return sum(each.seconds + day.price * (each.outcome != "served") for each in answers)


def rejected(answers, leaving_out=()):
    outcomes = Counter(each.outcome for each in answers if each.page.group not in leaving_out)
    return outcomes["rejected"] / outcomes.total()


def gate(day, made=None, **keys):
    """Makes the README's gate. It must run under `compiled`, or it is five times slower."""

    def make(clock):
        found = Gate("shop", broker=None, clock=clock, **{"drop_cost": day.price} | keys)
        if made is not None:
            made.append(found)
        return found

    return make


def compiled():
    """Meanwhile a gate tunes itself with compiled kernels, as the service does."""
    return mock.patch.object(jit, "_is_uncompiled", _NeverSet())


class _NeverSet:
    get = set = reset = staticmethod(lambda *_: False)


class Semaphores:
    """A fixed limit for each group of routes that has one, or for the group "all"."""

    def __init__(self, day, limits):
        self._groups = {page.name: "all" if "all" in limits else page.group for page in day.pages}
        self._limits, self._inside = limits, Counter()

    def admit(self, class_, id, route):
        group = self._groups[route]
        fits = self._inside[group] < self._limits.get(group, math.inf)
        self._inside[group] += fits
        return fits

    def done(self, class_, id, route, failed):
        self._inside[self._groups[route]] -= 1

    def poll(self):
        pass


def best_semaphores(day, seed, groups=None):
    """The answers under the best limits in hindsight for these groups, or for the sick ones."""
    limits = dict.fromkeys(groups or day.sick, math.inf)

    def run(limits):
        return play(day, seed, lambda _: Semaphores(day, limits), since=day.begin - 3)

    @functools.cache
    def cost_under(limits):
        return cost(day, run(dict(limits)))

    for group in sorted(limits) * len(limits):
        tries = (limits | {group: limit} for limit in (1, 2, 3, 5, 8, 12, 18, 28, 45, 70, math.inf))
        limits = min(tries, key=lambda each: cost_under(tuple(each.items())))
    return run(limits)
