"""The estimator against finite differences on the reference simulator, and against formulas."""

import numpy as np
import pytest

from queuetune.estimator import Batch
from tests.reference import bursty, mmck, poisson
from tests.support import estimate, relative_error, watch

WORKLOAD, LOSS, ABANDONS = range(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "servers", "threshold"),
    [(0.5, 1, 1), (0.9, 1, 2), (0.9, 1, 10), (1.1, 1, 10), (0.9, 8, 6), (0.9, 8, 12), (1, 32, 40)],
)
def test_equals_the_step_to_the_next_threshold_of_mmck(load, servers, threshold):
    traffic = poisson(1, 1_500_000, load, servers)
    step = mmck(load, servers, threshold + 1) - mmck(load, servers, threshold)
    assert estimate(traffic, [threshold])[:2, 0, 0] / traffic.time[-1] == pytest.approx(step, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("thresholds", "traffic"),
    [
        ([10, 10], {"loads": [0.45, 0.45]}),
        ([12, 20], {"loads": [0.6, 0.3]}),
        ([10, 12, 15], {"loads": [0.3, 0.3, 0.3]}),
        ([10, 15], {"loads": [0.8, 0.7]}),
        ([2, 4], {"loads": [0.45, 0.45]}),
        ([15, 10], {"loads": [0.45, 0.45], "sizes": [0.4, 2]}),
        ([10, 10], {"loads": [0.45, 0.45], "spread": 0.0}),
        ([10, 10], {"loads": [0.45, 0.45], "spread": 1.3}),
        ([12, 15], {"loads": [0.45, 0.45], "servers": 8, "burst": 10}),
        ([30, 30], {"loads": [0.45, 0.45], "servers": 32, "burst": 5}),
    ],
    ids=str,
)
def test_matches_finite_differences_on_bursty_traffic(thresholds, traffic):
    traffic = bursty(1, 2e6 / traffic.get("servers", 1), **traffic)
    estimated, true = estimate(traffic, thresholds), traffic.differences(thresholds)
    for measure in (WORKLOAD, LOSS):
        assert relative_error(estimated[measure], true[measure]) < 0.10
        # Each entry too, unless it is so small that the finite difference is mostly noise.
        large = abs(true[measure]) > 0.2 * abs(true[measure]).max()
        within = 0.15 if min(thresholds) >= 10 else 0.25
        assert estimated[measure][large] == pytest.approx(true[measure][large], rel=within)


def test_follows_jobs_that_give_up_at_random():
    traffic = poisson(2, 1_000_000, 1.1)
    traffic.patience = np.random.default_rng(3).exponential(40, len(traffic.time))
    step = mmck(1.1, 1, 13, impatience=1 / 40) - mmck(1.1, 1, 12, impatience=1 / 40)
    estimated = estimate(traffic, [12])[:, 0, 0]
    assert estimated[:2] / traffic.time[-1] == pytest.approx(step, rel=0.1)
    assert estimated[ABANDONS] == pytest.approx(traffic.differences([12])[ABANDONS, 0, 0], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("timeout", "more"), [(None, {}), (15, {}), (12, {"sizes": [0.5, 2]}), (2, {"servers": 8})]
)
def test_two_classes_that_abandon(timeout, more):
    traffic = bursty(1, 1e6 / more.get("servers", 1), [0.55, 0.55], **more)
    random = np.random.default_rng(3).exponential(40, len(traffic.time))
    traffic.patience = np.full(len(random), float(timeout)) if timeout else random
    estimated, true = estimate(traffic, [10, 10]), traffic.differences([10, 10])
    for measure in (WORKLOAD, LOSS, ABANDONS):
        assert relative_error(estimated[measure], true[measure]) < 0.15


def test_one_busy_period_by_hand():
    rows = [(0, "arrival"), (1, "drop"), (1.5, "drop"), (2, "departure"), (1000, "arrival")]
    _, window = watch(Batch.from_rows((time, event, "a") for time, event in rows))
    # One more place admits the first dropped job. It waits for 1 s and is served for 2 s.
    assert window.derivatives[:2, 0, 0] == pytest.approx([3, -1], rel=1e-3)


def test_is_zero_without_drops():
    assert not estimate(poisson(1, 5000, 0.5, classes=2), [500, 500]).any()
