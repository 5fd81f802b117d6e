"""The modes, as a real queue leads through them."""

import itertools
from dataclasses import replace

import pytest

from queuetune.estimator.tuning.modes import Mode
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
    return driver.controller._tuner._decider.mode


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


def test_a_queue_that_ignores_probes_gets_ever_fewer():
    driver = Driver("stated", drop_cost=2)

    def ignore_probes(rows, run):
        limits = dict(run.limits)
        driver(rows, run)
        if mode_of(driver) == Mode.PROBING:
            run.limits = limits

    Run(plant(6), {"a": 100}, {"a": 2}, ignore_probes).play(QUEUES["overload"].jobs())
    assert 2 <= sum("a brief probe" in reason for reason in driver.reasons) <= 6
