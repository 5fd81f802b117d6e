"""What the toll learns: service times by hint, and the followers of a job."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.hints import Hints
from queuetune.estimator.core.kinds import MAX_ABSENT_OFFERS, MAX_KINDS, Kinds
from queuetune.estimator.core.toll import rule_of
from queuetune.estimator.toll.job_mix import JobMix
from queuetune.service.live import cache
from tests.reference import Traffic, bursty, poisson
from tests.scenarios import Scenario, plant
from tests.support import batch_of, decisions_of, hinted, jobs_of, tolled


@pytest.mark.parametrize(
    ("traffic", "error"),
    [
        (poisson(1, 40_000, 0.8), 0.001),
        (bursty(2, 50_000, [0.7], spread=1.2), 0.001),
        (poisson(3, 60_000, 0.9, 8), 0.2),
    ],
    ids=["Poisson", "bursts", "8 servers"],
)
def test_the_followers_are_the_derivative_by_a_service_time(traffic, error):
    more, servers = 1e-7, traffic.servers
    slower = Traffic(traffic.time, traffic.klass, traffic.service + more, servers)
    change = (slower.measures([3000]) - traffic.measures([3000]))[0, 0] / more / len(traffic.time)
    controller = ControlLoop(Settings(admission="toll", servers=servers, window=10**9))
    controller.feed(batch_of(traffic, [3000]))
    (tally,) = controller.flush().window.kinds.rows
    assert 1 + tally["ahead"] / tally["offered"] / servers == pytest.approx(change, rel=error)


def routes(seed, count, times, load=1.2, servers=1):
    """`times` has each label's mean in the first half of the jobs, and in the second."""
    traffic, rng = poisson(seed, count, load, servers), np.random.default_rng(seed + 100)
    label, means = rng.integers(len(times), size=count), np.array(list(times.values()))
    traffic.service *= means[label, np.arange(count) * 2 // count]
    return replace(jobs_of(traffic), hint=Hints(label.astype(np.int32), tuple(times)))


def times_of(controller):
    return {kind.hint: kind.seconds for kind in controller.kinds}


@pytest.mark.parametrize("servers", [1, 6])
def test_each_label_gets_its_time_and_a_stranger_that_of_the_offered_jobs(servers):
    times = {"a": (0.1, 0.1), "b": (0.6, 0.6), "c": (2.3, 2.3)}
    reports, controller, _ = tolled(
        routes(1, 12_000, times, 1.2, servers), drop_cost=20, servers=servers
    )
    assert times_of(controller) == pytest.approx({"a": 0.1, "b": 0.6, "c": 2.3}, rel=0.1)
    class_rules = decisions_of(reports)[-1].toll["classes"]["a"]
    assert rule_of(class_rules, "new")[0] == pytest.approx(1.0, rel=0.2)


def test_the_same_label_is_learnt_for_each_class():
    jobs = routes(1, 8000, {"x": (0.3, 0.3), "y": (1.0, 1.0)}, 0.5)
    second = np.arange(len(jobs)) % 2
    jobs = replace(
        jobs, size=jobs.size * 3**second, class_index=second.astype(np.int32), classes=("a", "b")
    )
    learnt = [kind.seconds for kind in tolled(jobs, drop_cost=20)[1].kinds]
    assert learnt == pytest.approx([0.3, 1.0, 0.9, 3.0], rel=0.12)


@pytest.mark.parametrize(
    "times",
    [
        {"a": (0.1, 2.0), "b": (2.0, 0.1), "c": (0.9, 0.9)},
        {"a": (0.1, 0.03), "b": (2.0, 0.6), "c": (0.9, 0.27)},
    ],
    ids=["two swap", "all get quicker"],
)
def test_a_change_is_followed_within_some_hundred_jobs(times):
    controller = tolled(routes(2, 20_000, times)[:11_000], drop_cost=20)[1]
    assert times_of(controller) == pytest.approx({k: v[1] for k, v in times.items()}, rel=0.5)


def test_times_that_ids_have_shown_outlast_a_passing_doubt_about_the_servers():
    scenario = Scenario(plant(4), 110, seconds=20, routes={})
    *reports, last = scenario.tuned("ids", admission="toll")[1].reports
    mix, window = JobMix(), last.window
    for report in reports:
        mix.add(report.window, report.prices)
    before = {kind.hint: kind.seconds for kind in mix.figures()}
    assert before["/export"] > 20 * before["/ping"]
    doubted = replace(window, servers=2, model=window.model._replace(origin="events"))
    for each in (doubted, window) * 2:
        mix.add(each, last.prices)
        assert {kind.hint: kind.seconds for kind in mix.figures()} == pytest.approx(before, rel=0.3)


def test_a_number_beyond_those_seen_is_guessed_from_them():
    jobs = hinted(poisson(1, 4000, 1.2), "exact")
    class_rules = decisions_of(tolled(jobs, drop_cost=20)[0])[-1].toll["classes"]["a"]
    (step,) = Hints.of([731 * 1.5 * jobs.size.max()]).names
    assert rule_of(class_rules, step)[0] == pytest.approx(1.5 * jobs.size.max(), rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_hints_that_say_nothing_change_nothing(seed):
    jobs = hinted(bursty(seed, 8000, [0.95], spread=1.5), "unrelated")
    with_hints, plain = (
        tolled(jobs, drop_cost=30, admission=how)[0] for how in ("toll", "threshold")
    )
    assert decisions_of(with_hints) == decisions_of(plain) != []


@pytest.mark.slow
def test_endless_labels_take_bounded_memory_and_a_real_one_is_still_learnt():
    jobs = routes(1, 3 * MAX_ABSENT_OFFERS, {"junk": (0.5, 0.5), "late": (0.5, 3.0)}, 0.6)
    real = (jobs.hint.index == 1) & (np.arange(len(jobs)) > len(jobs) / 2)
    labels = ["late" if each else f"junk-{n}" for n, each in enumerate(real)]
    controller = tolled(replace(jobs, hint=Hints.of(labels)), drop_cost=20)[1]
    assert times_of(controller)["late"] == pytest.approx(3.0, rel=0.15)
    assert len(controller.kinds) == 2
    assert len(cache.dumps(controller)) < 600_000


def test_a_kind_in_use_keeps_its_number():
    kinds = Kinds()
    kinds.numbers([("a", str(n)) for n in range(MAX_KINDS)], 0)
    assert kinds.numbers([("a", "new"), ("b", "new")], 1).tolist() == [MAX_KINDS, MAX_KINDS + 1]
    assert kinds.numbers([("a", "new"), ("a", "0")], MAX_ABSENT_OFFERS + 1).tolist() == [1, 0]


def test_whatever_cannot_be_a_hint_is_none():
    given = ["a", 1000, 1001.0, np.int64(5), 0, -1, np.nan, np.inf, "", "\n", None, [1], "x" * 999]
    batch = replace(Batch.from_rows([(0, "drop", "a")] * len(given)), hint=given)
    assert batch.hint.values() == ["a", 861, 861, 4.76, "0"] + [None] * 8
    with pytest.raises(ValueError, match="hint"):
        replace(batch, hint=["a"])
