"""Content counted in sizes, and limits on loss or wait instead of a price."""

import heapq
import re

import numpy as np
import pytest

from benchmarks.traffic import SHAPES, generate
from queuetune.estimator import Batch, Event, Settings
from queuetune.estimator.simulation.queue import simulate
from queuetune.estimator.simulation.sweep import Sweep
from tests.reference import bursty, mmck, poisson
from tests.support import cost_of, decisions_of, jobs_of, relative_error, tune, watch

BYTES_A_SECOND = 1000


def by_size(traffic, thresholds):
    """Byte-seconds and bytes dropped for each class, and the record, by a plain loop."""
    sizes = np.ceil(traffic.service * BYTES_A_SECOND).tolist()
    free, inside, content = [0.0] * traffic.servers, [], [0.0] * len(thresholds)
    measures, rows = [[0.0] * len(thresholds) for _ in range(2)], []
    for time, klass, size in zip(traffic.time.tolist(), traffic.klass.tolist(), sizes, strict=True):
        while inside and inside[0][0] <= time:
            rows.append(heapq.heappop(inside))
            content[rows[-1][2]] -= rows[-1][3]
        dropped = content[klass] >= thresholds[klass]
        rows.append((time, int(dropped), klass, size))
        measures[1][klass] += size * dropped
        if not dropped:
            end = max(time, free[0]) + size / BYTES_A_SECOND
            heapq.heapreplace(free, end)
            heapq.heappush(inside, (end, 2, klass, size))
            content[klass] += size
            measures[0][klass] += size * (end - time)
    return np.array(measures), rows + sorted(inside)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loads", "more"), [([0.95], {}), ([0.5, 0.5], {"sizes": [0.5, 1.5]}), ([1], {"servers": 4})]
)
def test_gradients_by_size_match_finite_differences(loads, more):
    traffic = bursty(1, 300_000 / more.get("servers", 1), loads, **more)
    thresholds, step = np.full(len(loads), 12_000), 2000
    measures, rows = by_size(traffic, thresholds)
    time, event, klass, size = np.array(rows).T
    batch = Batch(time, event, klass, traffic.names, size=size)
    window = watch(batch, unit="size", servers=traffic.servers)[1]
    order = np.argsort(window.classes)
    assert window.amounts[:2, order] == pytest.approx(measures)
    true = [
        (by_size(traffic, thresholds + move)[0] - measures) / step
        for move in step * np.eye(len(loads))
    ]
    ours = window.derivatives[:2, order][:, :, order]
    for measure in range(2):
        assert relative_error(ours[measure], np.stack(true, axis=-1)[measure]) < 0.15


def test_the_simulated_queue_counts_sizes_and_is_tuned_in_them():
    traffic = bursty(1, 40_000, [0.95])
    jobs = jobs_of(traffic)
    jobs = type(jobs)(
        jobs.time, np.ceil(jobs.size * BYTES_A_SECOND), jobs.class_index, jobs.classes
    )
    outcome = simulate(Settings(unit="size", threshold=5000), [jobs], BYTES_A_SECOND)
    expected = by_size(traffic, [5000])[0][:, 0]
    assert [outcome["content_seconds"][0], outcome["dropped"][0]] == pytest.approx(expected)

    best = Sweep(Settings(unit="size", drop_cost=40), ("a",), lambda: [jobs], BYTES_A_SECOND).best()
    traffic.service = jobs.size
    for start in (100, 500_000):
        reports = tune(traffic, BYTES_A_SECOND, unit="size", drop_cost=40, threshold=start)
        assert cost_of(reports) < 1.05 * best.cost


def test_an_offer_without_a_size_is_refused():
    with pytest.raises(ValueError, match="needs a size"):
        watch(Batch.from_rows([(0, "arrival", "a")]), unit="size")


def loss_and_wait(reports):
    rows = [r.window for r in reports if len(r.window.classes) == len(reports[-1].window.classes)]
    admitted, dropped = (sum(w.count(each) for w in rows) for each in (Event.ARRIVAL, Event.DROP))
    return dropped / (admitted + dropped), sum(w.job_seconds.sum() for w in rows) / admitted.sum()


@pytest.mark.parametrize("start", [1, 500])
def test_max_loss_waits_little_more_than_the_lowest_threshold_that_meets_it(start):
    loss, wait = loss_and_wait(tune(poisson(1, 100_000, 0.9), threshold=start, max_loss="1%"))
    content, drops = next(each for k in range(1, 99) if (each := mmck(0.9, 1, k))[1] <= 0.009)
    assert 0.005 < loss[0] <= 0.01
    assert wait < 1.2 * content / (0.9 - drops)


def test_max_loss_holds_for_each_class():
    reports = tune(bursty(1, 100_000, [0.5, 0.4]), threshold=3, max_loss="a=1%,b=10%")
    used = loss_and_wait(reports)[0] / [0.01, 0.1]
    assert 0.5 < used.min() <= used.max() <= 1


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("classes", [1, 2])
def test_max_loss_holds_through_bursts_and_a_growing_overload(shape, classes):
    traffic = generate(7, shape, 20_000, 1, 0.95, classes)
    reports = tune(traffic, threshold=20, max_loss="2%")
    assert loss_and_wait(reports)[0].max() <= 0.02
    reasons = " ".join(decision.reason for decision in decisions_of(reports))
    for old, new in re.findall(r"(\d+) -> (\d+): nothing is rejected", reasons):
        assert int(new) < int(old)


def test_max_wins_over_a_loss_that_cannot_be_held():
    decisions = decisions_of(tune(poisson(1, 20_000, 2.0), threshold=5, max=300, max_loss="1%"))
    assert decisions[-1].thresholds == {"a": 300}
    assert "against a goal of 1%" in decisions[-1].reason
    assert "but for max" in decisions[-1].reason


@pytest.mark.slow
@pytest.mark.parametrize("start", [1, 500])
@pytest.mark.parametrize("loads", [[1.0], [0.6, 0.4]])
def test_max_wait_loses_little_more_than_the_best_fixed_thresholds(start, loads):
    traffic = bursty(1, 100_000, loads)
    loss, wait = loss_and_wait(reports := tune(traffic, threshold=start, max_wait="8s"))
    best = Sweep(Settings(max_wait=8), traffic.names, lambda: [jobs_of(traffic)], 1.0).best()
    assert 7 < wait <= 8
    assert loss @ np.array(loads)[np.argsort(reports[-1].window.classes)] < 1.15 * best.loss()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_max_wait_holds_when_a_calm_turns_into_overload(seed):
    traffic = generate(seed, "ramp", 10_000, 1, 0.95, 1)
    assert loss_and_wait(tune(traffic, threshold=300, max_wait="10s"))[1] < 11
