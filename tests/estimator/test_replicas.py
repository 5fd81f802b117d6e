"""Replicas with lines of their own, as one queue."""

import math
from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.deployments import Deployment, Member
from tests.plants import best_fixed
from tests.reference import bursty
from tests.scenarios import QUEUES, Scenario, plant
from tests.support import batch_of, restarted, watch


def by_turns(batches, seconds):
    """Each replica's events in slices of time, as they would be sent."""
    for until in np.arange(seconds, max(each.time[-1] for each in batches) + seconds, seconds):
        for number, batch in enumerate(batches):
            part = batch[slice(*np.searchsorted(batch.time, [until - seconds, until]))]
            yield replace(part, time=part.time + 3600.0 * number, replica=f"r{number}")


def test_the_gradient_is_the_sum_of_the_replicas_own_whatever_their_clocks_say():
    traffic = [bursty(seed, 20_000, [0.5, 0.5]) for seed in range(3)]
    batches = [batch_of(each, [6, 9]) for each in traffic]
    controller = ControlLoop(Settings(servers=1, fixed=True))
    windows = [r.window for part in by_turns(batches, 10.0) for r in controller.feed(part)]
    windows.append(controller.flush().window)
    order = np.argsort(controller.classes)
    pooled = sum(each.derivatives[:2] for each in windows)[:, order][:, :, order]

    alone = [watch(batch)[1] for batch in batches]
    orders = [np.argsort(each.classes) for each in alone]
    own = sum(w.derivatives[:2, o][:, :, o] for w, o in zip(alone, orders, strict=True))
    assert pooled == pytest.approx(own, rel=0.02)
    assert sum(each.duration for each in windows) == pytest.approx(alone[0].duration, rel=0.02)
    assert windows[-1].offered == sum(each.offered for each in batches)
    assert (controller.replicas, controller.findings.servers) == (3, 3)
    assert not any(controller.faults.values())


def best_cost(scenario, seeds):
    limits, _ = best_fixed(scenario.plant, scenario.jobs(), {"a": scenario.drop_cost})
    return sum(scenario.fixed(limits["a"], seed).cost for seed in seeds)


@pytest.mark.slow
@pytest.mark.parametrize("start", [2, 200])
@pytest.mark.parametrize(
    ("name", "telling", "count"),
    [("6 servers", "stated", 2), ("overload", "stated", 12), ("shared machine", "ids", 4)],
)
def test_replicas_are_tuned_together(name, telling, count, start):
    scenario = replace(QUEUES[name], seconds=60)
    pods = Deployment(scenario, telling, start)
    cost = pods.play([Member(seed) for seed in range(count)])
    assert cost < 1.15 * best_cost(scenario, range(count))
    assert pods.controller.alarm == []


def test_replicas_that_each_live_a_few_seconds_go_on_from_what_was_learnt():
    scenario = replace(QUEUES["overload"], seconds=4)
    members = [Member(seed, begins=1.5 * seed) for seed in range(40)]
    pods = Deployment(scenario, "ids", 100)
    cost = pods.play(members)
    controller, untuned = pods.controller, sum(scenario.fixed(100, n).cost for n in range(40))
    assert cost < 1.1 * best_cost(scenario, range(40))
    assert (controller.replicas, controller.content) == (0, {"a": 0})
    assert controller.events["a"]["drop"] == pods.outcome.refused
    assert controller.findings.servers == 6
    assert controller._replicas.verdict.saved == pytest.approx(untuned - cost, rel=0.3)


def test_a_replica_that_hangs_raises_the_alarm_and_the_others_are_still_tuned():
    scenario = replace(QUEUES["overload"], seconds=60)
    hung = Member(9, plant=plant(6, speed={2: 0.0, 59: 1.0}))
    pods = Deployment(scenario, "stated", 100)
    pods.play([hung, *map(Member, range(4))])
    assert any(text.startswith("In 1 of 5 replicas: No job has left") for text in pods.doubts)
    assert np.median([threshold for time, threshold in pods.path if 20 < time < 55]) < 20


