"""Objectives, who optimises, and the shared buffer."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from queuetune.estimator import Controller, Settings
from tests.reference import bursty, poisson
from tests.support import batch_of, decisions_of, tune


def settled(reports):
    """The mean thresholds over the last third, in order of name."""
    held = np.mean([each.window.in_force for each in reports[-len(reports) // 3 :]], axis=0)
    return held[np.argsort(reports[-1].window.classes)]


@pytest.mark.slow
def test_the_threshold_weighted_gradient_has_the_product_rule_and_weights():
    traffic, weight = bursty(1, 1e6, [0.6, 0.5]), np.array([1, 3])

    def cost(thresholds):
        seconds, drops, _ = traffic.measures(thresholds)
        return weight @ (seconds * thresholds + 100 * drops)

    settings = Settings(objective="threshold_weighted", weight="b=3", drop_cost=100, window=10**9)
    controller = Controller(settings)
    controller.feed(batch_of(traffic, [12, 14]))
    report = controller.flush()
    gradient = report.gradient[np.argsort(report.window.classes)] * report.window.duration
    assert report.cost.sum() * report.window.duration == pytest.approx(cost([12, 14]))
    true = [cost([13, 14]) - cost([12, 14]), cost([12, 15]) - cost([12, 14])]
    assert gradient == pytest.approx(true, rel=0.07)


@pytest.mark.slow
@given(st.integers(1, 5), st.integers(10, 90), st.sampled_from(["system", "users", "negotiation"]))
def test_published_thresholds_sum_to_the_total_within_their_bounds(classes, total, optimiser):
    traffic = poisson(total, 1500, 1.3, classes=classes)
    limits = {"min": 2, "max": {"b": 7}, "threshold": dict.fromkeys(traffic.names, 3)}
    decisions = decisions_of(tune(traffic, total=total, optimiser=optimiser, **limits))
    assert decisions
    for decision in decisions:
        assert sum(decision.thresholds.values()) == total
        assert min(decision.thresholds.values()) >= 2
        assert decision.thresholds["b"] <= 7


def test_a_class_that_comes_late_gets_its_part_of_the_total():
    traffic = poisson(1, 6000, 1.2, classes=3)
    traffic.klass[:3000] %= 2
    decisions = decisions_of(tune(traffic, total=30))
    assert {sum(each.thresholds.values()) for each in decisions} == {30}
    assert (len(decisions[0].thresholds), len(decisions[-1].thresholds)) == (2, 3)


@pytest.mark.slow
def test_three_classes_share_a_total_near_its_best_split():
    traffic, prices = bursty(1, 200_000, [0.5, 0.3, 0.2]), np.array([40, 60, 120])

    def cost(thresholds):
        seconds, drops, _ = traffic.measures(thresholds)
        return seconds.sum() + drops @ prices

    splits = [
        (a, b, 18 - a - b) for a, b in itertools.product(range(1, 12), repeat=2) if a + b < 18
    ]
    reports = tune(traffic, total=18, threshold="a=16,b=1,c=1", drop_cost="a=40,b=60,c=120")
    ours = decisions_of(reports)[-1].thresholds
    assert cost([ours[name] for name in "abc"]) < 1.03 * min(map(cost, splits))


@pytest.mark.slow
def test_users_take_turns_and_settle_where_neither_gains_alone():
    traffic = poisson(1, 400_000, 1.1, classes=2)
    reports = tune(traffic, optimiser="users", threshold=3, drop_cost=40, command_interval=0)
    assert all(";" not in each.reason for each in decisions_of(reports))
    a, b = settled(reports).round().astype(int)

    def own_cost(threshold):
        return traffic.measures([threshold, b])[:2, 0] @ [1, 40]

    assert own_cost(a) < 1.01 * min(map(own_cost, range(1, 40)))
    assert a + b > 1.5 * settled(tune(traffic, threshold=3, drop_cost=40)).sum()


@pytest.mark.slow
def test_negotiation_weights_move_the_split_and_equal_ones_give_the_systems():
    traffic, settings = poisson(1, 100_000, 1.2, classes=2), {"total": 30, "drop_cost": 60}

    def split(**more):
        return settled(tune(traffic, threshold=15, **settings, **more))

    assert split(optimiser="negotiation") == pytest.approx(split())
    assert split(optimiser="negotiation", negotiation_weight="a=0.8,b=0.2")[0] > split()[0] + 3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"total": 3, "min": "a=2,b=2"}, "below the sum of min"),
        ({"gain": 0.5}, "needs feedback multiplicative"),
        ({"feedback": "linear"}, "needs a slope"),
        ({"feedback": "multiplicative", "gain": 1}, "less than 1"),
        ({"negotiation_weight": 2}, "needs optimiser negotiation"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Settings(**settings)
