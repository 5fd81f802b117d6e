"""Routes and failures through the control loop itself, as the service and a replay drive it."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from queuetune.adapters.protocol.messages import events_message
from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import concatenate
from queuetune.estimator.core.routes import TRIAL, UNMATCHED
from queuetune.estimator.figures import figures
from queuetune.estimator.routes.table import MAX_ROUTES, RouteTable
from tests.faults import Live
from tests.shops import BAD_DAYS, PAGES, Day, play, rejected

HANG, HAMMER = BAD_DAYS["the payment API hangs"], BAD_DAYS["the export is hammered"]


def batch_of(rows, **more):
    """Each row has a time, an event, an id, a route and whether the job failed."""
    time, event, ids, routes, failed = zip(*rows, strict=True)
    plain = Batch.from_rows(zip(time, event, ["default"] * len(rows), strict=True))
    return replace(plain, id=np.array(ids), route=routes, failed=np.array(failed), **more)


class Fleet:
    """Replicas, whose clocks are days apart, under one control loop."""

    def __init__(self, replicas, **settings):
        self.loop = ControlLoop(Settings(**{"drop_cost": 1.5} | settings))
        self.rows, self.batches = [[] for _ in range(replicas)], []
        self.inside, self.routes = Counter(), {}

    def __call__(self, clock):
        self._clock = clock
        return self

    def _note(self, event, id, route, failed=False):
        replica = id % len(self.rows)
        self.rows[replica].append((self._clock() + 1e5 * replica, event, id, route, failed))
        self.inside[replica, route] += {"arrival": 1, "drop": 0, "departure": -1}[event]

    def admit(self, class_, id, route):
        limit = self.routes[route]["limits"][class_] if route in self.routes else 1e9
        fits = self.inside[id % len(self.rows), route] < limit
        self._note("arrival" if fits else "drop", id, route)
        return fits

    def done(self, class_, id, route, failed):
        self._note("departure", id, route, failed)

    def poll(self):
        for replica, rows in enumerate(self.rows):
            if rows:
                self.batches.append(
                    batch_of(rows, replica=f"r{replica}", thresholds={"default": 1000})
                )
                for report in self.loop.feed(self.batches[-1]):
                    self.routes = report.decision.routes if report.decision else self.routes
                rows.clear()


@pytest.mark.parametrize("day", [HANG, HAMMER], ids=["hang", "hammer"])
def test_the_replicas_of_a_service_limit_the_sick_route_alone(day):
    answers = play(day, 1, fleet := Fleet(3))
    sick = [each for each in answers if each.page.group == day.sick[-1] and each.came < day.end]
    assert rejected(sick) > 0.5
    assert rejected(answers, day.sick[-1:]) < 0.02
    assert (fleet.loop.saving, [each.cause for each in fleet.loop.doubts]) == (None, ["routes"])


def test_a_whole_recording_in_one_batch_is_decided_as_it_went_by():
    play(HANG, 1, fleet := Fleet(1))
    reports = ControlLoop(Settings(drop_cost=1.5)).feed(concatenate(fleet.batches))
    cuts = [each.decision for each in reports if each.decision and each.decision.routes]
    assert {name for each in cuts for name in each.routes} == {"POST /pay"}
    assert HANG.begin < cuts[0].time < HANG.begin + 3


def test_the_trials_of_a_cut_route_are_commanded_but_fill_no_list():
    play(HANG, 1, fleet := Fleet(1))
    live = Live(Settings(drop_cost=1.5))
    live.feed(map(events_message, fleet.batches))
    assert [each["reason"] for each in live.commands].count(TRIAL) > 10
    decisions, actions = live.queues["q"].decisions, live.queues["q"].actions
    for reasons in [each["reason"] for each in decisions], [each.text for each in actions]:
        assert TRIAL not in reasons
        assert sum("POST /pay" in each for each in reasons) == 2  # It is cut, and it is opened.


def test_no_route_yields_to_one_that_hangs():
    day = replace(HANG, more={"export": 3, "pay": 3}, connections=500, over=HANG.end)
    play(day, 1, fleet := Fleet(1))
    loop, seen = ControlLoop(Settings(drop_cost=1.5)), set()
    for batch in fleet.batches:
        loop.feed(batch)
        seen.add(frozenset(each["why"] for each in loop.routes.advice.values()))
    assert {"its jobs hang"} in seen
    assert not any({"its jobs hang", "it yields to POST /pay"} <= each for each in seen)


@pytest.mark.parametrize(
    "settings", [{"fixed": True}, {"admission": "toll"}, {"max_loss": 0.1}], ids=str
)
def test_no_route_gets_a_limit_while_paused_or_under_another_rule(settings):
    assert rejected(play(HANG, 1, Fleet(1, **settings))) == 0


@pytest.mark.parametrize("patient", [False, True])
def test_a_patient_senders_routes_stay_under_the_class_limit(patient):
    loop = ControlLoop(Settings(drop_cost=1))
    loop.feed(batch_of([(n, "arrival", n, f"/{n}", False) for n in range(2)], patient=patient))
    assert loop.has_limits_by_route != patient


def test_a_page_that_does_not_exist_makes_no_second_line():
    loop = ControlLoop(Settings(drop_cost=1))
    for n, route in enumerate(["GET /", UNMATCHED, "GET /", "GET /more"]):
        assert (loop.has_limits_by_route, loop.saving) == (False, 0)
        loop.feed(batch_of([(n, "arrival", n, route, False), (n, "departure", n, route, False)]))
    assert (loop.has_limits_by_route, loop.saving) == (True, None)


def test_every_decision_repeats_the_routes_limits_and_shadow_mode_forgets_them():
    play(replace(HANG, over=HANG.end), 1, fleet := Fleet(1))
    assert list(fleet.loop.impose({"default": 50}, "a pin").routes) == ["POST /pay"]
    fleet.loop.reconfigure(Settings(drop_cost=1.5, shadow=True))
    assert fleet.loop.impose({"default": 50}, "its own limit").routes == {}


def test_limits_from_before_an_upgrade_are_lifted_and_the_totals_go_on():
    play(replace(HANG, over=HANG.end), 1, fleet := Fleet(1))
    loop = ControlLoop.resumed(fleet.loop.summary(), {})
    loop.routes.assume(fleet.routes)
    assert loop.routes.totals == fleet.loop.routes.totals
    reports = loop.feed(batch_of([(99.0, "arrival", 1, "POST /pay", False)]))
    assert reports[-1].decision.routes == {}
    assert reports[-1].decision.reason.startswith("POST /pay")


def test_the_figures_count_what_each_routes_clients_saw():
    day = replace(HANG, begin=0, end=20, over=40, pages=PAGES[-2:])
    answers = play(day, 1, fleet := Fleet(1))
    fleet.poll()
    found = {(name, *labels): value for name, labels, value in figures(fleet.loop, None, {})}
    seen = Counter((each.page.name, each.outcome) for each in answers)
    for page in day.pages:
        assert found["route_rejected_total", page.name] == seen[page.name, "rejected"]
        assert found["route_failed_total", page.name] == seen[page.name, "failed"]
    assert fleet.loop.routes.routes["POST /pay"].latency.usual == pytest.approx(0.18, rel=0.3)
    assert found["events_total", "default", "abandon"] == 0


def test_a_failure_costs_the_price_and_is_no_service_time():
    def watched(failed):
        loop, rows = ControlLoop(Settings(drop_cost=3, servers=1, window=10**6)), []
        for n in range(200):
            fails = failed and n % 2 == 1
            rows.append((n, "arrival", n, None, False))
            rows.append((n + (0.001 if fails else 0.5), "departure", n, None, fails))
        loop.feed(batch_of(rows))
        report = loop.flush()
        return report.cost[0] * report.window.duration, report.window.service_time, loop.saving

    assert watched(False) == pytest.approx((100, 0.5, 0), rel=0.01)
    assert watched(True) == (pytest.approx(50.1 + 300), pytest.approx(0.5, rel=0.01), None)


def test_random_paths_take_bounded_room_and_push_no_busy_route_out():
    rng, loop = random.Random(1), ControlLoop(Settings(drop_cost=1))
    for tick in range(300):
        rows = []
        for n in range(100 * tick, 100 * tick + 100):
            route = "GET /late" if tick > 100 and n % 10 == 0 else f"/{rng.random()}"
            rows += (
                (n / 1000, "arrival", n, route, False),
                ((n + 0.5) / 1000, "departure", n, route, False),
            )
        assert not any(each.decision and each.decision.routes for each in loop.feed(batch_of(rows)))
    totals = loop.routes.totals
    assert len(totals) <= MAX_ROUTES + 1
    assert totals["GET /late"][0] > 1980


def test_the_classes_limit_keeps_ahead_of_many_long_polls():
    day = Day(pages=(PAGES[0], PAGES[-1]._replace(rate=40, seconds=25)))
    play(day, 1, fleet := Fleet(1))
    loop, jobs = ControlLoop(Settings(drop_cost=1)), 0
    for batch in fleet.batches:
        jobs += batch.offered - (len(batch) - batch.offered)
        assert jobs < loop.thresholds.get("default", 100)
        loop.feed(replace(batch, thresholds=None))
    assert jobs > 500


@pytest.mark.parametrize("seed", range(3))
def test_a_process_that_stands_still_for_a_moment_gives_no_route_a_limit(seed):
    loop, rng, rows, time = ControlLoop(Settings(drop_cost=1)), random.Random(seed), [], 0.0
    for n in range(6000):
        time += rng.expovariate(400)
        route, seconds = rng.choice([("/quick", 0.02), ("/slow", 0.2), ("/slower", 0.5)])
        rows.append((time, "arrival", n, route, False))
        rows.append((time + seconds * rng.uniform(0.5, 1.5), "departure", n, route, False))
    stopped = [(at + 0.6 * (at > 10), *rest) for at, *rest in sorted(rows)]
    loop.feed(batch_of(stopped, thresholds={"default": 1000}))
    assert not loop.routes.has_limited


def test_a_full_tables_totals_go_on_whole_wherever_the_other_routes_stand():
    totals = {"*": (5000, 40, 3)} | {f"/{n}": (7, 0, 0) for n in range(MAX_ROUTES)}
    (table := RouteTable(Settings())).add_totals(totals)
    assert table.totals == totals
