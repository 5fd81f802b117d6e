"""Apps with several routes: simulated days, the same live, and an app with no bottleneck at all."""

import itertools
import statistics
import tempfile
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from queuetune.estimator.control_loop import compile_kernels
from tests import live_shop, shops
from tests.live_shop import CALM, DAYS, answers_to, served, traffic

from . import rivals
from .plant_rivals import GRIDS

SEEDS = range(7000, 7004)
CALM_SECONDS, BAD_SECONDS = 20, 20


class Gradient2:
    """One limit for the app, or one for each route."""

    def __init__(self, settings, by_route):
        self._settings, self._by_route = settings, by_route
        self._states, self._inside = {}, {}

    def __call__(self, clock):
        self._clock = clock
        return self

    def _of(self, route):
        key = route if self._by_route else None
        return self._states.setdefault(key, np.array([20.0, 0, 0, 0, 0])), self._inside.setdefault(
            key, {}
        )

    def admit(self, class_, id, route):
        state, inside = self._of(route)
        if fits := len(inside) < max(int(state[rivals.LIMIT]), 1):
            inside[id] = self._clock(), len(inside) + 1
        return fits

    def done(self, class_, id, route, failed):
        state, inside = self._of(route)
        came, found = inside.pop(id)
        rivals.gradient2(state, max(self._clock() - came, 1e-9), found, *self._settings)

    def poll(self):
        pass


def _day(name, seed):
    """Each limiter's cost over that of the semaphores, and the bystanders that it rejects."""
    day = (shops.BAD_DAYS | shops.HARMLESS_DAYS)[name]
    with shops.compiled():
        runs = [shops.play(day, seed, shops.gate(day))]
    grid = GRIDS["Gradient2"]
    runs.append(shops.play(day, seed, Gradient2(grid[0], by_route=False)))
    tuned = [shops.play(day, seed, Gradient2(each, by_route=True)) for each in grid]
    runs += tuned[0], min(tuned, key=lambda answers: shops.cost(day, answers))
    runs.append(shops.best_semaphores(day, seed, ["all"]))
    best = shops.cost(day, shops.best_semaphores(day, seed))
    return [(shops.cost(day, each) / best, shops.rejected(each, day.sick)) for each in runs]


def days_table():
    rivals_ = "Gradient2", "The same for each route", "That, tuned", "Best single limit"
    yield ["Day", "queuetune", *rivals_]
    compile_kernels()
    with Pool() as pool:
        for name in shops.BAD_DAYS | shops.HARMLESS_DAYS:
            by_limiter = zip(*pool.starmap(_day, [(name, seed) for seed in SEEDS]), strict=True)
            cells = []
            for runs in by_limiter:
                costs, shares = zip(*runs, strict=True)
                cost = f"{statistics.geometric_mean(costs):.2f}, " * (name in shops.BAD_DAYS)
                cells.append(f"{cost}{statistics.mean(shares):.1%}")
            yield [name[0].upper() + name[1:], *cells]


def _live(name, limited_by):
    trouble, others = DAYS[name]
    requests = traffic(1, (CALM_SECONDS, CALM), (BAD_SECONDS, CALM | trouble), (5, CALM))
    with (
        tempfile.TemporaryDirectory() as folder,
        live_shop.postgres() as database,
        live_shop.shop(Path(folder), limited_by, database) as (port, *_),
    ):
        answers = answers_to(port, requests)
    share, count = (
        served(answers, others, CALM_SECONDS)[1],
        served(answers, trouble, CALM_SECONDS)[0],
    )
    return f"{share:.1%}, {count}"


def live_table():
    ways = {
        "No limit": "nobody",
        "Semaphores by hand": "semaphores",
        "The gate alone": "gate",
        "With the service": "service",
    }
    yield ["Day", *ways]
    with Pool(len(ways)) as pool:
        for name in DAYS:
            yield [
                name[0].upper() + name[1:],
                *pool.starmap(_live, itertools.product([name], ways.values()), 1),
            ]


def _healthy(rate, calm_seconds, limited_by):
    """The share that is lost of requests that only await 0.25 to 0.75 s, for 20 s."""
    requests = traffic(rate, (calm_seconds, {"home": (10, 0.5)}), (20, {"home": (rate, 0.5)}))
    with (
        tempfile.TemporaryDirectory() as folder,
        live_shop.shop(Path(folder), limited_by) as (port, *_),
    ):
        answers = answers_to(port, requests)
    return f"{1 - served(answers, ['home'], calm_seconds)[1]:.2%}"


def healthy_table():
    ways = list(itertools.product(("gate", "service"), (0, 60)))
    yield [
        "Requests a second",
        "Alone, cold",
        "Alone, after a calm minute",
        "With the service, cold",
        "With the service, after a calm minute",
    ]
    for rate in 100, 400, 2000:
        with Pool(1 if rate > 400 else len(ways)) as pool:
            yield [f"{rate:,}", *pool.starmap(_healthy, [(rate, calm, by) for by, calm in ways], 1)]


TABLES = {"routes-days": days_table, "routes-live": live_table, "routes-healthy": healthy_table}
