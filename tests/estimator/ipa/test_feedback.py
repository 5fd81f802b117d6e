"""Feedback on a queue of jobs, against the formulas of a birth-and-death chain."""

import numpy as np
import pytest

from queuetune.estimator import Controller, Event, Settings
from queuetune.estimator.core.state import GAIN, LEVEL, THRESHOLD
from queuetune.estimator.simulation.queue import SimulatedQueue, simulate
from tests.reference import bursty, poisson
from tests.support import decisions_of, jobs_of, relative_error, tune, watch

MEASURES = [0, 1, 3]  # workload, drops, throttled


def chain(load, threshold, gain=1.0, level=0, slope=0.0):
    """Mean content, drops and throttled jobs per second."""
    content = np.arange(threshold)
    admitted = np.where(content >= level, gain, 1) * (1 - slope * content)
    chance = np.concatenate([[1], np.cumprod(load * admitted)])
    chance /= chance.sum()
    return np.array(
        [chance[1:] @ (content + 1), load * chance[-1], load * chance[:-1] @ (1 - admitted)]
    )


def observe(traffic, **settings):
    events = SimulatedQueue(Settings(**settings)).offer(jobs_of(traffic))
    return watch(events, **settings)[1]


@pytest.mark.slow
@pytest.mark.parametrize("values", [{"gain": 0.7, "level": 4}, {"gain": 0.3, "level": 8}])
def test_multiplicative_derivatives_are_exact_for_poisson_traffic(values):
    values = values | {"threshold": 10}
    window = observe(poisson(1, 2_000_000, 1.2), feedback="multiplicative", **values)
    exact = chain(1.2, **values)
    assert window.amounts[MEASURES, 0] / window.duration == pytest.approx(exact, rel=0.02)
    for parameter, name, step in (
        (THRESHOLD, "threshold", 1),
        (GAIN, "gain", 1e-6),
        (LEVEL, "level", 1),
    ):
        true = (chain(1.2, **values | {name: values[name] + step}) - exact) / step
        ours = window.by(parameter)[MEASURES, 0, 0] / window.duration
        assert ours == pytest.approx(true, rel=0.04), name


def test_under_linear_feedback_the_thresholds_perturbation_decays():
    window = observe(poisson(1, 2_000_000, 1.3), feedback="linear", slope=0.03, threshold=10)
    true = chain(1.3, 11, slope=0.03) - chain(1.3, 10, slope=0.03)
    assert window.derivatives[MEASURES, 0, 0] / window.duration == pytest.approx(true, rel=0.04)
    assert true[0] < 0.6 * (chain(1.3, 11) - chain(1.3, 10))[0]


def test_under_linear_feedback_the_extra_job_is_at_most_one_and_fades_sooner_with_the_slope():
    def extra(slope):
        settings = Settings(feedback="linear", slope=slope, threshold=8, window=1, fixed=True)
        events = SimulatedQueue(settings).offer(jobs_of(poisson(1, 5000, 1.5)))
        return np.array([each.window.extra[0, 0] for each in Controller(settings).feed(events)])

    gentle, steep = extra(0.01), extra(0.08)
    assert 0 <= min(gentle.min(), steep.min()) < max(gentle.max(), steep.max()) < 1 + 1e-9
    assert steep.mean() < 0.7 * gentle.mean()


@pytest.mark.slow
def test_the_gains_derivatives_with_two_bursty_classes():
    traffic, settings = bursty(1, 2e6, [0.55, 0.55]), {"threshold": 12, "level": 5}
    window = observe(traffic, feedback="multiplicative", gain=0.6, **settings)
    order = np.argsort(window.classes)

    def measured(gain):
        gains = {"a": gain, "b": 0.6}
        outcome = simulate(
            Settings(feedback="multiplicative", gain=gains, **settings), [jobs_of(traffic)]
        )
        return np.array([outcome["job_seconds"], outcome["dropped"], outcome["throttled"]])

    true = (measured(0.63) - measured(0.57)) / 0.06
    ours = window.by(GAIN)[MEASURES][:, order, order[0]]
    assert relative_error(ours[0], true[0]) < 0.15
    assert relative_error(ours[1:], true[1:]) < 0.15


def test_throttled_jobs_are_told_from_overflow():
    window = observe(poisson(1, 5000, 3.0), feedback="multiplicative", gain=0.6, threshold=6)
    assert min(window.count(Event.THROTTLE), window.count(Event.DROP)) > 500
    assert window.offered == 5000


@pytest.mark.parametrize("start", [{"gain": 0.9, "level": 1}, {"gain": 0.1, "level": 7}])
def test_gain_level_and_threshold_are_tuned_together(start):
    prices = np.array([1, 80, 30])
    settings = {"feedback": "multiplicative", "drop_cost": 80, "throttle_cost": 30, "threshold": 8}
    last = decisions_of(tune(poisson(1, 300_000, 1.1), **settings, **start))[-1]
    ours = chain(1.1, last.thresholds["a"], last.feedback["gain"]["a"], last.feedback["level"]["a"])
    grid = [(k, g, level) for k in range(2, 25) for g in (0.02, 0.3, 0.6) for level in range(1, k)]
    assert ours @ prices < 1.03 * min(chain(1.1, *each) @ prices for each in grid)


def test_only_what_is_listed_is_tuned():
    settings = {"feedback": "multiplicative", "threshold": 9, "level": 3, "tune": "gain"}
    decisions = decisions_of(tune(poisson(1, 20_000, 1.1), **settings))
    assert {(each.thresholds["a"], each.feedback["level"]["a"]) for each in decisions} == {(9, 3)}
    assert len({each.feedback["gain"]["a"] for each in decisions}) > 1
