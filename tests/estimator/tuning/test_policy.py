"""The modes, as a real queue leads through them."""

import itertools
from dataclasses import replace

import pytest

from queuetune.estimator.tuning.policy import Mode
from tests.plants import Run
from tests.scenarios import QUEUES, Driver, plant

ALLOWED = {
    Mode.STARTING: {Mode.TRACKING},
    Mode.TRACKING: {Mode.PROBING, Mode.HOLDING},
    Mode.PROBING: {Mode.CHECKING, Mode.TRACKING, Mode.HOLDING},
    Mode.CHECKING: {Mode.TRACKING, Mode.HOLDING},
    Mode.HOLDING: {Mode.TRACKING},
}


def mode_of(driver):
    return driver.controller._loop._tuner._decider.mode


def play(driver, after_batch, queue=QUEUES["overload"].plant, seed=1):
    def control(rows, run):
        driver(rows, run)
        after_batch(run)

    jobs = replace(QUEUES["overload"], seconds=30).jobs(seed)
    Run(queue, {"a": 100}, {"a": 2}, control, batch=4).play(jobs)


@pytest.mark.parametrize("seed", range(3))
def test_every_mode_is_reached_and_only_as_the_diagram_says(seed):
    driver, modes = Driver("ids"), []
    play(driver, lambda _: modes.append(mode_of(driver)), plant(6, speed={15: 0, 20: 1}), seed)
    assert set(modes) == set(Mode)
    assert all(new == old or new in ALLOWED[old] for old, new in itertools.pairwise(modes))


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize("change", [{"fixed": True}, {"shadow": True}, {"max": {"*": 7}}])
def test_new_settings_during_a_probe_bring_back_the_limit_from_before_it(change, at_once):
    driver, seen = Driver("ids", drop_cost=2), {}
    controller = driver.controller

    def interrupt(run):
        if "probe" not in seen and driver.reasons and "a brief probe" in driver.reasons[-1]:
            seen["probe"], seen["reasons"] = run.limits["a"], len(driver.reasons)
            controller.reconfigure(controller.settings.model_copy(update=change))
            if at_once:
                run.limits.update(controller.owed_decision().thresholds)
        elif "probe" not in seen:
            seen["usual"] = run.limits["a"]
        seen["last"] = run.limits["a"]

    play(driver, interrupt)
    assert seen["last"] == (7 if "max" in change else seen["usual"]) < seen["probe"]
    assert controller.owed_decision() is None


@pytest.mark.parametrize("seed", range(3))
def test_a_surge_ends_a_probe_before_its_time(seed):
    scenario = replace(QUEUES["overload"], rate=150, seconds=60)

    def first_probe(jobs):
        """Its start and its seconds, once the surge of the queue's start is over."""
        driver, modes = Driver("stated", drop_cost=2, command_interval=0.05), []

        def control(rows, run):
            driver(rows, run)
            modes.append((run.now, mode_of(driver) == Mode.PROBING))

        Run(scenario.plant, {"a": 100}, {"a": 2}, control, batch=4).play(jobs)
        changes = (new for old, new in itertools.pairwise(modes) if old[1] != new[1])
        probes = itertools.pairwise(changes)
        return next(
            (start, end - start) for (start, is_on), (end, _) in probes if is_on and start > 5
        )

    jobs = scenario.jobs(seed)
    start, seconds = first_probe(jobs)
    faster = [job._replace(time=min(job.time, start + (job.time - start) / 8)) for job in jobs]
    assert first_probe(faster)[1] < seconds / 2
