"""The way back, and the way in again: shadow mode, admit all, and what must not be forgotten."""

import numpy as np
import pytest

from queuetune.adapters.client.admission.commands import MAX_LIMIT
from queuetune.adapters.client.errors import InputError
from queuetune.estimator import Decision, Settings
from queuetune.service.config import Config
from queuetune.service.live.overrides import Overrides
from queuetune.service.storage.store import Store
from tests.faults import Live
from tests.sites import Site

HINTS = {"small": 0.2, "big": 1.8}


def overloaded(monkeypatch, **settings):
    site = Site(monkeypatch, threshold=70, drop_cost=1, **settings)
    return site.run(20, 120, hints=HINTS).finish_probe(120, hints=HINTS)


def reload(site, **settings):
    site.live.registry.reconfigure(Config(defaults=Settings(**settings)))
    site.run(0.1, 0)


@pytest.mark.parametrize("admission", ["threshold", "toll"])
@pytest.mark.parametrize("how", ["control", "config", "restart"])
def test_shadow_mode_gives_the_queue_its_own_limit_back(monkeypatch, how, admission):
    site = overloaded(monkeypatch, admission=admission)
    assert site.limit < 30
    assert bool(site.line.classes["a"].class_rules) == (admission == "toll")
    if how == "control":
        site.control(shadow=True)
        assert site.live.commands[-1]["thresholds"] == {"a": 70}  # for a queue that knows no more
    elif how == "config":
        reload(site, drop_cost=1, admission=admission, shadow=True)
    else:
        site.live = Live(Settings(shadow=True))
        site.run(2, 120)
    assert (site.limit, site.line.classes["a"].class_rules) == (70, None)
    commands = len(site.live.commands)
    assert len(site.run(10, 120).live.commands) == commands


def test_shadow_mode_from_the_start_sends_nothing(monkeypatch):
    site = overloaded(monkeypatch, shadow=True)
    site.control(shadow=True)
    assert site.live.commands == []


def test_leaving_shadow_mode_sends_its_advice_at_once(monkeypatch):
    site = overloaded(monkeypatch, shadow=True)
    advice = site.details["thresholds"]["a"]
    site.control(shadow=False)
    assert site.limit == advice < 15
    site.run(10, 120)
    assert max(each["thresholds"]["a"] for each in site.live.commands) < 25
    site.control(shadow=True)
    assert site.live.commands[-1]["thresholds"] == {"a": 70}


def test_the_operator_can_take_back_a_command_from_before_a_restart():
    live = Live(Settings(threshold=30, fixed=True))
    live.intake.on_command("q", b'{"version": 1, "thresholds": {"a": 2}}')
    live.feed([{"time": 1, "event": "arrival", "class": "a", "thresholds": {"a": 2}}])
    live.registry.override("q", Overrides(shadow=True))
    assert [(each["restore"], each["thresholds"]) for each in live.commands] == [(True, {"a": 30})]


def test_a_paused_queue_gets_the_advice_only_when_it_is_resumed(monkeypatch):
    site = overloaded(monkeypatch, shadow=True)
    site.control(shadow=False, paused=True)
    assert site.run(2, 120).limit == 70
    site.control(paused=False)
    assert site.limit < 15


@pytest.mark.parametrize("shadow", [False, True])
@pytest.mark.parametrize(
    "change", [{"drop_cost": 1.1}, {"fixed": True}, {"lateness": 2}, {"max": 50}], ids=str
)
def test_no_change_of_the_config_or_the_mode_loses_the_advice(monkeypatch, change, shadow):
    site = overloaded(monkeypatch, shadow=shadow, no_probes=True)
    advice = site.details["thresholds"]
    for is_shadow in (shadow, not shadow):
        settings = Settings(**{"drop_cost": 1, "shadow": is_shadow} | change)
        site.live.registry.reconfigure(Config(defaults=settings))
        assert site.details["thresholds"] == advice != {"a": 70}


@pytest.mark.parametrize("mode", [{}, {"fixed": True}, {"admission": "toll"}], ids=str)
def test_admit_all_stops_every_rejection_at_once_and_loses_nothing(monkeypatch, mode):
    site = overloaded(monkeypatch, high=80)
    reload(site, drop_cost=1, **mode)
    site.control(pin={"a": 9})
    site.control(admit_all=True)
    assert site.run(5, 120, hints=HINTS).refused == 0
    assert site.line.offer("a new class", 1, None, None, False) is None
    assert site.line.classes["a new class"].threshold == MAX_LIMIT
    shown = site.shown
    assert (shown["admit_all"], shown["shadow"], shown["level"]) == (True, False, "bad")
    assert shown["verdict"].startswith("Admit all is on")
    assert site.details["forecast"]["real"]["refused"] == 0
    with pytest.raises(InputError, match="while admit all is on"):
        site.control(pin={"a": 3})
    site.run(2, 0).control(admit_all=False)
    assert (site.limit, site.line.classes["a new class"].threshold <= 80) == (9, True)
    site.control(pin={"a": None})
    assert site.run(5, 0).run(10, 120, hints=HINTS).refused > 100
    assert np.median(site.latencies) < 0.25


