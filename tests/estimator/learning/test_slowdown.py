"""Whether latencies refute a line, on blocks whose jobs in flight are chosen freely."""

import numpy as np
import pytest

from queuetune.estimator.learning import blocks
from queuetune.estimator.learning.curves import LINE, SERVERS, SHARED
from queuetune.estimator.learning.slowdown import Slowdown

SEEDS = range(5)
USUAL, SLOW = 0.1, 2.0


def block_of(latencies, in_flight, found=None):
    block = np.zeros(1, blocks.BLOCK).view(np.recarray)[0]
    for latency in latencies:
        others = (found or in_flight) - 1
        blocks.add_latency.py_func(block, latency, in_flight * latency, others, USUAL)
    return blocks.take(block, 0.0, 0, blocks.Ages())


def evidence(seed, servers, replicas=1, quick=0.0, slowdown=None, is_slow=True):
    """What 300 slow jobs say against each number, as [layout, servers]. Replicas share a line."""
    rng, slowdown, total = np.random.default_rng(seed), slowdown or Slowdown(), 0.0
    for in_flight in rng.uniform(5, 80, 30):
        latencies = SLOW * max(in_flight / servers, 1) * rng.exponential(size=10)
        latencies[rng.random(10) < quick] = USUAL / 10
        parts = np.array_split(latencies, replicas)
        found = blocks.latencies_of([block_of(part, in_flight / replicas) for part in parts])
        total = total + slowdown.add(found, is_slow)
    return (total + np.zeros((2, 1, 1, len(SERVERS))))[:, 0, LINE]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_slow", [True, False])
def test_latency_that_ignores_the_jobs_in_flight_refutes_the_numbers_below_them(is_slow, seed):
    """A model with far too few servers does not take the jobs to be slow, but to be waiting."""
    against = evidence(seed, servers=1000, is_slow=is_slow)[0]
    assert against[SERVERS <= 20].min() > 20
    assert not against[SERVERS >= 80].any()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("replicas", "layout"), [(1, 0), (3, SHARED)])
def test_a_true_line_is_not_refuted(seed, replicas, layout):
    assert evidence(seed, 8, replicas)[layout, SERVERS == 8] < 1


def test_a_line_that_fills_at_once_is_not_refuted_by_its_first_jobs():
    """They are quick although many are in flight, since those came after them."""
    slowdown, four = Slowdown(), SERVERS == 4
    for found, in_flight in [(8, 60), (20, 50), *[(40, 40)] * 10]:
        block = block_of([SLOW * found / 4] * 20, in_flight, found)
        against = slowdown.add(blocks.latencies_of([block]), is_slow=True)[0, 0]
    assert against[LINE, four] == 0
    assert against[LINE + 1, four] > 1  # Jobs that share the servers would all have been slow.


@pytest.mark.parametrize("seed", SEEDS)
def test_jobs_that_may_bypass_a_line_refute_none(seed):
    assert evidence(seed, servers=1000, quick=0.6).max() < 1


@pytest.mark.parametrize("seed", SEEDS)
def test_one_incident_does_not_speak_in_the_next(seed):
    slowdown = Slowdown()
    evidence(seed, servers=1000, slowdown=slowdown)
    assert slowdown.add(blocks.latencies_of([block_of([USUAL] * 300, 3)]), False) == 0
    assert evidence(seed, 8, slowdown=slowdown) == pytest.approx(evidence(seed, 8))
