"""Rates, their jumps, and the periods of the flow model."""

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.reference import Traffic, bursty, poisson
from tests.support import batch_of, watch


def phases(rates, capacities, jobs=4000):
    rng = np.random.default_rng(1)
    time = np.cumsum(rng.exponential(1 / np.repeat(rates, jobs)))
    service = rng.exponential(1 / np.repeat(capacities, jobs))
    return Traffic(time, np.zeros(len(time), int), service)


def test_steady_rates_are_measured_and_seldom_jump():
    controller, window = watch(batch_of(poisson(1, 200_000, 0.8, 4, classes=2), [5, 5]), servers=4)
    assert window.arrival_rate == pytest.approx([1.6, 1.6], rel=0.08)
    assert window.capacity == pytest.approx(4, rel=0.08)
    assert controller.flow_events["exogenous"] <= 2


def test_heavy_tailed_service_is_not_mistaken_for_jumps():
    traffic = poisson(1, 100_000, 0.5)
    traffic.service = np.random.default_rng(2).lognormal(-1.125, 1.5, 100_000)
    assert watch(batch_of(traffic, [50]))[0].flow_events["exogenous"] < 50


@pytest.mark.parametrize(("rate", "capacity"), [(4, 10), (0.25, 10), (1, 2.5), (1, 40)])
def test_a_jump_is_followed_within_200_jobs(rate, capacity):
    controller = ControlLoop(Settings(window=200, servers=1))
    reports = controller.feed(batch_of(phases([1, rate], [10, capacity]), [100]))
    assert reports[20].window.arrival_rate[0] == pytest.approx(rate, rel=0.2)
    assert reports[20].window.capacity == pytest.approx(capacity, rel=0.2)
    assert controller.flow_events["exogenous"] == 1


def test_the_rate_of_a_class_that_has_stopped_falls():
    rows = [(time, "drop", "a" if time < 100 else "b") for time in range(10_000)]
    assert watch(Batch.from_rows(rows))[1].arrival_rate == pytest.approx([0, 1], abs=0.02)


def test_an_overload_is_one_full_period_however_the_content_jitters():
    traffic = phases([0.2, 3, 0.2, 3, 0.2], [1] * 5)
    controller, _ = watch(batch_of(traffic, [20]))
    counts = controller.flow_events
    assert controller.events["a"]["drop"] > 5000
    assert counts["full_start"] == counts["full_end"] == counts["induced"] == 2


def test_a_full_period_ends_when_its_class_eases_though_the_queue_stays_busy():
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(0.5, 4000)), np.cumsum(rng.exponential(0.5, 1000))
    order = np.concatenate(times).argsort()
    klass = np.repeat([0, 1], [4000, 1000])[order]
    batch = batch_of(Traffic(np.concatenate(times)[order], klass, np.ones(5000)), [20, 20])
    counts = watch(batch[:-100])[0].flow_events
    assert (counts["full_start"], counts["full_end"], counts["empty"]) == (2, 1, 0)


@pytest.mark.parametrize("servers", [1, 3])
def test_an_empty_period_begins_when_a_server_falls_idle(servers):
    batch = batch_of(bursty(1, 2000, [0.4, 0.4], servers), [6, 6])
    change = np.array([1, 0, -1])[batch.event]
    expected = np.count_nonzero((np.cumsum(change) == servers - 1) & (change < 0))
    assert watch(batch, servers=servers)[0].flow_events["empty"] == expected
