"""The service that the jobs in flight have had, as the curves work it out from their ages."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.learning import curves, variations
from queuetune.estimator.learning.curves import SERVERS

SHARING = 1


def fit_after(came, **columns):
    estimator = Estimator(Settings(window=10**6, threshold=10**6))
    batch = Batch.from_rows((time, "arrival", "a") for time in came)
    list(estimator.feed(replace(batch, **columns)))
    return curves.fit([estimator.take_block()])


def unfinished(came, servers):
    """By the curve, and by sharing out the servers from one arrival to the next. None has left."""
    found = fit_after(came, id=np.arange(len(came))).more_unfinished
    busy = np.minimum(np.arange(1, len(came)), servers)
    return found[0, 0, SHARING, servers == SERVERS].item(), float(busy @ np.diff(came))


@pytest.mark.parametrize("jobs", [30, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_work_done_so_far(seed, jobs):
    came = np.random.default_rng(seed).exponential(0.01, jobs).cumsum()
    found, true = unfinished(came, servers=2048)
    assert found == pytest.approx(true, rel=0.02)
    found, true = unfinished(came, servers=4)
    assert found == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("columns", [{}, {"id": np.arange(30), "hint": ["/search"] * 30}])
def test_jobs_without_an_id_or_with_a_hint_have_no_ages(columns):
    assert fit_after(np.arange(30.0), **columns).more_unfinished is None


def test_among_hits_the_ages_shorten_the_service_time_except_in_a_surge():
    aged, plain = fit_after(np.arange(30.0), id=np.arange(30)), fit_after(np.arange(30.0))

    def gaps(surge):
        first, second = (variations.read(each, 10, surge).log_service for each in (aged, plain))
        return (first - second)[0, :, SHARING, -1]

    assert gaps(0.0) == pytest.approx(np.log(1 - variations.LATE_SHARE.ravel()), abs=0.01)
    assert not gaps(1.0).any()


def test_in_a_stall_all_work_stays_unfinished_on_every_curve():
    """Otherwise the silence would speak for endless servers, whose ages explain most of it."""
    estimator = Estimator(Settings(window=10**6, threshold=10**6))
    for came in np.arange(30.0), np.array([30.0, 40.0]):
        batch = Batch.from_rows((time, "arrival", "a") for time in came)
        list(estimator.feed(replace(batch, id=came.astype(int))))
        fit = curves.fit([estimator.take_block()])
    assert fit.more_unfinished == pytest.approx(fit.work, rel=0.05)
