"""A busy, calm queue is counted and not scanned. No figure and no decision may suffer from that."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import ARRIVAL, DEPARTURE
from queuetune.estimator.routes.route import Route
from tests.drills import Drill, Pilot
from tests.scenarios import plant


def calm_batches(routes, ids=True, seconds=20, leaks=0):
    """500 jobs a second, of two classes. One in a hundred fails, and the first few may leak."""
    rng, count = np.random.default_rng(1), 500 * seconds
    came = np.sort(rng.uniform(0, seconds, count))
    left = came + rng.lognormal(np.log(0.02), 0.5, count)
    left[2000 : 2000 + leaks] = np.inf
    order = (time := np.r_[came, left]).argsort()[: 2 * count - leaks]
    job, event = order % count, np.where(order < count, ARRIVAL, DEPARTURE)
    whole = Batch(
        time[order],
        event,
        job % 2,
        ("a", "b"),
        id=job if ids else None,
        route=[f"/{n % routes}" for n in job // 2] if routes else None,
        failed=(job % 100 == 0) & (event == DEPARTURE),
    )
    cuts = whole.time.searchsorted(np.arange(0, seconds + 1, 0.1))
    return [whole[start:end] for start, end in pairwise(cuts) if end > start]


def watched(batches, skims):
    """The loop, its cost so far, and the share of the batches that it has skimmed."""
    loop, reports, skimmed = ControlLoop(Settings(drop_cost=1), simulates=not skims), [], 0
    for batch in batches:
        reports += loop.feed(batch)
        skimmed += bool(loop._replicas.estimator.skim)
    reports.append(loop.flush())
    cost = sum(each.cost * each.window.duration for each in reports)
    return loop, cost, skimmed / len(batches)


@pytest.mark.parametrize(("routes", "ids"), [(0, False), (0, True), (1, True), (8, True)])
def test_the_figures_are_those_of_a_scan(routes, ids):
    batches = calm_batches(routes, ids)
    batches[120] = replace(batches[120], servers=0)  # News, which the scan must take over for.
    (ours, our_cost, share), (scan, cost, none) = (watched(batches, each) for each in (True, False))
    assert (share > 0.7, none) == (True, 0)
    assert (ours.events, ours.content, ours.faults) == (scan.events, scan.content, scan.faults)
    assert our_cost == pytest.approx(cost)
    assert ours.latency_counts.tolist() == scan.latency_counts.tolist()
    assert ours.findings.latency == scan.findings.latency
    assert ours.routes.totals == scan.routes.totals


def test_jobs_that_leak_during_a_skim_are_found_by_the_next_scans():
    loop, _, share = watched(calm_batches(8, seconds=65, leaks=3), skims=True)
    assert share > 0.9
    assert sum(loop.content.values()) == 3
    assert "leak" in [doubt.cause for doubt in loop.doubts]


@pytest.mark.parametrize("ids", [True, False])
def test_a_spike_after_a_skim_is_met_as_well_as_after_a_scan(ids):
    costs = np.zeros(2)
    for seed in range(3):
        spans = (12, 300, 1), (15, 1200, 1)
        drill = Drill(seed, plant(12, judged=(12, 15)), 0.02, 0.5, "exponential", spans)
        for index, skims in enumerate((True, False)):
            pilot = Pilot(ids)
            pilot.controller = ControlLoop(Settings(drop_cost=0.5), simulates=not skims)
            costs[index] += drill.play(pilot, batch=60).cost
            lengths = [each.window.duration for each in pilot.reports]
            assert (max(lengths) >= 2) == skims
    assert costs[0] < 1.05 * costs[1]


def test_calm_routes_are_seldom_looked_at(monkeypatch):
    looks, look = [], Route.look
    monkeypatch.setattr(Route, "look", lambda *arguments: looks.append(look(*arguments)))
    batches = calm_batches(8)
    loop, *_ = watched(batches, skims=True)
    assert len(looks) < 8 * len(batches) / 5
    for route in loop.routes.routes.values():
        assert route.latency.usual == pytest.approx(0.02, rel=0.15)
