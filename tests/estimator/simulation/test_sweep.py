"""The best limit for a price, from a few thousand jobs, against the formula for M/M/1/K."""

import numpy as np
import pytest

from queuetune.estimator import Settings
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.simulation.sweep import Sweep
from tests.reference import mmck

JOBS, LOAD, PRICE = 2000, 1.1, 100.0


def sweep_of(seed):
    gaps, sizes = np.random.default_rng(seed).exponential(size=(2, JOBS))
    jobs = Jobs(gaps.cumsum() / LOAD, sizes, np.zeros(JOBS, np.int32), ("a",))
    return Sweep(Settings(drop_cost=PRICE), ("a",), lambda: [jobs], 1.0)


@pytest.mark.parametrize("factor", [1 / 3, 1, 3])
def test_the_bottom_of_the_smoothed_curve_is_a_better_limit_than_its_deepest_dip(factor):
    def cost(limit):
        return mmck(LOAD, 1, limit) @ [1, factor * PRICE]

    best, excesses = min(map(cost, range(1, 100))), []
    for sweep in map(sweep_of, range(30)):
        smoothed = sweep.steadiest_equal(factor)
        ((prices, deepest),) = sweep.by_price([factor])
        assert prices == {"a": pytest.approx(factor * PRICE)}
        excesses.append([cost(each.thresholds[0]) / best - 1 for each in (smoothed, deepest)])
    smoothed, deepest = np.mean(excesses, axis=0)
    assert smoothed < 0.02
    assert smoothed < deepest
