"""What job ids add: true latencies, retries and the derivative of missed deadlines."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.plants import Run
from tests.scenarios import QUEUES, Driver, Scenario, plant
from tests.support import restarted


def watched(scenario, threshold, telling="stated", **settings):
    driver = Driver(telling, fixed=True, drop_cost=scenario.drop_cost, **settings)
    run = Run(scenario.plant, {"a": threshold}, {"a": scenario.drop_cost}, driver, batch=500)
    outcome = run.play(scenario.jobs())
    driver.reports.append(driver.controller.flush())
    return outcome, driver


def slope_of(driver):
    return sum(each.gradient[0] * each.window.duration for each in driver.reports)


@pytest.mark.parametrize("name", ["6 servers", "last in, first out", "shared machine"])
def test_percentiles_are_those_that_the_clients_saw(name):
    outcome, driver = watched(replace(QUEUES[name], seconds=30), 25)
    assert 2000 < len(outcome.latencies) < 4000
    true = np.percentile(outcome.latencies, [50, 90, 99])
    assert list(driver.controller.findings.latency["a"].values()) == pytest.approx(true, rel=0.05)


def test_without_ids_no_latency_is_claimed():
    assert (
        watched(replace(QUEUES["6 servers"], seconds=10), 25, "events")[
            1
        ].controller.findings.latency
        == {}
    )


@pytest.mark.slow
def test_retries_are_counted_in_the_gradient():
    scenario = Scenario(plant(6, retry=0.3), 108, seconds=1500)
    true = (scenario.fixed(14).cost - scenario.fixed(11).cost) / 3
    outcome, driver = watched(scenario, 12)
    assert slope_of(driver) == pytest.approx(true, rel=0.15)
    assert driver.controller.findings.retries > 0.7 * outcome.refused
    assert abs(slope_of(watched(scenario, 12, "events", servers=6)[1])) < 0.6 * abs(true)


@pytest.mark.slow
@pytest.mark.parametrize(("servers", "threshold", "error"), [(1, 10, 0.15), (6, 50, 0.1)])
def test_the_gradient_of_missed_deadlines_matches_finite_differences(servers, threshold, error):
    scenario = Scenario(plant(servers, deadline=0.5), 22 * servers, 3.0, 6000 / servers)
    true = (scenario.fixed(threshold + 2).cost - scenario.fixed(threshold - 1).cost) / 3
    outcome, driver = watched(scenario, threshold, deadline=0.5, hold_cost=1)
    cost = sum(each.cost[0] * each.window.duration for each in driver.reports)
    assert cost == pytest.approx(outcome.cost, rel=0.005)
    assert slope_of(driver) == pytest.approx(true, rel=error)


@pytest.fixture(scope="module")
def record():
    """The events of a queue with retries and a leak, as one batch."""
    rows, scenario = [], Scenario(plant(4, retry=0.2, leaks=(10,)), 75, seconds=60)
    Run(scenario.plant, {"a": 12}, {"a": 1}, lambda more, _: rows.extend(more)).play(
        scenario.jobs()
    )
    return replace(Batch.from_rows(row[:3] for row in rows), id=np.array([row[3] for row in rows]))


def results(controller, batches):
    reports = [report for batch in batches for report in controller.feed(batch)]
    return [(each.gradient.tolist(), each.decision) for each in reports], controller.findings.leaked


@pytest.mark.parametrize("size", [7, 333])
def test_nothing_depends_on_where_batches_are_cut(record, size):
    parts = [record[start : start + size] for start in range(0, len(record), size)]
    whole = results(ControlLoop(Settings(drop_cost=1)), [record])
    assert results(ControlLoop(Settings(drop_cost=1)), parts) == whole
    assert whole[1] == {"a": 1}


def test_what_was_learnt_outlives_a_restart(record):
    controller = ControlLoop(Settings(drop_cost=1))
    controller.feed(record[:5000])
    restored = restarted(controller)
    assert results(restored, [record[5000:]]) == results(controller, [record[5000:]])
    assert restored.findings.latency == controller.findings.latency


@pytest.mark.parametrize("seed", range(6))
def test_senseless_ids_lose_no_job(record, seed):
    ids = np.random.default_rng(seed).integers(0, 10**seed, len(record))
    honest, confused = (ControlLoop(Settings(drop_cost=1)) for _ in range(2))
    honest.feed(replace(record, id=None))
    reports = confused.feed(replace(record, id=ids))
    assert confused.events == honest.events
    assert all(np.isfinite(each.gradient).all() for each in reports)
    assert confused.thresholds["a"] >= 4


@pytest.mark.parametrize("servers", [4, 16])
def test_a_line_that_forms_at_once_is_seen_soon_though_equal_jobs_never_overtake(servers):
    scenario = Scenario(plant(servers), 30 * servers, seconds=15, shape={"spread": 0.0})
    outcome, driver = scenario.tuned("ids")
    early = next(each.window for each in driver.reports if each.window.offered > 50 * servers)
    assert servers <= early.servers <= 2 * servers + 1
    assert outcome.cost < 1.25 * scenario.fixed(2 * servers).cost


@pytest.mark.parametrize("telling", ["events", "ids"])
@pytest.mark.parametrize(("at", "speed"), [(2, 0.4), (2, 0.1), (30, 0.2), (30, 0.1)])
def test_jobs_of_a_large_pool_that_become_slower_are_not_long_taken_for_a_line(at, speed, telling):
    pool = plant(500, speed={at: speed}, judged=(at + 20, at + 40))
    assert Scenario(pool, 60, seconds=at + 40, shape={"spread": 0.3}).tuned(telling)[0].loss < 0.05


@pytest.mark.slow
def test_servers_that_are_added_behind_a_tight_threshold_are_soon_used():
    scenario = Scenario(plant({0: 2, 20: 6}), 110, 0.3, 26)
    for seed in range(20):
        windows = [report.window for report in scenario.tuned("ids", 3, seed)[1].reports]
        assert any(each.end > 20 and min(each.servers, each.in_force[0]) >= 6 for each in windows)


@pytest.mark.parametrize("seed", range(3))
def test_runs_of_equal_jobs_on_a_shared_machine_are_not_taken_for_one_server(seed):
    """Within a run the jobs leave in order, as they would behind a single server."""
    scenario = Scenario(plant(8, line="none"), 100, seconds=60)
    sizes = np.random.default_rng(seed).lognormal(-3.2, 0.8, 6000)
    jobs = [
        job._replace(work=sizes[job.id if job.id % 600 < 500 else job.id // 100])
        for job in scenario.jobs(seed)
    ]
    driver = Driver("ids", fixed=True, drop_cost=1)
    Run(scenario.plant, {"a": 30}, {"a": 1}, driver).play(jobs)
    assert not {each.window.model.claims.ids for each in driver.reports} & {1, 2, 3}
