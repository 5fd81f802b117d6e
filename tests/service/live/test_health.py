"""The verdict and the figures beside it, against what the clients saw."""

import re
from dataclasses import replace

import numpy as np
import pytest

from queuetune.service.live.checkpoint import pack
from tests.faults import Live
from tests.shops import BAD_DAYS, HARMLESS_DAYS, PAGES, Day
from tests.sites import ShopSite, Site


def levels(site):
    return {each["level"] for each in site.verdicts}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rate", [0.5, 20, 40])
def test_an_ordinary_day_is_good_throughout(monkeypatch, rate, seed):
    site = Site(monkeypatch, seed=seed).run(120, rate)
    assert levels(site) == {"good"}


@pytest.mark.parametrize("settings", [{}, {"drop_cost": 30}, {"shadow": True}], ids=str)
def test_a_slow_dependency_that_rejects_nothing_is_not_healthy(monkeypatch, settings):
    site = Site(monkeypatch, 1000, 1000, min=1000, **settings).run(60, 20).run(20, 20, 1.5)
    assert "good" not in [each["level"] for each in site.verdicts[3:]]
    shown = site.run(12, 20, 1.5).shown
    assert site.refused == 0
    assert shown["level"] == ("warning" if "drop_cost" in settings else "bad")
    assert "on average, and usually" in shown["verdict"]
    assert (shown["span"], shown["rate"]) == pytest.approx((10.5, 20), rel=0.2)
    latest = site.latencies[-site.queue.timeline.present.traffic.finished :]
    assert shown["overall_latency"][50] == pytest.approx(np.median(latest), rel=0.1)
    assert shown["usual_latency"] == pytest.approx(0.05, rel=0.2)


def test_timeouts_are_bad_even_if_latency_was_always_so(monkeypatch):
    site = Site(monkeypatch, 1000, drop_cost=100).run(30, 20, 1.0, timeout=1.0)
    assert (site.shown["level"], site.refused) == ("bad", 0)
    assert site.shown["timed_out"] == pytest.approx(np.exp(-1), abs=0.1)
    late = sum(each > 1 for each in site.latencies)
    assert site.queue.events["a"]["abandon"] == pytest.approx(late, abs=3)


def test_jobs_that_time_out_still_show_the_capacity_so_the_line_is_cut(monkeypatch):
    site = Site(monkeypatch, drop_cost=1).run(30, 30).run(20, 200, timeout=0)
    assert (site.shown["servers"], site.shown["alarm"]) == (4, [])
    assert site.limit < 15


def test_a_missed_deadline_is_bad(monkeypatch):
    site = Site(monkeypatch, 1000, deadline=0.1).run(20, 50)
    assert "miss the deadline of 100 ms" in site.shown["verdict"]
    assert site.shown["level"] == "bad"


def test_an_app_that_finishes_nothing_is_bad_before_it_rejects(monkeypatch):
    site = Site(monkeypatch).run(30, 5).run(8, 5, 1e6)
    assert (site.refused, site.shown["level"]) == (0, "bad")
    assert "No request has finished for" in site.shown["verdict"]
    assert levels(site.run(100, 0)) == {"bad"}


def test_the_verdict_and_the_rate_follow_the_traffic_through_a_lull(monkeypatch):
    site = Site(monkeypatch, drop_cost=1).run(20, 200)
    assert "of requests are rejected" in site.shown["verdict"]
    shown = site.run(17, 0).shown
    assert (shown["verdict"], shown["rate"]) == ("Idle: no requests lately.", 0)
    assert site.run(40, 0).run(11, 40).shown["rate"] == pytest.approx(40, rel=0.3)


def test_after_a_restart_nothing_is_claimed_until_events_come(monkeypatch):
    site = Site(monkeypatch, drop_cost=1).run(20, 200)
    checkpoint, settings = pack(site.queue), site.live.registry.config.defaults
    site.run(60, 16)  # The service is away, and these events are lost.
    site.live = Live(settings)
    site.live.registry.resume("q", checkpoint, events_missed=True)
    assert site.shown["verdict"] == "No events have come since the service started."
    shown = site.run(6, 40).shown
    assert shown["rate"] == pytest.approx(40, rel=0.25)
    assert shown["mean_latency"] < 0.1
    assert "name their replica" not in str(shown["faults"])


def test_servers_that_were_never_all_busy_are_shown_as_a_guess(monkeypatch):
    site = Site(monkeypatch, 50, drop_cost=1).run(30, 20)
    assert site.shown["servers_certainty"] == "at_least"
    assert (site.run(20, 1300).shown["servers_certainty"]) != "at_least"


def test_a_hints_rejections_are_those_of_the_same_span(monkeypatch):
    hints = {"small": 0.2, "big": 3}
    site = Site(monkeypatch, drop_cost=1, admission="toll").run(30, 120, hints=hints)

    def rejected():
        return {each["hint"]: each["refused_lately"] for each in site.details["hints"]}

    assert rejected()["big"] > 0.3
    site.run(13, 5, hints=hints)
    assert rejected()["big"] < 0.05
    site.control(pin={"a": 5})
    assert not site.run(3, 120, hints=hints).shown["tolled"]
    assert "pinned limits decide" in site.details["toll"]


