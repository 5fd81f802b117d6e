"""The service that the jobs in flight have had, as the curves work it out from their ages."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.learning import curves
from queuetune.estimator.learning.curves import SERVERS

SHARING = 1


def unfinished(came, servers):
    """By the curve, and by sharing out the servers from one arrival to the next. None has left."""
    estimator = Estimator(Settings(window=10**6, threshold=10**6))
    batch = Batch.from_rows((time, "arrival", "a") for time in came)
    list(estimator.feed(replace(batch, id=np.arange(len(came)))))
    found = curves.fit([estimator.take_block()]).more_unfinished
    busy = np.minimum(np.arange(1, len(came)), servers)
    return found[SHARING, servers == SERVERS].item(), float(busy @ np.diff(came))


@pytest.mark.parametrize("jobs", [30, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_work_done_so_far(seed, jobs):
    came = np.random.default_rng(seed).exponential(0.01, jobs).cumsum()
    found, true = unfinished(came, servers=2048)
    assert found == pytest.approx(true, rel=0.02)
    found, true = unfinished(came, servers=4)
    assert found == pytest.approx(true, rel=0.3)
