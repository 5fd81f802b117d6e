"""The saving, beside the true one, where rejected callers come back under new ids."""

import pytest

from queuetune.estimator.what_if.returns import REJECTIONS_PER_STRETCH, RejectedJobs, ReturnRisk
from queuetune.estimator.what_if.verdict import Verdict
from tests.scenarios import Scenario, plant

CAPACITY = 120  # jobs per second


def claim_and_truth(load, delay, seed, shadow=False):
    scenario = Scenario(plant(6, retry=delay, new_ids=True), load * CAPACITY)
    outcome, driver = scenario.tuned("stated", seed=seed)
    if shadow:
        driver = scenario.tuned("stated", seed=seed, shadow=True)[1]
    return driver.controller, scenario.fixed(100, seed).cost - outcome.cost


@pytest.mark.parametrize(
    ("delay", "seed", "shadow"),
    [(15, 1, False), (15, 2, False), (2, 3, False), (0.3, 1, False), (2, 2, True)],
)
def test_near_full_load_no_saving_is_claimed(delay, seed, shadow):
    controller, true = claim_and_truth(0.97, delay, seed, shadow)
    assert controller._replicas.verdict.saved > 3 * max(true, 0)  # What the simulation finds.
    assert controller.saving is None
    assert "retries" in [doubt.cause for doubt in controller.doubts if "new id" in doubt.text]


@pytest.mark.slow
@pytest.mark.parametrize("load", [1.0, 1.05, 1.1])
@pytest.mark.parametrize("delay", [0.3, 2, 15])
def test_just_above_full_load_no_saving_is_overstated(load, delay):
    controller, true = claim_and_truth(load, delay, seed=3)
    assert (controller.saving or 0) <= max(true, 0)


@pytest.mark.parametrize(("load", "delay"), [(3, 0), (1.5, 15)])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_heavy_overload_keeps_most_of_its_true_saving(load, delay, seed):
    controller, true = claim_and_truth(load, delay, seed)
    verdict = controller._replicas.verdict
    assert not list(verdict.doubts())
    assert 0.75 * true < verdict.saving < true


def test_limits_that_reject_less_than_the_untuned_ones_risk_nothing():
    scenario = Scenario(plant(6, retry=15, new_ids=True), 0.8 * CAPACITY)
    outcome, driver = scenario.tuned("stated", start=3)
    verdict = driver.controller._replicas.verdict
    assert 0 < verdict.saved == verdict.saving < scenario.fixed(3).cost - outcome.cost


def test_an_overload_does_not_vouch_for_what_follows_it():
    def rejections(jobs, offered):
        return RejectedJobs(jobs, 0.05 * jobs, 1.0 * jobs, offered_work=0.05 * offered)

    risk, many = ReturnRisk(), 10 * REJECTIONS_PER_STRETCH
    risk.add(90_000, rejections(many, 1.1 * many), rejections(many - 1000, 1.1 * many))
    assert 3 * 1000 < (first := risk.at_risk) < 5 * 1000
    risk.add(10_000, rejections(3000, many), rejections(2000, many))
    assert risk.at_risk >= first + 10_000


def test_a_loss_always_counts():
    verdict = Verdict(saved=-50, untuned=100, at_risk=500)
    assert (verdict.saving, list(verdict.doubts())) == (-50, [])
