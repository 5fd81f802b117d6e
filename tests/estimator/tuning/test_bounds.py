"""Each safeguard as a function, and the order among them."""

import math
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from queuetune.estimator.core.capacity import Capacity
from queuetune.estimator.core.window import Present
from queuetune.estimator.tuning.safeguards import bounds
from queuetune.estimator.tuning.safeguards.bounds import Bound, Range, resolve
from queuetune.estimator.tuning.safeguards.situation import Situation
from tests.plants import Plant, Run, traffic
from tests.reference import mmck

KNOWN = Capacity(service_time=0.1, usual_service_time=0.1).with_servers(8, "ids")
UNKNOWN = Capacity(4096, 512, service_time=0.1)


def situation(model=KNOWN, limit=100, jobs=100, **more):
    alone = {"in_flight": jobs, "peak": jobs, "total_in_flight": jobs, "total_peak": jobs}
    return Situation(model, limit, **alone | {"classes": 1, "price": 1.0} | more)


def test_an_earlier_bound_wins_and_gives_its_reason():
    floor, ceiling = Bound("floor", low=40), Bound("ceiling", high=10)
    assert resolve(Range(1, 99), [floor, None, ceiling])[:4] == (40, 40, "floor", "ceiling")
    assert resolve(Range(1, 99), [ceiling, floor])[:2] == (10, 10)
    assert resolve(Range(1, 20), [floor])[:2] == (20, 20)


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(0, 100), st.booleans()), max_size=6))
def test_each_bound_only_narrows_what_was_left(rows):
    found, wider = [Bound(str(n), *row) for n, row in enumerate(rows)], Range(5, 60)
    for count in range(len(found) + 1):
        allowed = resolve(Range(5, 60), found[:count])
        assert wider.low <= allowed.low <= allowed.high <= wider.high
        wider = allowed


@pytest.mark.parametrize("price", [0.001, 1.0, math.inf])
def test_the_floor_fills_known_servers_at_any_price(price):
    rejecting = situation(limit=3, jobs=3, others=0.0, rejecting_classes=1, price=price)
    assert bounds.idle_servers(rejecting).low == 8


def test_a_class_may_be_kept_low_while_others_keep_the_servers_busy():
    def floor(others):
        now = situation(limit=1, jobs=1, others=others, rejecting_classes=1)
        return bounds.idle_servers(now._replace(classes=2, total_in_flight=others + 1)).low

    assert (floor(20) <= 1, floor(3)) == (True, 5)


def test_without_a_knee_the_floor_raises_only_a_limit_that_is_near_and_nothing_is_cut():
    calm, full = situation(UNKNOWN, jobs=30), situation(UNKNOWN, others=0.0, rejecting_classes=1)
    assert (bounds.idle_servers(calm).low, bounds.idle_servers(full).low) == (100, 151)
    assert bounds.costly_wait(full) is bounds.missed_deadline(full, 0.2) is None


def test_without_a_knee_no_limit_is_lowered_because_service_costs_more_than_the_price():
    assert bounds.idle_servers(situation(UNKNOWN, jobs=20, price=0.05)).low == 100


def test_a_rough_number_of_servers_gets_a_spare_place():
    assert bounds.idle_servers(situation(KNOWN._replace(is_sure=False))).low == 9


def test_a_costly_line_is_cut_with_no_rejection_but_a_quiet_queue_is_left_alone():
    assert bounds.costly_wait(situation(jobs=40)).high == 8 + 80 * 0.4
    assert bounds.costly_wait(situation(jobs=12)).high == 100


@pytest.mark.parametrize("waste", [0.0, 0.02, 0.1])
def test_the_line_for_a_wait_is_the_one_that_has_that_wait_on_a_shared_machine(waste):
    machine = Plant({0: 8}, "none", waste)
    outcome = Run(machine, {"a": 30}, {"a": 1.0}).play(traffic(1, 30_000, 400, 0.1))
    contention = math.log(1 + waste * (30 - 8), 30 / 8)  # The two curves meet at 30 jobs.
    wait = statistics.mean(outcome.latencies) - 0.1
    assert 8 + KNOWN._replace(contention=contention).line_for(wait) == pytest.approx(30, rel=0.05)


def test_contention_shortens_every_line_that_a_bound_allows_for_a_wait():
    def limits(contention):
        now = situation(KNOWN._replace(contention=contention), price=5.0)
        return bounds.costly_wait(now).high, bounds.missed_deadline(now, 1.0).high

    assert all(short < 0.6 * long for short, long in zip(limits(0.5), limits(0.0), strict=True))


def test_a_limit_may_not_rise_beyond_a_costly_line_while_the_queue_is_quiet():
    assert bounds.costly_wait(situation(limit=20, jobs=12)).high == 8 + 80 * 0.4


@pytest.mark.parametrize("load", [1.15, 1.5, 3.0])
@pytest.mark.parametrize(("servers", "price"), [(1, 20), (1, 200), (8, 20)])
def test_the_line_in_an_overload_is_near_the_best_of_the_formulas(
    servers, price, load, monkeypatch
):
    monkeypatch.setattr(bounds, "OVERLOAD_LINE_FACTOR", 1.0)  # These arrivals have no bursts.
    model = Capacity(service_time=1.0).with_servers(servers, "ids")
    now = situation(model, price=price, load=load, saturated_for=price, is_growing=True)
    costs = {limit: mmck(load, servers, limit) @ [1, price] for limit in range(servers, 80)}
    assert costs[round(bounds.overload(now).high)] < 1.05 * min(costs.values())
    assert bounds.overload(now._replace(saturated_for=price / 10)) is None
    assert bounds.overload(now._replace(load=1.0), was_overloaded=True) is None


def test_jobs_that_take_their_usual_time_get_their_places_whatever_the_model_believes():
    def floor(stretch, model=KNOWN):
        now = situation(model, others=0.0, rejecting_classes=1, present=Present(100, stretch))
        return bounds.usual_latency(now)

    assert floor(1.0).low > floor(1.2).low > 100
    assert floor(1.5) is None
    assert floor(1.0, KNOWN._replace(origin="stated")) is None


def test_usual_latency_raises_no_limit_that_rejects_nothing():
    assert bounds.usual_latency(situation(jobs=90, present=Present(90, 1.0))).low == 100


@pytest.mark.parametrize("model", [Capacity(), UNKNOWN], ids=["no job has left", "some have"])
def test_a_limit_leaps_ahead_of_a_load_only_once_the_jobs_in_flight_are_near_it(model):
    """10,000 jobs a second need 1,000 places if each takes 0.1 s."""
    model = model._replace(usual_service_time=model.service_time)
    far, near = (bounds.ahead_of_load(situation(model, jobs=n, rate=10_000)) for n in (20, 60))
    assert far.low == 100
    assert 1000 < near.low < 2000


def test_a_job_queue_with_no_worker_has_no_limit():
    assert bounds.no_servers(situation(awaits_workers=True)).low > 10**6
    assert bounds.no_servers(situation()) is None


def test_an_unreached_limit_is_cut_only_if_the_servers_are_sure():
    assert bounds.unreached_limit(situation(jobs=20)._replace(in_flight=3)).high == 20
    assert bounds.unreached_limit(situation(KNOWN._replace(is_sure=False), jobs=20)) is None
