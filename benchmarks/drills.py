"""First bad minutes and harmless days, beside Gradient2."""

import math
from dataclasses import replace
from multiprocessing import Pool

import numpy as np

from queuetune.estimator.control_loop import compile_kernels
from tests import drills
from tests.drills import BAD_DAYS, HARMLESS_DAYS, best_cost, draw
from tests.plants import Run

from .plant_rivals import GRIDS, Rival

SEEDS = range(3000, 3004)  # Neither the tests nor the choice of constants have used these.


def figure(family, seed, outcome):
    """The share rejected on a harmless day; else the cost over that of the best fixed limit."""
    return outcome.loss if family in HARMLESS_DAYS else outcome.cost / best_cost(family, seed)


def _gradient2(drill, settings):
    """Each replica has one of its own."""
    if drill.own_servers:
        runs = [
            Run(drill.plant, {"a": 20}, {"a": drill.drop_cost}, Rival("Gradient2", settings), 1)
            for _ in range(drill.replicas)
        ]
        outcomes = [run.play(drill.jobs(n)) for n, run in enumerate(runs)]
        return replace(outcomes[0], cost=sum(each.cost for each in outcomes))
    rivals = {name: Rival("Gradient2", settings) for name in drill.names}
    return drill.play(lambda rows, run: rivals[rows[0][2]](rows, run), limit=20, batch=1)


def _measured(case):
    drill = draw(*case)
    ours = [figure(*case, drill.tuned(ids)[0]) for ids in (True, False)]
    ours.insert(1, math.nan if drill.own_servers else figure(*case, drills.alone(drill)))
    theirs = [figure(*case, _gradient2(drill, each)) for each in GRIDS["Gradient2"]]
    return *ours, theirs[0], min(theirs), drills.timed_out(drill, drill.tuned(drop_cost={})[0])


def ratios(values):
    if not len(values := np.array(values)[~np.isnan(values)]):
        return ""
    return f"{math.exp(np.log(values).mean()):.2f} / {max(values):.2f}"


def shares(values):
    return f"{np.mean(values):.1%} / {max(values):.0%}"


def drills_table():
    theirs = "Gradient2", "Gradient2, tuned"
    yield ["Day", "With ids", "A gate alone", "Events alone", *theirs, "With no price: timed out"]
    compile_kernels()
    for title, families, cell in (("bad", BAD_DAYS, ratios), ("harmless", HARMLESS_DAYS, shares)):
        with Pool() as pool:
            results = np.array(pool.map(_measured, [(f, s) for f in families for s in SEEDS], 1))
        groups = zip(families, np.split(results, len(families)), strict=True)
        for name, rows in [*groups, (f"**all {title} days**", results)]:
            late = shares(rows[:, -1]) if title == "bad" else ""
            yield [name, *map(cell, rows.T[:-1]), late]


TABLES = {"drills-days": drills_table}
