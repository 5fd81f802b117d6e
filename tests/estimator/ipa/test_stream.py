"""What must hold however the events arrive."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from queuetune.estimator import Batch, Event, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.reference import bursty, poisson
from tests.support import batch_of, decisions_of, watch

BATCH = batch_of(bursty(4, 1500, [0.6, 0.4, 0.02], burst=20), [4, 6, 1])


def outcome(batches, **settings):
    controller = ControlLoop(Settings(drop_cost=20, **settings))
    reports = [report for batch in batches for report in controller.feed(batch)]
    return [*reports, controller.flush()]


@pytest.mark.slow
@given(st.lists(st.integers(0, len(BATCH)), max_size=30), st.sampled_from(["auto", 7, "13s"]))
def test_batch_cuts_change_nothing(cuts, window):
    edges = [0, *sorted(cuts), len(BATCH)]
    pieces = outcome([BATCH[a:b] for a, b in itertools.pairwise(edges)], window=window)
    whole = outcome([BATCH], window=window)
    assert decisions_of(pieces) == decisions_of(whole) != []
    for ours, theirs in zip(pieces, whole, strict=True):
        assert np.array_equal(ours.window.derivatives, theirs.window.derivatives)


@pytest.mark.parametrize("window", ["auto", "13s"])
@pytest.mark.parametrize("origin", [-1e6, 1.7e9])
def test_the_clocks_origin_changes_nothing(window, origin):
    near = outcome([BATCH], window=window)
    far = outcome([replace(BATCH, time=BATCH.time + origin)], window=window)
    for ours, theirs in zip(far, near, strict=True):
        assert ours.window.derivatives == pytest.approx(theirs.window.derivatives, abs=1e-4)
    assert [d.thresholds for d in decisions_of(far)] == [d.thresholds for d in decisions_of(near)]


def test_windows_add_up_to_the_whole():
    traffic = poisson(1, 3000, 1.5)
    batch = batch_of(traffic, [20])
    windows = [report.window for report in outcome([batch], window=10, servers=1)]
    assert sum(each.derivatives for each in windows) == pytest.approx(watch(batch)[1].derivatives)
    assert sum(each.job_seconds for each in windows) == pytest.approx(traffic.measures([20])[0])


def test_windows_by_time_end_on_their_grid_and_a_silence_costs_one():
    rows = [(100 + time, "drop", "a") for time in (0, 4, 5, 9, 1e6 + 2, 1e6 + 5)]
    reports = ControlLoop(Settings(window="5s")).feed(Batch.from_rows(rows))
    assert [each.window.end - 100 for each in reports] == [5, 1e6, 1e6 + 5]
    assert [each.window.offered for each in reports] == [2, 4, 5]


def test_memory_does_not_grow_with_a_busy_period_that_never_ends():
    batch = batch_of(poisson(1, 400_000, 3.0, classes=2), [30, 30])
    controller, sizes = ControlLoop(Settings(servers=1), simulates=False), []
    for part in (slice(0, 50_000), slice(50_000, None)):
        controller.feed(batch[part])
        sizes.append(len(pickle.dumps(controller)))
    assert controller.flow_events["empty"] < 5
    assert sizes[1] - sizes[0] < 2000


def test_a_stuck_server_under_endless_drops_and_abandons_needs_no_more_memory():
    rows = [(0, "arrival", "a"), (0, "arrival", "a")]
    events = itertools.cycle([("arrival", "b"), ("drop", "a"), ("drop", "b"), ("abandon", "b")])
    rows += [(time, *event) for time, event in zip(range(40_000), events, strict=False)]
    short, long = (watch(Batch.from_rows(rows[:n]))[0]._replicas.estimator for n in (100, None))
    assert len(pickle.dumps(long)) - len(pickle.dumps(short)) < 100


@given(
    st.lists(
        st.tuples(st.floats(-3, 10), st.sampled_from(list(Event)), st.integers(0, 2)), max_size=300
    ),
    st.integers(1, 3),
)
def test_any_stream_gives_finite_results_within_bounds(rows, servers):
    gaps, events, classes = np.array(rows, float).reshape(-1, 3).T
    batch = Batch(np.cumsum(gaps.round(6)), events, classes, ("a", "b", "c"))
    for report in outcome([batch], window=5, servers=servers, min=2, max=9):
        assert np.isfinite(report.gradient).all()
        assert (report.window.content >= 0).all()
        assert not report.decision or set(report.decision.thresholds.values()) <= set(range(2, 10))


def test_inferred_drops_give_the_same_gradient():
    disguised = replace(BATCH, event=np.where(BATCH.event == Event.DROP, 0, BATCH.event))
    controller, window = watch(disguised, infer_drops=True, threshold="a=4,b=6,c=1")
    assert np.array_equal(window.derivatives, watch(BATCH)[1].derivatives)
    assert controller.events == watch(BATCH)[0].events


def test_joins_a_busy_queue_by_its_content():
    rows = [(0, "departure", "a"), (2, "departure", "b"), (2, "arrival", "b")]
    controller, window = watch(replace(Batch.from_rows(rows), content={"a": 40, "b": 3}))
    assert controller.content == {"a": 40, "b": 3}
    assert window.job_seconds.tolist() == [80, 6]
    assert not window.damaged


def test_a_damaged_window_decides_nothing():
    ghost = Batch.from_rows([(BATCH.time[0], "departure", "a")])
    clean, damaged = outcome([BATCH], window=200), outcome([ghost, BATCH], window=200)
    assert clean[0].decision
    assert damaged[0].window.damaged
    assert not damaged[0].decision
    assert damaged[1].decision


def test_a_threshold_that_was_never_seen_is_left_out_of_commands():
    batch = batch_of(poisson(1, 3000, 0.8, classes=2), [1, 5000])
    assert decisions_of(outcome([batch]))[0].thresholds.keys() == {"a"}
    assert decisions_of(outcome([batch], threshold="b=5000"))[0].thresholds["b"] == 5000


@pytest.mark.parametrize(
    "columns", [([0, 1], [0], [0]), ([0], [9], [0]), ([0], [0], [1]), ([np.nan], [0], [0])]
)
def test_an_unsound_batch_is_refused(columns):
    with pytest.raises(ValueError, match=r"length|range"):
        Batch(*columns, ("a",))
