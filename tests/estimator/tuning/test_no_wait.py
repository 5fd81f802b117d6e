"""Where no job waits, none is rejected."""

import math
from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Controller, Settings
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD
from tests.plants import Job, Run
from tests.scenarios import INCIDENTS, QUEUES, Driver, plant

AWAITS = {
    "0.3 or 0.7 s": lambda rng, count: rng.choice([0.3, 0.7], count),
    "within 50% of 0.5 s": lambda rng, count: rng.uniform(0.25, 0.75, count),
    "equal": lambda _, count: np.full(count, 0.5),
}
CALM_RATE, BUSY_SECONDS = 10, 15


def healthy_app(awaits, rate, calm_seconds, telling, seed=1, **settings):
    """The outcome and the driver, for requests that only await something and never queue."""
    rng = np.random.default_rng(seed)
    calm = rng.uniform(0, calm_seconds, CALM_RATE * calm_seconds)
    times = np.sort(np.r_[calm, calm_seconds + rng.uniform(0, BUSY_SECONDS, rate * BUSY_SECONDS)])
    jobs = map(Job, times.tolist(), range(len(times)), AWAITS[awaits](rng, len(times)).tolist())
    driver = Driver(telling)
    driver.controller = Controller(Settings(drop_cost=1, **settings), twin=False)
    app = plant(10**6, judged=(calm_seconds, math.inf))
    run = Run(app, {"a": settings.get("threshold", 100)}, {"a": 1}, driver, batch=40)
    return run.play(list(jobs)), driver


@pytest.mark.parametrize("settings", [{}, {"servers": 1000}, {"threshold": 10_000}], ids=str)
@pytest.mark.parametrize("telling", ["events", "ids"])
@pytest.mark.parametrize("calm_seconds", [0, 60])
@pytest.mark.parametrize("rate", [100, 400, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("awaits", AWAITS)
def test_a_healthy_app_loses_hardly_a_request(awaits, rate, calm_seconds, telling, settings):
    assert healthy_app(awaits, rate, calm_seconds, telling, **settings)[0].loss < 0.005


@pytest.mark.parametrize("telling", ["events", "ids"])
@pytest.mark.parametrize("awaits", AWAITS)
def test_a_leap_in_the_load_is_not_taken_for_a_stall(awaits, telling):
    """For a whole service time, hundreds of jobs come and hardly one leaves."""
    _, driver = healthy_app(awaits, 2000, 60, telling)
    assert "stall" not in driver.causes
    assert not any(report.window.stalled for report in driver.reports)


@pytest.mark.parametrize("seed", [1, 3, 8, 15])
def test_a_few_quick_jobs_at_a_cold_start_do_not_make_the_slow_ones_a_line(seed):
    """Half of the jobs take 60 times longer. With these seeds, most of the first few are quick."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 20, 2000))
    work = rng.choice([0.02, 1.2], 2000) * rng.uniform(0.8, 1.2, 2000)
    jobs = list(map(Job, times.tolist(), range(500), work.tolist()))
    assert Run(plant(10**6), {"a": 100}, {"a": 1}, Driver("ids", drop_cost=1)).play(jobs).loss == 0


@pytest.mark.parametrize("patient", [True, False])
def test_only_a_job_queue_keeps_its_tasks_when_the_last_worker_has_gone(patient):
    scenario, driver = replace(QUEUES["overload"], seconds=20), Driver("stated", drop_cost=1)
    run = Run(scenario.plant, {"a": 100}, {"a": 1}, driver)
    run.play(scenario.jobs())
    controller, limit, waiting = driver.controller, run.limits["a"], 0
    assert driver.reports[-1].window.model.has_knee
    assert limit < 30
    for task in range(500):
        is_admitted = waiting < limit
        waiting += is_admitted
        row = run.now + task / 10, "arrival" if is_admitted else "drop", "a"
        batch = replace(Batch.from_rows([row]), servers=0, patient=patient, thresholds={"a": limit})
        for report in controller.feed(batch):
            limit = report.decision.thresholds["a"] if report.decision else limit
    assert waiting > 450 if patient else waiting < 100


@pytest.mark.parametrize("telling", ["events", "ids", "stated"])
def test_shadow_advice_for_a_gate_with_no_limit_is_finite_on_a_calm_day(telling):
    scenario, driver = INCIDENTS["calm pool"], Driver(telling, shadow=True, drop_cost=1)
    Run(scenario.plant, {"a": HIGHEST_THRESHOLD}, {"a": 1}, driver).play(scenario.jobs())
    assert 8 <= driver.controller.thresholds["a"] <= 1000