def test_a_hang_has_no_impossible_mean_no_prices_and_no_advice_to_pay_more(monkeypatch):
    site = Site(monkeypatch, drop_cost=1).run(20, 120).run(10, 40)
    assert site.details["prices"]
    site.servers = 1000
    for shown in site.run(60, 40, 200).verdicts[12:]:  # A few jobs still finish.
        assert shown["level"] == "bad"
        assert "drop cost" not in shown["verdict"]
        assert (shown["mean_latency"] or 0) <= 1.03 * max(site.latencies)
    assert site.details["prices"] == []


def test_without_ids_there_is_no_mean_while_the_line_stands(monkeypatch):
    site = Site(monkeypatch, fixed=True)

    def send(event, count):
        site.live.feed([{"time": [site.now] * count, "event": [event] * count, "class": "a"}])

    for second in range(30):
        send("arrival", 100 if second == 0 else int(second % 9 == 0))
        site.now += 1
        send("departure", int(second % 9 == 8))
    assert (site.shown["finished"], site.shown["mean_latency"]) == (3, None)


def test_a_queue_that_is_not_heard_is_not_green_and_has_no_present_figures(monkeypatch):
    site = Site(monkeypatch).run(20, 40)
    site.now += 8
    assert (site.shown["level"], site.shown["is_current"]) == ("warning", False)
    assert site.run(1, 40).shown["is_current"]
    site.live.feed([{"replica": "r", "last": True, "time": [], "event": []}])
    assert site.shown["verdict"].startswith("The app has stopped")


def shop(monkeypatch, day, **settings):
    day = replace(day, begin=15, end=35, over=55)
    return ShopSite(monkeypatch, drop_cost=day.price, **settings).play(day)


@pytest.mark.parametrize(
    ("day", "verdict"),
    [
        (BAD_DAYS["the payment API hangs"], r"POST /pay hangs: .* Check what it calls"),
        (BAD_DAYS["the export is hammered"], r"GET /export.* yields? to .* add capacity"),
        (BAD_DAYS["the database is slow"], r"GET /.* look for a slowdown"),
        (
            HARMLESS_DAYS["the payment API is slower"],
            r"POST /pay (is slower|waits in a line): it takes",
        ),
        (HARMLESS_DAYS["payments fail at once"], r"POST /pay fails: 100% .* log"),
        (Day(fails_after={page.group: 0.001 for page in PAGES}), r".* routes fail: 100%"),
    ],
    ids=["hang", "hammer", "slow database", "slow API", "one fails", "all fail"],
)
def test_the_verdict_names_the_route_with_advice_that_fits_and_then_clears(
    monkeypatch, day, verdict
):
    seen = shop(monkeypatch, day).seen
    during = [seen[second] for second in range(27, 35)]
    assert sum(bool(re.match(verdict, each["verdict"])) for each in during) >= 7
    assert "good" not in [each["level"] for each in during]
    assert not any("drop cost" in each["verdict"] for each in seen.values())
    assert {seen[second]["level"] for second in (*range(5, 15), 54, 55)} == {"good"}


def test_the_table_of_routes_has_what_the_clients_saw(monkeypatch):
    site = shop(monkeypatch, BAD_DAYS["the payment API hangs"])
    shown = site.seen[34]
    pay, *others = shown["routes"]
    met = [a.outcome for a in site.answers if a.page.group == "pay" and 24 < a.came < 34]
    assert (pay["route"], pay["text"], pay["level"]) == ("POST /pay", "hangs", "bad")
    assert pay["rate"] == pytest.approx(len(met) / 10, rel=0.1)
    assert pay["refused"] == pytest.approx(met.count("rejected") / len(met), abs=0.05)
    assert (pay["failed"], bool(pay["limits"])) == (1, True)
    assert [pay["latency"], pay["usual_latency"]] == pytest.approx([8, 0.18], rel=0.3)
    assert {(r["state"], r["refused"] or 0, r["failed"] or 0) for r in others} == {("fine", 0, 0)}
    assert (shown["servers"], shown["gradient"]) == (None, {})
    assert "POST /pay has just recovered" in site.seen[43]["verdict"]


def test_shadow_mode_names_a_hanging_route_and_the_limit_that_it_would_have(monkeypatch):
    pay = shop(monkeypatch, BAD_DAYS["the payment API hangs"], shadow=True).seen[22]["routes"][0]
    assert (pay["state"], pay["refused"], pay["limits"]) == ("hangs", 0, {})
    assert pay["advice"]


@pytest.mark.parametrize("seed", range(3))
def test_no_decision_gives_the_reason_for_the_opposite_change(monkeypatch, seed):
    site = Site(monkeypatch, seed=seed, drop_cost=1).run(3, 20).run(10, 160).run(5, 160, 0.02)
    for command in site.live.commands:
        if change := re.fullmatch(r"a (\d+) -> (\d+): (.*)", command["reason"]):
            old, new, why = change.groups()
            for_a_cut = re.match("more jobs come|a longer line|a limit one lower", why)
            for_a_rise = re.match("fewer would leave|jobs take their usual|a limit one higher", why)
            assert not (for_a_cut if int(new) > int(old) else for_a_rise), command["reason"]