def test_users_who_wait_for_their_answers_get_no_false_saving_from_replicas():
    scenario = Scenario(plant(6, think=0.1, judged=(0, 60)), 100, users=30)
    pods = Deployment(scenario, "ids", 100)
    cost = pods.play(list(map(Member, range(3))))
    assert cost < 1.15 * sum(scenario.fixed(100, seed).cost for seed in range(3))
    assert pods.controller.saving is None


def test_shadow_mode_advises_for_replicas():
    scenario = replace(QUEUES["6 servers"], rate=118, drop_cost=0.5, seconds=60)
    pods = Deployment(scenario, "stated", 100, shadow=True)
    pods.play(list(map(Member, range(3))))
    assert 8 < pods.controller.thresholds["a"] < 25
    assert pods.controller._replicas.verdict.saved > 0


def test_a_replica_without_jobs_is_none():
    controller, one = ControlLoop(Settings()), Batch.from_rows([(0, "arrival", "a")])
    controller.feed(replace(one[:0], replica="parent", servers=4))
    assert controller.replicas == 0
    for name in "xy":
        controller.feed(replace(one, replica=name, servers=4))
    assert (controller.replicas, controller.findings.servers, controller.content) == (
        2,
        8,
        {"a": 2},
    )
    controller.feed(Batch.farewell("x"))
    assert (controller.replicas, controller.findings.servers, controller.content) == (
        1,
        4,
        {"a": 1},
    )


@pytest.mark.parametrize("count", [3, 20])
def test_a_checkpoint_keeps_the_counts_of_any_number_of_replicas(count):
    parts = list(by_turns([batch_of(bursty(n, 1000, [0.9]), [6]) for n in range(count)], 20.0))
    controller = ControlLoop(Settings(servers=1, drop_cost=5))
    for part in parts[: len(parts) // 2]:
        controller.feed(part)
    resumed = restarted(controller)
    assert resumed.replicas == min(count, 8)
    assert (resumed.events, resumed.thresholds) == (controller.events, controller.thresholds)
    for part in parts[len(parts) // 2 :]:
        ours, theirs = controller.feed(part), resumed.feed(part)
        assert count > 8 or [r.decision for r in ours] == [r.decision for r in theirs]
    assert (resumed.replicas, resumed.events) == (count, controller.events)
    assert math.isclose(resumed.thresholds["a"], controller.thresholds["a"], abs_tol=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [
        {},
        {"drop_cost": 1},
        {"shadow": True},
        {"max_loss": 0.01},
        {"max_wait": 1},
        {"max_p99": 1},
        {"window": "1s"},
        {"total": 9},
        {"feedback": "multiplicative"},
    ],
    ids=str,
)
def test_any_mix_of_replicas_faults_and_restarts_is_taken(mode):
    for seed in range(25):
        rng, controller, now, sent = (
            np.random.default_rng(seed),
            ControlLoop(Settings(**mode)),
            0,
            0,
        )
        for _ in range(30):
            count, name = rng.choice([0, 1, 30, 300]), str(rng.choice(["", "x", "y"]))
            times = now + rng.exponential(rng.choice([1e-5, 0.01, 3]), count).cumsum()
            events = rng.choice(5, count, p=rng.dirichlet([0.4] * 5))
            classes = tuple(rng.permutation(list("abc"))[: rng.integers(1, 4)].tolist())
            ids = rng.integers(0, 50, count) if rng.random() < 0.5 else None
            columns = times, events, rng.integers(0, len(classes), count), classes
            batch = Batch(*columns, id=ids, replica=name, last=rng.random() < 0.1)
            for report in controller.feed(batch):
                assert np.isfinite(report.gradient).all()
            if rng.random() < 0.1:
                controller = restarted(controller)
            if rng.random() < 0.05:
                controller = ControlLoop.resumed(controller.summary(), {})
            if rng.random() < 0.1:
                controller.follow({"a": 5, "z": 1}, {})
            now, sent = max([now, *times]), sent + count
            assert controller.thresholds.keys() == set(controller.classes)
            assert controller.saving is None or np.isfinite(controller.saving)
        assert sum(sum(each.values()) for each in controller.events.values()) == sent
