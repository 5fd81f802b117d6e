"""The toll in the closed loop: in the simulation, and on queues as they are in production."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.traffic import best_fixed, real_cases
from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import IS_OFFER
from queuetune.estimator.simulation.closed_loop import ClosedLoop
from queuetune.estimator.simulation.queue import SimulatedQueue
from tests.plants import Run
from tests.reference import bursty
from tests.scenarios import INCIDENTS, QUEUES, SHAPES, Driver
from tests.support import cost_of, decisions_of, hinted, tolled

TRAFFIC = bursty(1, 15_000, [1.0], spread=1.2)
JOBS = hinted(TRAFFIC, "noisy")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "target"), [("exact", 0.57), ("labels", 0.61), ("unrelated", 1.04)]
)
def test_the_real_cases(traces, how, target):
    ratios = []
    for case in real_cases():
        prices = dict(zip(case.traffic.names, case.drop_cost.tolist(), strict=True))
        loop = ClosedLoop(
            ControlLoop(Settings(admission="toll", drop_cost=prices), simulates=False)
        )
        ratios.append(cost_of(loop.run([hinted(case.traffic, how)])) / case.best_cost)
    assert np.exp(np.log(ratios).mean()) < target


def seen_by_controller(jobs, **settings):
    """The batches that have offers, and the decisions."""
    batches = []
    loop = ClosedLoop(ControlLoop(Settings(admission="toll", **settings)), watch=batches.append)
    return batches, decisions_of(loop.run([jobs]))


def refused_in(batches):
    return np.concatenate([batch.event[IS_OFFER[batch.event]] for batch in batches]) != 0


def test_the_sizes_of_refused_and_unfinished_jobs_change_no_decision():
    batches, decisions = seen_by_controller(JOBS, drop_cost=30)
    refused, last = refused_in(batches), decisions[len(decisions) // 2]
    other = replace(JOBS, size=np.where(refused, 1e6, JOBS.size))
    assert seen_by_controller(other, drop_cost=30)[1] == decisions
    assert refused.mean() > 0.02

    left = np.concatenate([b.id[(b.event == 2) & (b.time <= last.time)] for b in batches]) - 1
    unfinished = ~np.isin(np.arange(len(JOBS)), left)
    other = replace(JOBS, size=np.where(unfinished, 1e6, JOBS.size))
    changed = seen_by_controller(other, drop_cost=30)[1]
    assert changed[: len(decisions) // 2 + 1] == decisions[: len(decisions) // 2 + 1]
    assert changed != decisions


@pytest.mark.parametrize("servers", [1, 5])
def test_no_job_is_refused_while_a_server_is_idle_and_max_bounds_the_content(servers):
    jobs = hinted(bursty(1, 8000 / servers, [1.3], servers, spread=1.2), "exact")
    batches, _ = seen_by_controller(jobs, drop_cost=15, servers=servers, max=12, min=0)
    events = np.concatenate([batch.event for batch in batches])
    content = np.cumsum((events == 0).astype(int) - (events == 2))
    assert content[events == 1].min() == servers
    assert content.max() == 12


def test_a_price_on_work_saves_the_large_jobs_and_is_in_the_cost():
    plain = tolled(JOBS, drop_cost=10)[2].outcome[0]
    reports, _, queue = tolled(JOBS, drop_cost=10, work_cost=20)
    (priced,) = queue.outcome

    def cost(outcome):
        return outcome["job_seconds"] + 10 * outcome["dropped"] + 20 * outcome["lost_work"]

    assert priced["lost_work"] < 0.9 * plain["lost_work"]
    assert cost(priced) < 0.97 * cost(plain)
    assert cost_of(reports) == pytest.approx(cost(priced), rel=0.05)


def test_the_thresholds_beside_a_toll_are_good_too():
    queue, done = SimulatedQueue(Settings()), 0
    for decision in decisions_of(tolled(JOBS, drop_cost=30)[0]):
        queue.run(JOBS[done : (done := decision.offered)])
        queue.obey(decision.thresholds)
    queue.run(JOBS[done:], np.inf)
    cost = queue.outcome["job_seconds"][0] + 30 * queue.outcome["dropped"][0]
    assert cost < 1.1 * best_fixed(TRAFFIC, np.array([30]))[1]


def test_two_classes_without_hints_get_limits_on_the_total_that_beat_any_thresholds():
    traffic = bursty(1, 15_000, [0.55, 0.55])
    jobs = replace(hinted(traffic, "exact"), hint=None)
    reports = tolled(jobs, drop_cost="a=15,b=90")[0]
    totals = {k: v["total"] for k, v in decisions_of(reports)[-1].toll["classes"].items()}
    inside, cost = [], 0.0
    for time, klass, service in zip(traffic.time, traffic.klass, traffic.service, strict=True):
        inside = [leaves for leaves in inside if leaves > time]
        if len(inside) < totals["ab"[klass]]:
            inside.append(max([time, *inside]) + service)
            cost += inside[-1] - time
        else:
            cost += (15, 90)[klass]
    assert max(cost, cost_of(reports)) < 0.96 * best_fixed(traffic, np.array([15, 90]))[1]


def test_the_twin_knows_the_saving_and_shadow_mode_predicts_it():
    reports, controller, _ = tolled(JOBS, drop_cost=30, threshold=10)
    untuned = cost_of(tolled(JOBS, drop_cost=30, threshold=10, fixed=True)[0])
    shadow_reports, shadow, _ = tolled(JOBS, drop_cost=30, threshold=10, shadow=True)
    saving = untuned - cost_of(reports)
    assert saving > 0.25 * untuned
    assert [controller.saving, shadow.saving] == pytest.approx([saving] * 2, rel=0.15)
    assert (decisions_of(shadow_reports), controller.alarm) == ([], [])
    assert shadow.kinds[-5].refused_lately > 0.4 > 0.05 > shadow.kinds[3].refused_lately


@pytest.mark.parametrize(
    ("goal", "held", "paid"),
    [
        ({"max_loss": 0.03}, lambda o: o["dropped"] / o["offered"] / 0.03, "job_seconds"),
        ({"max_wait": 8}, lambda o: o["job_seconds"] / o["admitted"] / 8, "dropped"),
        ({"max_p99": 30}, lambda o: o["overdue"] / o["admitted"] / 0.01, "dropped"),
    ],
    ids=["loss", "wait", "p99"],
)
def test_a_goal_is_held_for_less_than_thresholds_pay(goal, held, paid):
    ours, theirs = (
        tolled(JOBS, admission=how, **goal)[2].outcome[0] for how in ("toll", "threshold")
    )
    assert held(ours) < 1.02
    assert ours[paid] < 0.8 * theirs[paid]


def test_a_goal_out_of_reach_is_told():
    assert "cannot be met" in tolled(JOBS, max_wait=0.2)[1].doubts[0].text


def with_routes(scenario, **routes):
    return replace(scenario, routes=routes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["overload", "autoscaled", "shared machine", "retries", "deadline"]
)
def test_production_queues_cost_much_less_than_under_thresholds(name):
    scenario = with_routes(replace(QUEUES[name], seconds=80, shape=SHAPES["heavy tails"]))
    outcome, driver = scenario.tuned("ids", admission="toll")
    assert outcome.cost < 0.75 * scenario.tuned("ids")[0].cost
    assert not driver.controller.alarm


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["calm pool", "scale-up", "stall", "slowdown", "many leaks", "waiting users"]
)
def test_an_incident_does_no_more_harm_than_under_thresholds(name):
    scenario = with_routes(INCIDENTS[name])
    assert scenario.tuned("ids", admission="toll")[0].cost < 1.02 * scenario.tuned("ids")[0].cost


@pytest.mark.slow
def test_probes_go_on_under_a_toll_and_the_saving_is_true():
    scenario = with_routes(QUEUES["overload"])
    outcome, driver = scenario.tuned("stated", 20, admission="toll")
    tolls = {"brief probe": [], "probe is over": []}
    for decision in decisions_of(driver.reports):
        for words in filter(decision.reason.__contains__, tolls):
            tolls[words].append(decision.toll["classes"]["a"]["labels"]["/ping"][1])
    assert np.median(tolls["brief probe"]) > 1.3 * np.median(tolls["probe is over"])
    true = scenario.fixed(20).cost - outcome.cost
    assert driver.controller._replicas.verdict.saved == pytest.approx(true, rel=0.15)
    assert (driver.controller.saving or 0) < 1.15 * true


@pytest.mark.slow
def test_a_queue_that_knows_no_toll_is_tuned_as_without_one():
    scenario, costs = with_routes(QUEUES["overload"]), np.zeros(2)
    for seed in range(1, 13):  # Single runs differ by 4% either way.
        driver = Driver("ids", admission="toll", drop_cost=2.0)
        driver.obeys_toll = False
        outcome = Run(scenario.plant, {"a": 100}, {"a": 2.0}, driver).play(scenario.jobs(seed))
        assert decisions_of(driver.reports)[-1].toll
        costs += outcome.cost, scenario.tuned("ids", seed=seed)[0].cost
    assert costs[0] < 1.03 * costs[1]


def test_without_ids_or_servers_there_is_no_toll_and_it_says_why():
    driver = with_routes(replace(QUEUES["overload"], seconds=20)).tuned("events", admission="toll")[
        1
    ]
    assert not any(decision.toll for decision in decisions_of(driver.reports))
    assert "no job ids" in driver.controller.why_no_toll


def test_a_toll_is_lifted_when_the_mode_is_left():
    loop = ClosedLoop(ControlLoop(Settings(admission="toll", drop_cost=30)))
    assert decisions_of(loop.offer(JOBS[:3000]))[-1].toll
    assert loop.controller.reconfigure(Settings(drop_cost=30))
    assert decisions_of(loop.offer(JOBS[3000:3100]))[0].toll is None
    assert not loop.controller.tolled


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"unit": "size"}, "Send the size as the hint"),
        ({"feedback": "multiplicative"}, "each is a rule"),
        ({"total": 10}, "no class places"),
        ({"optimiser": "users"}, "all classes"),
        ({"infer_drops": True}, "only the queue knows"),
        ({"work_cost": 1, "max_loss": 0.1}, "replaces the price"),
        ({"work_cost": 1, "admission": "threshold"}, "needs admission toll"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(settings, words):
    with pytest.raises(ValueError, match=words):
        Settings(**{"admission": "toll"} | settings)
