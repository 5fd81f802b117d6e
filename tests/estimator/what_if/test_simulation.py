"""The simulation's saving, shadow mode and the alarm."""

import heapq

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.simulation.closed_loop import run_loop
from tests.reference import bursty
from tests.support import batch_of, cost_of, decisions_of, jobs_of

PRICES = {"drop_cost": "a=60,b=20"}


def fixed_cost(traffic, thresholds):
    seconds, drops, _ = traffic.measures(thresholds)
    return seconds.sum() + drops @ [60, 20]


def run(traffic, start, **settings):
    start = dict(zip("ab", start, strict=True))
    controller = ControlLoop(
        Settings(threshold=start, servers=traffic.servers, **PRICES, **settings)
    )
    return controller, list(run_loop(controller, [jobs_of(traffic)]))


@pytest.mark.parametrize("servers", [1, 8])
@pytest.mark.parametrize("start", [(2, 2), (400, 400)])
def test_the_saving_is_that_over_the_starting_thresholds(start, servers):
    traffic = bursty(1, 60_000 / servers, [0.55, 0.45], servers, sizes=[0.5, 2])
    controller, reports = run(traffic, start)
    untuned = fixed_cost(traffic, start)
    assert controller.saving == pytest.approx(untuned - cost_of(reports), rel=0.15)
    assert controller.saving_ratio == pytest.approx(1 - cost_of(reports) / untuned, abs=0.05)


@pytest.mark.parametrize("start", [(1, 1), (400, 400)])
def test_shadow_sends_nothing_and_predicts_what_tuning_saves(start):
    traffic = bursty(1, 60_000, [0.55, 0.45])
    shadow, watched = run(traffic, start, shadow=True)
    assert not decisions_of(watched)
    assert cost_of(watched) == pytest.approx(fixed_cost(traffic, start))
    tuned = cost_of(run(traffic, start)[1])
    assert shadow.saving == pytest.approx(cost_of(watched) - tuned, rel=0.1)
    assert fixed_cost(traffic, [shadow.thresholds[name] for name in "ab"]) < 1.05 * tuned


def test_without_commands_nothing_is_saved():
    assert run(bursty(1, 5000, [0.6, 0.6]), (3, 3), fixed=True)[0].saving == 0


def impatient(timeout, servers):
    traffic = bursty(1, 60_000 / servers, [0.65, 0.55], servers)
    draws = np.random.default_rng(1).exponential(1, len(traffic.time))
    traffic.patience = 15 / servers * (np.ones_like(draws) if timeout else draws)
    return traffic


@pytest.mark.parametrize("servers", [1, 8])
@pytest.mark.parametrize("timeout", [False, True])
@pytest.mark.parametrize("shadow", [False, True])
def test_the_saving_counts_jobs_that_give_up(shadow, timeout, servers):
    traffic, start = impatient(timeout, servers), (100, 100)
    untuned = fixed_cost(traffic, start) + 200 * traffic.measures(start)[2].sum()
    tuned = cost_of(run(traffic, start, abandon_cost=200)[1])
    controller = run(traffic, start, abandon_cost=200, shadow=shadow)[0]
    assert tuned < 0.7 * untuned
    assert controller.saving == pytest.approx(untuned - tuned, rel=0.15)
    assert not controller.alarm


@pytest.mark.parametrize("shadow", [False, True])
def test_the_price_of_anarchy_is_that_of_running_both(shadow):
    traffic, start = bursty(1, 100_000, [0.55, 0.55]), (10, 10)
    selfish, system = (run(traffic, start, optimiser=each) for each in ("users", "system"))
    true = cost_of(selfish[1]) / cost_of(system[1])
    assert true > 1.08
    assert system[0].price_of_anarchy is None
    estimate = run(traffic, start, optimiser="users", shadow=shadow)[0].price_of_anarchy
    assert estimate == pytest.approx(true, abs=0.02)


def priority_queue(traffic, threshold):
    """The record of one server that takes class a first."""
    rows, waiting, content, serving = [], [], [0, 0], None
    for time, klass, service in zip(traffic.time, traffic.klass, traffic.service, strict=True):
        while serving and serving[0] <= time:
            rows.append((serving[0], "departure", "ab"[serving[1]]))
            content[serving[1]] -= 1
            job = heapq.heappop(waiting) if waiting else None
            serving = job and (serving[0] + job[2], job[0])
        admitted = content[klass] < threshold
        rows.append((time, "arrival" if admitted else "drop", "ab"[klass]))
        content[klass] += admitted
        if admitted and serving:
            heapq.heappush(waiting, (klass, time, service))
        elif admitted:
            serving = time + service, klass
    return Batch.from_rows(rows)


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_alarm_sounds_for_a_priority_queue_and_not_for_a_fair_one(seed):
    traffic = bursty(seed, 45_000, [0.4, 0.6])
    unfair, fair = (ControlLoop(Settings(fixed=True)) for _ in range(2))
    unfair.feed(priority_queue(traffic, 10))
    assert "a" in unfair.alarm
    events = batch_of(traffic, [10, 10])
    for start in range(0, len(events), 1000):
        fair.feed(events[start : start + 1000])
        assert not fair.alarm


def test_the_alarm_ends_when_the_queue_is_fair_again():
    controller, traffic = ControlLoop(Settings(fixed=True)), bursty(1, 30_000, [0.4, 0.6])
    controller.feed(priority_queue(traffic, 10))
    assert controller.alarm
    later = bursty(2, 35_000, [0.4, 0.6])
    later.time = later.time + 30_100
    controller.feed(Batch(np.zeros(0), [], [], (), content={"a": 0, "b": 0}))
    controller.feed(batch_of(later, [10, 10]))
    assert not controller.alarm
