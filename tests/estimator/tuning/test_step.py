"""The parts of the automatic step, each in a case that it alone decides."""

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import LostEvents
from queuetune.estimator.core.state import GAP
from queuetune.estimator.tuning.limits import BoundedLimits
from queuetune.estimator.tuning.steps.auto_step import AutoStep
from queuetune.estimator.tuning.steps.step import Signal

SERVED = "arrival", "departure"


@pytest.mark.parametrize(("drop_cost", "rises"), [(20, False), (2000, True)])
def test_a_bursts_first_drop_is_weighed_against_the_wait_to_come(drop_cost, rises):
    """One more place would hold its job for 50 s, none of which has passed at the window's end."""
    rows = [(2 * n + late, event) for n in range(9) for late, event in enumerate(SERVED)]
    rows += [(20, "arrival")] * 50 + [(20, "drop")]
    controller = ControlLoop(Settings(servers=1, threshold=50, drop_cost=drop_cost, window=60))
    (report,) = controller.feed(Batch.from_rows((*row, "a") for row in rows))
    assert report.gradient[0] < 0
    assert (controller.thresholds["a"] > 50) == rises


def factor(step, at, saving, harm):
    at = np.array([float(at)])
    signal = Signal(np.array([saving]), np.array([harm]), np.ones(1), at, 1.0)
    return step.propose(at, signal)[0] / at[0]


def settled_at(threshold):
    step = AutoStep()
    for _ in range(100):
        assert factor(step, threshold, 1.0, 1.0) == pytest.approx(1)
    return step


def test_evidence_damps_a_step():
    assert 1 < factor(settled_at(10), 10, 5.0, 0.0) < 1.2 < 2 < factor(AutoStep(), 10, 5.0, 0.0)


@pytest.mark.parametrize("elsewhere", [2, 50])
def test_evidence_from_another_threshold_counts_for_less(elsewhere):
    near, far = (factor(settled_at(each), 10, 5.0, 0.0) for each in (10, elsewhere))
    assert far - 1 > 2 * (near - 1)


def test_no_window_moves_a_target_more_than_threefold():
    assert factor(AutoStep(), 30, 1000.0, 0.0) == 3 == 1 / factor(AutoStep(), 30, 0.0, 1000.0)


def test_a_target_that_was_put_elsewhere_starts_without_evidence():
    def after_one_window(parameter):
        parameter.start_from(0, 12)
        parameter._propose(Signal(np.full(1, 5.0), np.zeros(1), np.ones(1), np.full(1, 12.0), 1.0))
        return parameter.targets[0]

    settled = BoundedLimits(Settings())
    settled.start_from(0, 10)
    settled._step = settled_at(10)
    assert after_one_window(settled) == after_one_window(BoundedLimits(Settings()))


def test_a_wait_paid_in_advance_is_not_refunded_after_lost_events():
    rows = [(2 * n + late, event) for n in range(9) for late, event in enumerate(SERVED)]
    rows += [(20, "arrival")] * 50 + [(20, "drop")]
    calm = [(2 * n + late + 30, event) for n in range(120) for late, event in enumerate(SERVED)]
    controller = ControlLoop(Settings(servers=1, threshold=50, drop_cost=100, window=60))
    controller.feed(Batch.from_rows((*row, "a") for row in rows))
    before = controller.thresholds
    controller.note_loss(LostEvents(GAP))
    damaged, clean = controller.feed(Batch.from_rows((*row, "a") for row in calm))
    assert (damaged.window.damaged, clean.window.damaged) == (True, False)
    assert controller.thresholds == before
