"""The closed loop, against the optimum of the M/M/c/K formulas."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Controller, Settings
from tests.reference import bursty, mmck, poisson
from tests.support import batch_of, cost_of, decisions_of, tune


def exact_cost(load, servers, threshold, drop_cost):
    return mmck(load, servers, int(threshold)) @ [1, drop_cost]


@pytest.mark.parametrize("start", [1, 500])
@pytest.mark.parametrize(("load", "servers", "drop_cost"), [(0.9, 1, 50), (1.2, 1, 99), (1, 8, 9)])
def test_finds_the_optimum_from_far_away(start, load, servers, drop_cost):
    reports = tune(poisson(1, 150_000, load, servers), threshold=start, drop_cost=drop_cost)
    held = [report.window.in_force[0] for report in reports[-50:]]
    best = min(exact_cost(load, servers, each, drop_cost) for each in range(1, 60))
    assert np.mean([exact_cost(load, servers, each, drop_cost) for each in held]) < 1.01 * best


@pytest.mark.parametrize(("step", "size"), [("constant", 1), ("decreasing", 30)])
def test_the_papers_steps_converge(step, size):
    reports = tune(
        poisson(1, 200_000, 0.9), threshold=30, drop_cost=50, window=500, step=step, step_size=size
    )
    best = min(exact_cost(0.9, 1, each, 50) for each in range(1, 60))
    assert exact_cost(0.9, 1, reports[-1].window.in_force[0], 50) < 1.02 * best


@pytest.mark.parametrize(("step", "divisors"), [("constant", [1, 1, 1]), ("decreasing", [1, 2, 3])])
def test_the_papers_steps_have_the_stated_size(step, divisors):
    settings = {"threshold": 20, "drop_cost": 5, "window": 3000, "step": step, "step_size": 4}
    reports = tune(poisson(1, 9001, 1.1), **settings)[:3]
    target = 20 - np.cumsum([4 * report.gradient[0] for report in reports] / np.array(divisors))
    assert reports[0].decision.thresholds["a"] == round(target[0]) < 19
    assert decisions_of(reports)[-1].thresholds["a"] == pytest.approx(target[-1], abs=1.5)


def test_bounds_hold_and_every_decision_says_why():
    traffic = bursty(1, 30_000, [0.5, 0.5])
    settings = {"threshold": "a=50,b=1", "drop_cost": "a=1,b=500", "min": "a=3", "max": "a=9,b=12"}
    decisions = decisions_of(tune(traffic, **settings))
    assert all(3 <= d.thresholds["a"] <= 9 and 1 <= d.thresholds["b"] <= 12 for d in decisions)
    assert decisions[-1].thresholds == {"a": 3, "b": 12}
    assert "50 is outside min and max" in decisions[0].reason
    assert all(" -> " in each.reason and len(each.reason) > 30 for each in decisions)
    assert "a limit one higher saves" in decisions[-1].reason


def test_commands_keep_their_distance():
    traffic = bursty(1, 30_000, [0.9])
    times = [d.time for d in decisions_of(tune(traffic, threshold=1, command_interval="10m"))]
    assert len(times) > 3
    assert np.diff(times).min() >= 600


def test_a_quiet_queue_keeps_its_headroom():
    assert not decisions_of(tune(poisson(1, 50_000, 0.2), threshold=60, drop_cost=100))


def test_fixed_moves_nothing():
    traffic = poisson(1, 5000, 1.5)
    reports = tune(traffic, threshold=200, drop_cost=3, fixed=True)
    assert not decisions_of(reports)
    assert cost_of(reports) == pytest.approx(traffic.measures([200])[:2, 0] @ [1, 3])


def test_the_default_drop_cost_is_20_mean_service_times():
    traffic = poisson(1, 20_000, 0.9)
    traffic.time, traffic.service = traffic.time / 50, traffic.service / 50
    assert tune(traffic)[-1].prices.drop[0] == pytest.approx(0.4, rel=0.03)


@pytest.mark.parametrize("reported", [None, {"a": 3}])
def test_advice_starts_from_what_is_in_force_and_stays_near_it_when_ignored(reported):
    batch = replace(batch_of(poisson(1, 50_000, 0.9), [3]), thresholds=reported)
    controller = Controller(Settings(drop_cost=1000))
    decisions = decisions_of(controller.feed(batch))
    assert decisions[0].reason.startswith("a 3 -> ")
    assert max(each.thresholds["a"] for each in decisions) <= 14
    assert len(decisions) < 10


def test_a_fixed_number_of_waiting_users_is_cut_into():
    rows = [(0, "arrival", "a")] * 40
    rows += [(time, event, "a") for time in range(1, 500) for event in ("departure", "arrival")]
    # The jobs in flight never change, so latency cannot show whether they wait.
    controller = Controller(Settings(threshold=100, drop_cost=10, servers=1))
    assert decisions_of(controller.feed(Batch.from_rows(rows)))[0].thresholds["a"] < 40
