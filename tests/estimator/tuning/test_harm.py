"""Production queues and incidents, judged by what their clients saw."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator.ipa.windows import closing
from tests.drills import Drill, Pilot
from tests.plants import best_fixed
from tests.scenarios import INCIDENTS, QUEUES, SHAPES, TELLINGS, Scenario, plant

SEEDS = 1, 2, 3
OTHER_SEEDS = (2, "events"), (3, "ids")
# Without ids, retries go unseen. Contention can pass for slow jobs.
WORST = {"retries": 1.6, "contention": 1.4}
# Here we must find by trial what the best fixed threshold knows from the start.
HARD = {"every place leaks": 2.0, "users beyond the limit": 1.8, "users who never pause": 1.6}


@functools.cache
def best(name, seed=1):
    scenario = (QUEUES | INCIDENTS)[name]
    limits, cost = best_fixed(scenario.plant, scenario.jobs(seed), {"a": scenario.drop_cost})
    return limits["a"], cost


@functools.cache
def after(name, telling, seed=1):
    return INCIDENTS[name].tuned(telling, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "telling"), [(1, "events"), (1, "ids"), *OTHER_SEEDS])
@pytest.mark.parametrize("name", QUEUES)
def test_every_kind_of_queue_is_tuned_from_afar_with_no_false_saving(name, telling, seed):
    threshold, cost = best(name, seed)
    for start in (max(threshold // 10, 1), 10 * threshold):
        outcome, driver = QUEUES[name].tuned(telling, start, seed)
        assert outcome.cost < WORST.get(name, 1.25) * cost
        if (driver.controller.saving or 0) > 0:
            assert outcome.cost < QUEUES[name].fixed(start, seed).cost


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "telling"), [*((1, each) for each in TELLINGS), *OTHER_SEEDS])
@pytest.mark.parametrize("name", INCIDENTS)
def test_incidents_pass(name, telling, seed):
    bound = 1.9 if (name, telling) == ("scale-up", "events") else HARD.get(name, 1.3)
    assert after(name, telling, seed)[0].cost < bound * best(name, seed)[1]


@pytest.mark.parametrize("name", ["stall", "slowdown", "instant failures", "clock jumps"])
def test_an_incident_does_not_move_the_default_drop_cost(name):
    outcome, driver = INCIDENTS[name].tuned("events", drop_cost={})
    prices = [each.prices.drop[0] for each in driver.reports if each.window.offered > 5000]
    assert 0.8 < min(prices) <= max(prices) < 1.25  # 20 service times are 1 s.
    assert outcome.loss < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("telling", ["events", "ids"])
def test_a_flood_of_instant_jobs_moves_neither_the_default_price_nor_the_cost_after_it(telling):
    """For two minutes jobs end in 1% of their time, and come at 30 times the rate."""
    spans = (60, 36, 1), (180, 30 * 36, 0.01), (480, 36, 1)
    drill = Drill(1, plant(2, judged=(180, 480)), 0.05, 1.0, "exponential", spans)
    outcome = drill.play(pilot := Pilot(ids=telling == "ids"))
    prices = [each.prices.drop[0] for each in pilot.reports if each.window.end > 50]
    assert 0.75 < min(prices) <= max(prices) < 1.3  # 20 service times are 1 s.
    jobs = [job for job in drill.jobs() if job.time > 179]  # The flood leaves no line behind.
    assert outcome.cost < 1.3 * best_fixed(drill.plant, jobs, {"r0": drill.drop_cost})[1]


@pytest.mark.parametrize("telling", TELLINGS)
@pytest.mark.parametrize(("name", "leaks"), [("one leak", 1), ("many leaks", 15)])
def test_leaked_jobs_are_counted_and_reported(name, leaks, telling):
    controllers = [after(name, telling, seed)[1].controller for seed in range(1, 6)]
    found = sorted(each.findings.leaked["a"] for each in controllers)
    unseen = 3 * (telling == "events" and leaks > 1)  # Without ids, the last may show late.
    assert leaks - unseen <= found[0] <= found[2] == found[-1] == leaks
    assert all((each.alarm, each.saving) == (["a"], None) for each in controllers)


@pytest.mark.parametrize(("name", "seed"), [("scale-up", 4), ("scale-up", 8), ("many leaks", 7)])
def test_a_change_that_creeps_up_is_found_from_events_alone(name, seed):
    scenario = INCIDENTS[name]
    assert scenario.tuned("events", seed=seed)[0].cost < 2 * scenario.fixed(32, seed).cost


def test_a_line_is_not_let_grow_past_the_deadline():
    scenario = replace(QUEUES["deadline"], rate=130, seconds=40)
    assert scenario.tuned("stated", start=150)[0].cost < 1.1 * scenario.fixed(15).cost


def test_a_job_that_leaks_at_a_threshold_of_one_does_not_shut_the_queue():
    scenario = Scenario(plant(1, leaks=(20,), judged=(40, 100)), 4, drop_cost=0.06, seconds=100)
    outcome, driver = scenario.tuned("stated", start=1)
    assert set(driver.thresholds(until=20)) == {1}
    assert outcome.loss < 0.25


def test_a_stall_raises_the_alarm_while_it_lasts_and_is_not_taken_for_service():
    driver = after("stall", "events")[1]
    assert "stall" in driver.causes
    assert driver.controller.alarm == []
    assert max(each.window.service_time for each in driver.reports[50:]) < 0.08


@pytest.mark.parametrize("shadow", [False, True])
@pytest.mark.parametrize("name", ["waiting users", "users who never pause"])
def test_waiting_users_are_noticed_and_no_saving_is_claimed(name, shadow):
    controller = INCIDENTS[name].tuned("events", shadow=shadow)[1].controller
    assert "waiting_users" in [doubt.cause for doubt in controller.doubts]
    assert controller.saving is None


@pytest.mark.parametrize(("users", "think"), [(130, 0.1), (200, 0.5)])
def test_shadow_mode_claims_nothing_for_users_who_outnumber_the_threshold(users, think):
    scenario = Scenario(plant(6, think=think, judged=(0, 60)), 100, users=users)
    outcome, driver = scenario.tuned("events", shadow=True)
    assert scenario.fixed(driver.controller.thresholds["a"]).cost > outcome.cost
    assert driver.controller.saving is None


def test_shadow_mode_doubts_only_the_retries_of_a_queue_that_drains():
    scenario = replace(QUEUES["6 servers"], rate=118, drop_cost=0.5)
    outcome, driver = scenario.tuned("stated", shadow=True)
    true = outcome.cost - scenario.tuned("stated", no_probes=True)[0].cost
    assert {doubt.cause for doubt in driver.controller.doubts} == {"retries"}
    assert driver.controller._replicas.verdict.saved == pytest.approx(true, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_probe_that_contradicts_the_model_takes_us_back_and_says_why(seed, monkeypatch):
    monkeypatch.setattr(closing, "reaction", lambda _: 0.0)  # These signs may do it first.
    driver = INCIDENTS["users beyond the limit"].tuned("events", seed=seed)[1]
    assert min(driver.thresholds()) < 30
    assert 120 < driver.thresholds()[-1] < 1000
    assert "reacting" in driver.causes
    assert any("a probe has shown that less costs more" in each for each in driver.reasons)
    assert driver.controller.saving is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_probe_does_not_hold_the_limit_at_a_line_that_misses_the_deadline(seed):
    """All 130 users would be admitted, and each would then wait for a second."""
    users = INCIDENTS["users beyond the limit"]
    _, driver = replace(users, plant=replace(users.plant, deadline=0.8)).tuned("stated", seed=seed)
    assert "reacting" in driver.causes
    assert driver.thresholds()[-1] < 0.8 * 120  # It serves 120 jobs a second.


def probes(driver):
    return [each for each in driver.reasons if "a brief probe" in each]


def test_probes_are_brief_and_confirm_a_right_model():
    scenario, costs = replace(QUEUES["overload"], seconds=150), np.zeros(2)
    for seed in SEEDS:
        outcome, driver = scenario.tuned("stated", seed=seed)
        plain, unchecked = scenario.tuned("stated", seed=seed, no_probes=True)
        assert len(probes(driver)) >= 3
        costs += outcome.cost, plain.cost  # Single runs differ by 2% either way.
        assert (probes(unchecked), unchecked.controller.saving) == ([], None)
        true = scenario.fixed(100, seed).cost - outcome.cost
        assert driver.controller._replicas.verdict.saved == pytest.approx(true, rel=0.15)
    assert costs[0] < 1.02 * costs[1]


def test_probes_stay_within_max_and_need_refusals():
    driver = QUEUES["overload"].tuned("stated", start=7, max=14)[1]
    assert probes(driver)
    assert max(driver.thresholds()) == 14
    assert not probes(after("calm pool", "events")[1])


@pytest.mark.parametrize("telling", TELLINGS)
def test_max_wait_never_cuts_below_the_servers(telling):
    outcome, driver = Scenario(plant(8), 190, seconds=60).tuned(telling, max_wait=0.25)
    assert min(driver.thresholds()) >= 8
    assert "goal" not in driver.causes
    assert 0.17 < np.mean(outcome.latencies) < 0.26


@pytest.mark.parametrize("telling", ["ids", "stated"])
@pytest.mark.parametrize("rate", [155, 200])
def test_max_p99_is_held_and_used(rate, telling):
    outcome, driver = Scenario(plant(8), rate).tuned(telling, max_p99="500ms")
    assert 0.38 < np.percentile(outcome.latencies, 99) < 0.51
    assert "goal" not in [doubt.cause for doubt in driver.controller.doubts]


@pytest.mark.parametrize("goal", [{"max_wait": 0.03}, {"max_p99": 0.1}, {"max_loss": 0.01}])
def test_a_goal_that_cannot_be_met_says_so(goal):
    driver = Scenario(plant(8), 190, seconds=60).tuned("stated", start=20, max=40, **goal)[1]
    assert min(driver.thresholds()) >= 8
    assert any("The goal cannot be met" in doubt.text for doubt in driver.controller.doubts)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_search_for_more_servers_keeps_the_wait_short_under_any_load(seed):
    """Thirty times the capacity, in jobs whose drifting sizes keep the servers a rough guess."""
    queue = plant(4, judged=(10, 20))
    outcome, _ = Scenario(queue, 2400, seconds=20, shape=SHAPES["sizes in runs"]).tuned(
        "events", seed=seed
    )
    assert np.mean(outcome.latencies) < 0.5  # half the price