def test_after_admit_all_shadow_mode_is_as_before(monkeypatch):
    site = overloaded(monkeypatch, shadow=True)
    site.control(admit_all=True)
    site.run(2, 10).control(admit_all=None)
    assert (site.limit, site.live.commands[-1]["thresholds"]) == (70, {"a": 70})
    assert site.details["thresholds"]["a"] < 20


@pytest.mark.parametrize("kept_by", ["state", "broker", "gate"])
def test_admit_all_outlives_a_restart(monkeypatch, tmp_path, kept_by):
    site, settings = Site(monkeypatch, threshold=70), Settings(drop_cost=1)
    site.live = Live(settings, store := Store(tmp_path))
    site.run(20, 120).control(admit_all=True)
    retained = site.queue.command.encode()
    store.close()
    site.live = Live(settings, store := Store(tmp_path if kept_by == "state" else None))
    if kept_by == "broker":
        site.live.intake.on_command("q", retained)
    assert (site.run(10, 120).refused, site.shown["admit_all"]) == (0, True)
    site.control(admit_all=False)
    assert site.run(15, 120).limit < 30
    store.close()


@pytest.mark.parametrize("seed", range(3))
def test_the_forecast_is_what_clients_see_under_the_advice(monkeypatch, seed):
    def run(**mode):
        site = Site(monkeypatch, threshold=70, seed=seed, drop_cost=1, **mode).run(90, 100)
        rejected = site.refused / (site.refused + len(site.latencies))
        return site, [rejected, np.median(site.latencies)], np.quantile(site.latencies, 0.99)

    shadow, *real = run(shadow=True)
    forecast = shadow.details["forecast"]
    for told, (truth, p99) in ((forecast["real"], real), (forecast["advised"], run()[1:])):
        assert [told["refused"], told["median"]] == pytest.approx(truth, rel=0.25)
        assert told["p99"] == pytest.approx(p99, rel=0.35)
    assert forecast["advised"]["median"] < forecast["real"]["median"] / 4


def test_the_prices_table_has_what_clients_see_at_those_prices(monkeypatch):
    rows = Site(monkeypatch, drop_cost=1).run(100, 76).details["prices"]
    assert [row["drop_cost"]["a"] for row in rows] == pytest.approx([0.1, 0.3, 1, 3, 10])
    assert [row["refused"] for row in rows] == sorted((r["refused"] for r in rows), reverse=True)
    for row in rows[1], rows[3]:
        site = Site(monkeypatch, drop_cost=row["drop_cost"]).run(30, 76).run(100, 76)
        assert row["refused"] == pytest.approx(site.refused / 7600, abs=0.04)
        assert row["median"] == pytest.approx(np.median(site.latencies), rel=0.35)


def test_route_limits_are_commanded_outlast_a_pin_and_end_in_shadow_mode():
    live = Live(Settings(min={"b": 5}))
    live.feed([{"time": 1, "event": "arrival", "class": "a"}])
    routes = {"GET /pay": {"limits": {"a": 2}, "why": "its requests hang"}}
    live.queues["q"].controller.routes.assume(routes)
    decision = Decision(1.0, 1, {"a": 9}, "a test", routes=routes)
    live.registry.publisher.save_and_command(live.queues["q"], [decision], 1.0)
    live.registry.override("q", Overrides(pin={"a": 7}))
    live.registry.override("q", Overrides(shadow=True))
    assert [(each.get("routes"), each.get("min")) for each in live.commands] == [
        (routes, {"b": 5}),
        (routes, {"b": 5, "a": 7}),
        (None, None),
    ]


@pytest.mark.parametrize("is_ended", [True, False])
def test_a_forgotten_queue_returns_as_the_switch_for_all_stands_then(monkeypatch, is_ended):
    site = Site(monkeypatch, drop_cost=1).run(20, 120)
    registry = site.live.registry
    registry.admit_all(True)
    site.run(2, 0).now += registry.config.service.forget_after + 1
    registry.check_silence()
    assert not registry.queues
    registry.admit_all(not is_ended)
    site.run(3, 20).run(10, 120)
    assert (site.shown["admit_all"], site.limit < 30) == (not is_ended, is_ended)
