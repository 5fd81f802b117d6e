"""A quiet app's first bad minute, and harmless days. Each bound holds over all seeds."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.drills import (
    BAD_DAYS,
    HARMLESS_DAYS,
    Drill,
    Pilot,
    best_cost,
    choking_with_hits,
    draw,
    least_cost,
    repeated_bursts,
    slow_dependency_with_hits,
    timed_out,
)
from tests.plants import Plant

SEEDS = range(4)


@pytest.mark.slow
@pytest.mark.parametrize("family", BAD_DAYS)
def test_a_first_bad_minute_costs_little_more_than_the_best_fixed_limit(family):
    ratios = [draw(family, seed).tuned()[0].cost / best_cost(family, seed) for seed in SEEDS]
    assert max(ratios) < 1.6
    assert math.exp(np.log(ratios).mean()) < (1.35 if family == "slow database" else 1.25)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["spike", "slow database", "cold start", "shared database"])
def test_with_no_price_few_clients_time_out(family):
    for seed in SEEDS:
        drill = draw(family, seed)
        assert timed_out(drill, drill.tuned(drop_cost={})[0]) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("family", HARMLESS_DAYS)
def test_a_harmless_day_has_hardly_a_rejection(family):
    losses = [draw(family, seed).tuned()[0].loss for seed in SEEDS]
    assert max(losses) < (0.05 if family == "slow dependency" else 0.005)
    assert np.mean(losses) < 0.05


@pytest.mark.slow
def test_the_start_of_a_slowdown_is_seldom_taken_for_a_knee():
    """Jobs become eight times slower after a long calm, and nothing queues."""
    spans = (150, 20, 1), (180, 20, 8), (190, 20, 1)
    queue = Plant({0: 500}, judged=(150, 190))
    drills = (Drill(seed, queue, 0.15, 0.9, "exponential", spans) for seed in range(24))
    assert np.mean([drill.tuned()[0].loss for drill in drills]) < 0.05


@pytest.mark.slow
def test_a_slow_dependency_with_mostly_quick_jobs_is_seldom_taken_for_a_line():
    assert np.mean([slow_dependency_with_hits(seed).tuned()[0].loss for seed in range(60)]) < 0.03


@pytest.mark.slow
def test_latencies_show_that_an_app_chokes_while_its_quick_jobs_keep_leaving():
    """Our hardest kind of day: without them, it costs nearly three times the best."""
    drills = map(choking_with_hits, range(12))
    assert np.mean([drill.tuned()[0].cost / least_cost(drill) for drill in drills]) < 2.3


@pytest.mark.slow
def test_a_knee_is_not_given_up_between_two_waves_of_like_jobs():
    assert draw("slow database", 2000).tuned()[0].cost < 2 * best_cost("slow database", 2000)


@pytest.mark.slow
def test_ids_tell_a_far_slower_dependency_from_a_line():
    """Jobs take 30 times as long, which is five times the price, and nothing queues."""
    spans = (40, 20, 1), (190, 20, 30), (200, 20, 1)
    queue = Plant({0: 900}, judged=(40, 200))
    drills = (Drill(seed, queue, 0.1, 0.6, "cheap or costly", spans) for seed in range(10))
    assert np.mean([drill.tuned()[0].loss for drill in drills]) < 0.25


@pytest.mark.slow
def test_the_jobs_of_a_slow_database_are_seldom_taken_to_be_stuck():
    stuck = 0
    for seed in SEEDS:
        drill = Drill(seed, Plant({0: 6}), 0.15, 1.5, "alike", ((100, 20, 1), (250, 20, 20)))
        drill.play(pilot := Pilot(drop_cost=drill.drop_cost))
        stuck += sum(report.window.stuck.any() for report in pilot.reports)
    assert stuck < 10 * len(SEEDS)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_knee_that_only_the_throughput_shows_is_called_a_guess_while_jobs_are_slow(seed):
    drill = Drill(seed, Plant({0: 4}), 0.1, 1.0, "exponential", ((60, 16, 1), (300, 16, 5)))
    _, controller = drill.tuned(ids=False)
    assert controller.saving is None
    assert "unsure" in [doubt.cause for doubt in controller.doubts]


@pytest.mark.parametrize(("family", "alarm"), [("streams", []), ("leaks", ["a"])])
def test_streams_are_told_from_leaks(family, alarm):
    for seed in SEEDS:
        drill, pilot = draw(family, seed), Pilot(drop_cost=1)
        end = drill.spans[-1][0]

        def until_the_end(rows, run, pilot=pilot, end=end):
            return pilot(rows, run) if run.now < end else None

        drill.play(until_the_end)
        assert pilot.controller.findings.leaked["a"] > 0
        assert (pilot.controller.alarm, pilot.controller.saving) == (alarm, None)


@pytest.mark.parametrize("sizes", ["long tail", "cheap or costly"])
def test_streams_do_not_excuse_each_other_among_jobs_of_very_different_sizes(sizes):
    """Sixteen are open on average, beside four jobs. Each is young for a part of its life."""
    for seed in range(8):
        drill = Drill(seed, Plant({0: 4}), 0.05, 1.25, sizes, ((90, 40, 1),), free_jobs=(0.02, 20))
        pilot = Pilot(drop_cost=drill.drop_cost)
        assert drill.play(pilot).loss < 0.005
        windows = [each.window for each in pilot.reports if 30 < each.window.end < 90]
        assert np.mean([window.leaked[0] for window in windows]) > 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_line_among_many_jobs_that_need_no_server_is_not_taken_for_streams(seed):
    outcome, _ = spike(seed, 2, free_jobs=(20, 0.001)).tuned(drop_cost={})
    assert np.quantile(outcome.latencies, 0.999) < 5
    assert max(outcome.latencies) < 6


def test_a_steady_queue_gets_long_windows_and_a_spike_ends_one_early():
    drill, pilot = spike(0, 32), Pilot(drop_cost=1)
    drill.play(pilot)
    calm = [each.window.duration for each in pilot.reports if 45 < each.window.end < 60]
    assert np.median(calm) == pytest.approx(2, rel=0.2)
    assert 60 < next(each.window.end for each in pilot.reports if each.window.peak > 50) < 60.2


@pytest.mark.slow
@pytest.mark.parametrize("between", [0.5, 30])
def test_a_burst_that_is_soon_cleared_is_admitted_the_second_time(between):
    for seed in SEEDS[:2]:
        assert repeated_bursts(seed, between).tuned()[0].refused < 450  # of the first 500


def spike(seed, servers=4, **more):
    spans = (60, 4 * servers, 1), (90, 20 * servers, 1)
    return Drill(seed, Plant({0: servers}, judged=(60, 90)), 0.1, 1.0, "exponential", spans, **more)


@pytest.mark.parametrize("ids", [1, 7, 300, 1000])
def test_ids_that_are_reused_do_not_switch_protection_off(ids):
    for seed in SEEDS[:2]:
        pilot = Pilot(drop_cost=1)
        pilot.id_of = lambda number: number % ids
        assert spike(seed).play(pilot).cost < 1.2 * spike(seed).fixed(7)
        assert "reused_ids" in [doubt.cause for doubt in pilot.controller.doubts]


def test_replicas_behind_one_database_are_not_given_its_servers_each():
    for seed in SEEDS:
        outcome, controller = spike(seed, replicas=3).tuned()
        assert 3 <= controller.findings.servers <= 6
        assert outcome.cost < 1.2 * spike(seed, replicas=3).fixed(3)
        assert controller.saving is None


@pytest.mark.slow
def test_nothing_is_rejected_with_a_server_idle_even_if_service_costs_more_than_the_price():
    for seed in SEEDS:
        drill = replace(spike(seed, 8), drop_cost=0.03)
        assert drill.tuned()[0].refused <= 1.02 * drill.play(limit=8).refused


def test_the_default_price_is_the_deadline_if_there_is_one_and_more_patient_for_job_queues():
    def price(patient=False, **settings):
        pilot = Pilot(**settings)
        feed = pilot.controller.feed
        pilot.controller.feed = lambda batch: feed(replace(batch, patient=patient))
        spike(1).play(pilot)
        return pilot.reports[-1].prices.drop[0]

    assert price() == pytest.approx(2, rel=0.15)
    assert price(patient=True) == pytest.approx(10, rel=0.15)
    assert price(deadline=3) == 3


@pytest.mark.parametrize("seed", [0, 5, 10, 12])
def test_a_line_is_not_explained_by_endless_servers_and_ever_slower_jobs(seed):
    """On these days jobs leave in waves. They are at most six times slower than usual."""
    drill = draw("slow database", seed)
    pilot = Pilot(drop_cost=drill.drop_cost)
    drill.play(pilot)
    assert max(each.window.model.service_time for each in pilot.reports) < 40 * drill.work


@pytest.mark.parametrize("seed", SEEDS)
def test_no_limit_is_raised_between_bursts_to_a_line_that_costs_more_than_rejecting(seed):
    """Each burst comes faster than any command, so the limit must be right before it."""
    bursts = tuple((time, 2200) for time in (30, 40, 50))
    queue = Plant({0: 32}, "none", judged=(39, 60))
    drill = Drill(seed, queue, 0.1, 3.0, "exponential", ((60, 175, 1),), bursts=bursts)
    assert max(drill.tuned()[0].latencies) < 2 * drill.drop_cost


@pytest.mark.parametrize("seed", SEEDS)
def test_no_probe_is_made_of_a_limit_that_is_no_longer_reached(seed):
    spans = (20, 16, 1), (35, 80, 1), (1500, 4, 1)
    drill, pilot = replace(spike(seed), plant=Plant({0: 4}), spans=spans), Pilot(drop_cost=10)
    assert drill.play(pilot).loss > 0.02  # So a probe is due.
    calm = [each for each in pilot.reports if each.window.peak < each.window.in_force[0] / 2]
    assert len(calm) > 50
    assert not any(each.decision and "brief" in each.decision.reason for each in calm)
