"""Production queues and incidents, with the rivals on the same jobs."""

import functools
import itertools
from dataclasses import replace
from multiprocessing import Pool

import numpy as np

from queuetune.estimator.controller import compile_kernels
from tests.plants import Run, best_fixed
from tests.scenarios import INCIDENTS, QUEUES, SHAPES, TELLINGS

from . import rivals
from .quality import STARTS

SEED = 21  # the constants were chosen on others
COLUMNS = [*TELLINGS, "Gradient2", "Gradient2, tuned", "Vegas", "Vegas, tuned"]
HEADER = ["Events alone", "With ids", "And stated servers", *COLUMNS[len(TELLINGS) :]]
GRIDS = {  # The first is the default.
    "Gradient2": [(1.5, 4.0), *itertools.product((1.0, 1.5, 2.0, 4.0), (1.0, 4.0, 16.0))],
    "Vegas": [(3.0,), (1.0,), (8.0,), (16.0,), (32.0,)],
}


class Rival:
    """A plant's `control`. It runs in the application, so it hears of each event at once."""

    def __init__(self, name, settings):
        self._rule, self._settings = getattr(rivals, name.lower()), settings
        self._state, self._inside = np.array([20.0, 0, 0, 0, 22]), {}

    def __call__(self, rows, run):
        ((_, event, name, job),) = rows
        if event == "arrival":
            self._inside[job] = run.now, run.content[name]
        elif event == "departure":
            arrived, inflight = self._inside.pop(job)
            self._rule(self._state, max(run.now - arrived, 1e-9), inflight, *self._settings)
            self._state[rivals.LIMIT] = max(self._state[rivals.LIMIT], 1.0)
            run.limits[name] = int(self._state[rivals.LIMIT])


def _ratios(scenario, starts):
    jobs, prices = scenario.jobs(SEED), {"a": scenario.drop_cost}
    limits, best = best_fixed(scenario.plant, jobs, prices)
    starts = [max(round(limits["a"] * factor), 1) for factor in starts] or [100]
    costs = {t: [scenario.tuned(t, start, SEED)[0].cost for start in starts] for t in TELLINGS}
    for name, grid in GRIDS.items():
        runs = [Run(scenario.plant, {"a": 20}, prices, Rival(name, each), 1) for each in grid]
        theirs = [run.play(jobs).cost for run in runs]
        costs |= {name: theirs[:1], f"{name}, tuned": [min(theirs)]}
    return {name: np.array(each) / best for name, each in costs.items()}


def _measured(scenarios, starts=()):
    compile_kernels()
    with Pool() as pool:
        return pool.map(functools.partial(_ratios, starts=starts), scenarios, 1)


def _cells(results):
    columns = [np.concatenate([each[name] for each in results]) for name in COLUMNS]
    return [f"{np.exp(np.log(each).mean()):.2f} / {each.max():.2f}" for each in columns]


def queues_table():
    yield ["Queue", *HEADER]
    shaped = [replace(each, shape=shape) for each in QUEUES.values() for shape in SHAPES.values()]
    results = _measured(shaped, STARTS)
    for n, name in enumerate(QUEUES):
        yield [name, *_cells(results[n * len(SHAPES) : (n + 1) * len(SHAPES)])]
    yield ["**all**", *_cells(results)]


def incidents_table():
    yield ["Incident", *HEADER]
    for name, result in zip(INCIDENTS, _measured(INCIDENTS.values()), strict=True):
        yield [name, *(f"{result[column][0]:.2f}" for column in COLUMNS)]


TABLES = {"plants-queues": queues_table, "plants-incidents": incidents_table}
