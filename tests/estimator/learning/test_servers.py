"""The number of servers, from the queue's word, its ids or its events."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.clients import share_overruled, watching
from tests.plants import Run
from tests.scenarios import INCIDENTS, QUEUES, SHAPES, Scenario, plant

POOLS = {"one server": 1, "6 servers": 6, "48 servers": 48, "overload": 6}


def found(scenario, telling, **settings):
    outcome, driver = scenario.tuned(telling, **settings)
    findings = driver.controller.findings
    return findings.servers, findings.origin, driver, outcome


@pytest.mark.parametrize("name", POOLS)
def test_events_alone_show_about_how_many_there_are(name):
    servers, origin, driver, _ = found(QUEUES[name], "events")
    assert 0.8 * POOLS[name] <= servers <= 1.25 * POOLS[name] + 1
    assert (origin, driver.controller.alarm) == ("events", [])


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["Poisson", "heavy tails", "sizes in runs"])
def test_ids_show_exactly_how_many(shape):
    assert found(replace(QUEUES["6 servers"], shape=SHAPES[shape]), "ids")[:2] == (6, "ids")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("clients", "servers", "pause"), [(40, 2, 0.05), (20, 4, 0.02), (100, 8, 0.05), (10, 1, 0.03)]
)
def test_a_load_test_with_equal_jobs_does_not_overrule_true_servers(clients, servers, pause, seed):
    assert share_overruled(seed, clients, servers, pause) == 0


@pytest.mark.parametrize("pause", [0.002, 0.02])
@pytest.mark.parametrize("clients_each", [2, 3, 5])
@pytest.mark.parametrize("servers", [1, 4, 16])
def test_nor_does_one_with_few_clients_for_each_server(servers, clients_each, pause):
    assert share_overruled(0, clients_each * servers, servers, pause) == 0


@pytest.mark.parametrize(("clients", "servers"), [(12, 4), (20, 4), (30, 8)])
def test_equal_jobs_that_leave_in_waves_are_not_taken_for_leaks(clients, servers):
    causes = {doubt.cause for each in watching(0, clients, servers, 0.02) for doubt in each.doubts}
    assert not causes & {"leak", "long_jobs"}


@pytest.mark.slow
def test_an_early_stall_is_not_taken_for_a_large_pool():
    """The limit would rise just when no job leaves."""
    scenario = Scenario(plant(4, retry=0.2, speed={8: 0, 11: 1}), 100, seconds=12, routes={})
    for seed in range(100):
        windows = (report.window for report in scenario.tuned("ids", seed=seed)[1].reports)
        assert max(each.servers for each in windows if each.end > 8) <= 16


def overloaded_from_the_start(seed, seconds):
    """The rows of a pool of 4 at one and a half times its capacity, under a limit of 30."""
    rows, scenario = [], Scenario(plant(4), 120, seconds=seconds)
    Run(scenario.plant, {"a": 30}, {"a": 1}, lambda more, _: rows.extend(more)).play(
        scenario.jobs(seed)
    )
    return rows


def watched(rows):
    controller = ControlLoop(Settings(fixed=True))
    controller.feed(replace(Batch.from_rows(r[:3] for r in rows), id=[r[3] for r in rows]))
    return controller.findings.servers, controller.flush().window.service_time


def test_a_pool_that_is_overloaded_from_its_first_second_is_soon_known():
    servers, times = zip(
        *(watched(overloaded_from_the_start(n, 2)) for n in range(40)), strict=True
    )
    assert max(servers) <= 8
    assert np.mean(times) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_job_that_is_reported_late_does_not_hide_the_line(seed):
    rows = overloaded_from_the_start(seed, 20)
    late = next(n for n, row in enumerate(rows) if row[0] > 5 and row[1] == "departure")
    job = rows.pop(late)
    rows.insert(late + 40, (rows[late + 39][0], *job[1:]))
    assert watched([row for row in rows if row[0] < 9])[0] <= 5


def test_no_saving_is_claimed_on_a_large_number_that_only_ids_show():
    _, origin, driver, _ = found(QUEUES["48 servers"], "ids", start=10)
    controller = driver.controller
    assert (origin, controller.findings.certainty, controller.saving) == ("ids", "rough", None)
    assert "unsure" in [doubt.cause for doubt in controller.doubts]


def test_equal_jobs_never_overtake_and_are_not_taken_for_one_server():
    assert found(replace(QUEUES["6 servers"], shape=SHAPES["equal jobs"]), "ids")[0] >= 6


def test_a_stated_number_is_followed_and_nothing_learnt_is_lost():
    _, origin, driver, _ = found(QUEUES["autoscaled"], "stated")
    windows = [report.window for report in driver.reports]
    for time, servers in ((27, 6), (32, 20), (57, 20), (62, 10)):
        window = next(each for each in windows if each.end > time)
        assert window.servers == servers
        assert window.service_time == pytest.approx(0.05, rel=0.1)
    assert origin == "stated"
    assert windows[-1].offered > 0.95 * 215 * 90


@pytest.mark.parametrize("telling", ["events", "ids"])
def test_a_pool_at_a_light_load_refuses_nothing_and_claims_nothing(telling):
    _, _, driver, outcome = found(INCIDENTS["calm pool"], telling, drop_cost={})
    assert outcome.loss < 0.001
    assert not driver.controller.saving or driver.controller.saving < 0


@pytest.mark.slow
@pytest.mark.parametrize("telling", ["events", "ids"])
@pytest.mark.parametrize(("true", "configured"), [(8, 1), (8, 2), (48, 8), (6, 64)])
def test_a_wrong_configured_number_raises_the_alarm_and_soon_does_no_harm(
    telling, true, configured
):
    scenario = Scenario(plant(true, judged=(200 / true, 1e9)), 18 * true, seconds=1000 / true)
    servers, _, driver, outcome = found(scenario, telling, servers=configured)
    assert 0.75 * true <= servers <= 1.4 * true
    assert (driver.controller.alarm, driver.controller.saving) == (["a"], None)
    assert f"servers is set to {configured}, but" in driver.controller.doubts[0].text
    assert outcome.cost < 1.1 * found(scenario, telling, servers=true)[3].cost


@pytest.mark.slow
@pytest.mark.parametrize("telling", ["events", "ids"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_right_configured_number_is_never_disputed(telling, shape):
    scenario = replace(QUEUES["6 servers"], shape=SHAPES[shape])
    servers, origin, driver, _ = found(scenario, telling, servers=6)
    assert (servers, origin) == (6, "configured")
    assert "servers" not in driver.causes


def test_jobs_that_slow_each_other_down_are_told_from_those_that_only_share():
    sharing, contending = (
        found(QUEUES[name], "ids")[2].controller for name in ("shared machine", "contention")
    )
    assert sharing.findings.contention == 0 < contending.findings.contention
    assert (sharing.alarm, sharing.saving) == ([], None)
