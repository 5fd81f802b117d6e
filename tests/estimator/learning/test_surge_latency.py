"""Whether latencies in a surge refute the curves under which no job waits."""

import numpy as np
import pytest

from queuetune.estimator.core.capacity import Capacity
from queuetune.estimator.learning.blocks import latencies_of
from queuetune.estimator.learning.curves import LINE, SERVERS, SHARED
from queuetune.estimator.learning.surge_latency import SurgeLatency
from tests.estimator.learning.test_slowdown import USUAL, block_of

SEEDS = range(5)
SHARING, IN_FLIGHT = 1, 48
MODEL = Capacity(service_time=USUAL, usual_service_time=USUAL)


def evidence(seed, latency_of, surge=1.0, replicas=1, calm_jobs=600):
    """What five blocks say against each curve, after a calm. Four jobs in five are quick."""
    rng, judge = np.random.default_rng(seed), SurgeLatency()

    def add(latencies, in_flight, surge):
        parts = [block_of(each, in_flight) for each in np.split(latencies, replicas)]
        return judge.add(latencies_of(parts), MODEL, surge)

    def sizes(count):
        return USUAL * rng.choice([0.1, 0.1, 0.1, 0.1, 4.6], count)

    add(sizes(calm_jobs), 2, 0.0)
    total = sum(add(latency_of(sizes(12)), IN_FLIGHT / replicas, surge) for _ in range(5))
    return (total + np.zeros((2, 1, 4, len(SERVERS))))[:, 0]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("replicas", "layout"), [(1, 0), (3, SHARED)])
def test_jobs_that_share_four_servers_refute_many_and_not_four(seed, replicas, layout):
    against = evidence(seed, lambda sizes: sizes * IN_FLIGHT / 4, replicas=replicas)[layout]
    assert against[:, SERVERS >= IN_FLIGHT].min() > 20
    assert against[SHARING, SERVERS <= 4].max() < 3


@pytest.mark.parametrize("seed", SEEDS)
def test_the_wait_of_quick_jobs_in_a_line_does_not_refute_that_line(seed):
    against = evidence(seed, lambda sizes: sizes + USUAL * (IN_FLIGHT / 4 - 1))[0]
    assert against[LINE, SERVERS == 4] < 1
    assert against[LINE, SERVERS >= IN_FLIGHT].min() > 20


@pytest.mark.parametrize("seed", SEEDS)
def test_a_surge_in_which_no_job_waits_refutes_nothing(seed):
    assert evidence(seed, lambda sizes: sizes).max() < 3


@pytest.mark.parametrize("case", [{"surge": 0.0}, {"calm_jobs": 12}])
def test_long_latencies_say_nothing_without_a_surge_or_a_calm_before_it(case):
    assert not evidence(0, lambda sizes: 10 * sizes, **case).any()
