"""A shop's bad and harmless days, under the README's gate, as its clients saw them."""

import logging
import statistics
from dataclasses import replace

import pytest

from tests import shops
from tests.shops import BAD_DAYS, HARMLESS_DAYS, PAGES, Day, Page, cost, gate, play, rejected

SEEDS = range(3)
HANG, HAMMER = BAD_DAYS["the payment API hangs"], BAD_DAYS["the export is hammered"]


def of(answers, group, since=0.0, until=1e9):
    return [each for each in answers if each.page.group == group and since <= each.came < until]


@pytest.mark.slow
@pytest.mark.parametrize("name", BAD_DAYS)
def test_a_bad_day_costs_little_more_than_semaphores_and_spares_the_bystanders(name):
    day, ratios, shares = BAD_DAYS[name], [], []
    for seed in SEEDS:
        answers = play(day, seed, gate(day))
        ratios.append(cost(day, answers) / cost(day, shops.best_semaphores(day, seed)))
        shares.append(rejected(answers, day.sick))
        assert rejected([each for each in answers if each.page.name == "GET /health"]) == 0
    assert statistics.geometric_mean(ratios) < 1.5
    # Where all routes surge, the payments cannot at once be told from the database's routes.
    assert statistics.mean(shares) < (0.02 if "pay" in day.more else 0.001)


@pytest.mark.parametrize("name", HARMLESS_DAYS)
def test_a_harmless_day_has_hardly_a_rejection(name):
    day = HARMLESS_DAYS[name]
    assert statistics.mean(rejected(play(day, seed, gate(day))) for seed in SEEDS) < 0.006


@pytest.mark.parametrize("fails_after", [8.0, 0.8])
@pytest.mark.parametrize("keys", [{}, {"drop_cost": {}}], ids=["a price", "no price"])
@pytest.mark.parametrize("pages", [PAGES, PAGES[-1:]], ids=["among others", "alone"])
def test_a_sick_route_gets_a_few_trials_and_opens_soon_after_its_repair(fails_after, keys, pages):
    day, made = replace(HANG, fails_after={"pay": fails_after}, pages=pages, over=70), []
    answers = play(day, 1, gate(day, made, **keys))
    assert 0.75 < rejected(of(answers, "pay", day.begin + 5, day.end)) < 1
    assert rejected(of(answers, "pay", day.end + 4)) < 0.02
    assert not any(each.outcome == "rejected" for each in answers if each.page.group != "pay")
    assert made[0].route_limits == {}


def test_a_gate_warns_once_with_the_route_and_the_cause(caplog):
    with caplog.at_level(logging.INFO, "queuetune"):
        play(HANG, 1, gate(HANG))
    (warning,) = [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]
    assert "POST /pay" in warning
    assert "its jobs hang" in warning
    assert "shop: POST /pay none -> 1: its jobs hang" in caplog.messages


@pytest.mark.parametrize("seed", SEEDS)
def test_a_heavy_route_yields_to_the_light_ones_that_it_delays(seed, caplog):
    with caplog.at_level(logging.INFO, "queuetune"):
        answers = play(HAMMER, seed, gate(HAMMER))
    light = of(answers, "shop", HAMMER.begin + 5, HAMMER.end)
    assert rejected(light) < 0.03
    assert rejected(of(answers, "shop")) < 0.05  # with the seconds in which the first line drains
    assert statistics.median(each.seconds for each in light) < HAMMER.price / 5
    assert 0.5 < rejected(of(answers, "export", until=HAMMER.end)) < 0.95
    assert any("GET /export" in each and "it yields to GET /" in each for each in caplog.messages)


def test_in_a_spike_the_heavier_routes_are_rejected_first():
    day = BAD_DAYS["a spike"]
    answers = [each for each in play(day, 1, gate(day)) if each.came < day.end]
    item, orders, export = (
        rejected([each for each in answers if each.page.name == name])
        for name in ("GET /item/{id}", "GET /orders", "GET /export")
    )
    assert 2 * item < min(orders, export)


def test_a_dear_class_goes_first_within_a_route():
    page = Page("GET /search", "shop", 20, 0.05, "database")
    pages = PAGES[0], page._replace(class_="gold"), page._replace(class_="free")
    day = Day(more={"shop": 5}, pages=pages)
    answers = play(day, 1, gate(day, drop_cost={"gold": 10, "*": 1}))
    gold, free = ([a for a in answers if a.page.class_ == name] for name in ("gold", "free"))
    assert rejected(gold) < 0.05
    assert rejected(free) > 0.4


def most_in_flight(answers):
    admitted = [each for each in answers if each.outcome != "rejected"]
    changes = sorted([(a.came, 1) for a in admitted] + [(a.came + a.seconds, -1) for a in admitted])
    jobs = most = 0
    for _, change in changes:
        jobs += change
        most = max(most, jobs)
    return most


def test_what_is_stated_for_a_class_holds_over_all_its_routes():
    assert most_in_flight(play(HANG, 1, gate(HANG, max=9))) == 9
    assert rejected(play(HANG, 1, gate(HANG, min=500))) == 0


def test_shadow_mode_rejects_nothing_and_logs_its_advice(caplog):
    with caplog.at_level(logging.INFO, "queuetune"):
        assert rejected(play(HANG, 1, gate(HANG, shadow=True))) == 0
    assert any("advice" in each and "POST /pay" in each for each in caplog.messages)


def test_a_route_that_has_become_slower_for_good_holds_no_other_down():
    day = Day(slower={"pay": 4}, more={"pay": 5, "export": 3}, connections=500, end=90, over=91)
    assert rejected([each for each in play(day, 1, gate(day)) if each.came > 55]) < 0.002


@pytest.mark.slow
def test_a_line_of_thousands_of_rare_routes_does_not_grow():
    rare = tuple(Page(f"/{n}", "shop", 0.02, 0.05, "database") for n in range(3000))
    day = Day(more={"shop": 4}, pages=(PAGES[1], *rare))
    answers = play(day, 1, gate(day))
    assert max(each.seconds for each in answers) < 3 * day.price
    assert rejected(answers, ["shop"]) == 0
