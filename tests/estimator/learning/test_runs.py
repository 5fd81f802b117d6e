"""Whether latencies refute that job sizes come in runs."""

import numpy as np
import pytest

from queuetune.estimator.learning.filter import WANDER
from queuetune.estimator.learning.runs import Runs
from tests.estimator.learning.test_slowdown import block_of

SEEDS = range(5)


def evidence(seed, wander):
    """What 1,000 mostly quick jobs say against each variation. Runs are of 50 jobs."""
    rng, runs = np.random.default_rng(seed), Runs()
    levels = np.repeat(rng.lognormal(0, wander, 20), 50)
    latencies = levels * rng.choice([0.1, 0.1, 0.1, 3.7], 1000)
    return sum(runs.add([block_of(each, 3)]) for each in np.split(latencies, 100)).ravel()


@pytest.mark.parametrize("seed", SEEDS)
def test_independent_sizes_refute_runs_and_no_other_variation(seed):
    against, in_runs = evidence(seed, wander=0.0), WANDER.argmax()
    assert against[in_runs] > 8
    assert not np.delete(against, in_runs).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_true_runs_get_little_of_that(seed):
    assert evidence(seed, wander=WANDER.max()).max() < evidence(seed, wander=0.0).max() / 3


def test_a_block_without_ids_says_nothing():
    assert Runs().add([block_of([], 3)]) is None
