"""Routes and failures in the gate: what it reports, obeys and logs."""

import asyncio
import itertools
import logging
from contextlib import suppress
from types import SimpleNamespace

import pytest

from queuetune.adapters.client import Gate, Refused, WorkQueue
from queuetune.adapters.client.admission import rejection_log
from queuetune.adapters.client.admission.commands import MAX_LIMIT
from queuetune.adapters.client.local import local_estimator
from queuetune.adapters.client.transport.packets import split_events
from queuetune.adapters.protocol.messages import decode_events, encode

PAY = {"GET /pay": {"limits": {"default": 2}, "why": "its requests hang"}}
_versions = itertools.count()


@pytest.fixture
def clock():
    return SimpleNamespace(now=0.0)


@pytest.fixture
def gate(clock, request):
    with Gate("site", None, clock=lambda: clock.now, **getattr(request, "param", {})) as gate:
        yield gate


def command(gate, **fields):
    gate._control.obey(encode({"version": next(_versions), "thresholds": {}} | fields))


def admitted(gate, count, *args, **keywords):
    return sum(gate.admit(*args, **keywords) for _ in range(count))


def test_every_event_has_its_route_and_a_failure_is_on_the_departure(gate):
    command(gate, routes=PAY)
    assert admitted(gate, 3, route="GET /pay") == 2
    gate.done(route="GET /pay", failed=True)
    gate.abandon(route="GET /pay")
    with gate.job():
        pass
    message = gate._control.take()
    assert message["route"] == ["GET /pay"] * 5 + [None] * 2
    assert message["failed"] == [False] * 3 + [True] + [False] * 3
    parts = [decode_events(each).batch for each in split_events(encode(message), 350)]
    assert len(parts) > 1
    assert [route for each in parts if each.route for route in each.route.values() if route] == [
        "GET /pay"
    ] * 5
    assert sum(each.failed.sum() for each in parts if each.failed is not None) == 1
    with gate.job():
        assert gate._control.take().keys().isdisjoint({"route", "failed"})


@pytest.mark.parametrize(
    ("error", "failed"),
    [(KeyError, True), (Refused, False), (asyncio.CancelledError, False), (GeneratorExit, False)],
)
def test_which_errors_are_failures(gate, error, failed):
    async def work():
        raise error

    async def main():
        queue = WorkQueue(gate)
        with suppress(error), gate.job(route="r"):
            raise error
        with suppress(error):
            async with gate.job(route="r"):
                raise error
        with suppress(error):
            async with queue.turn(route="r"):
                raise error
        await asyncio.wait([task := queue.submit(work, route="r")])
        assert task.cancelled() or isinstance(task.exception(), error)

    asyncio.run(main())
    message = gate._control.take()
    assert (message["event"], message["route"]) == (["arrival", "departure"] * 4, ["r"] * 8)
    assert message.get("failed") == ([False, True] * 4 if failed else None)


@pytest.mark.parametrize("route", [7, b"/", [], "a\n", "x" * 257])
def test_a_bad_route_is_an_error_and_counts_nothing(gate, route):
    gate.admit()
    for call in (gate.job, gate.admit, gate.done, gate.abandon):
        with pytest.raises((TypeError, ValueError), match="a route "):
            call(route=route)
    assert gate._control.take()["event"] == ["arrival"]


def test_a_job_must_leave_on_its_own_route(gate):
    gate.admit(route="a")
    with pytest.raises(ValueError, match="no job with the route None"):
        gate.done()
    gate.done(route="a")
    assert (gate.content, gate._line.classes["default"].route_jobs) == ({"default": 0}, {})


def test_a_limit_counts_one_class_on_one_route_and_the_jobs_already_inside(gate):
    gate.admit(route="GET /pay")
    command(gate, thresholds={"default": 9}, routes=PAY | {"": {"limits": {"b": 1}}})
    assert gate.route_limits == {"GET /pay": {"default": 2}, "": {"b": 1}}
    assert admitted(gate, 20, route="GET /pay") == 1
    assert admitted(gate, 20, "b", route="GET /pay") == 20
    assert admitted(gate, 20, "b") == 1
    assert admitted(gate, 20, route="GET /") == 7
    gate.done(route="GET /")
    assert not gate.admit(route="GET /pay")
    gate.done(route="GET /pay")
    assert gate.admit(route="GET /pay")


@pytest.mark.parametrize(
    "fields", [{}, {"restore": True, "routes": PAY}, {"admit_all": True, "routes": PAY}]
)
def test_a_command_lifts_the_limits_that_it_does_not_repeat(gate, fields):
    command(gate, routes=PAY)
    command(gate, **fields)
    assert (admitted(gate, 9, route="GET /pay"), gate.route_limits) == (9, {})


@pytest.mark.parametrize("routes", [[], {"a": 2}, {"a": {"limits": {"default": -1}}}])
def test_a_command_with_bad_routes_is_ignored(gate, routes, caplog):
    command(gate, routes=PAY)
    command(gate, routes=routes)
    assert list(gate.route_limits) == ["GET /pay"]
    assert "ignored a bad command" in caplog.text


@pytest.mark.parametrize(
    ("own", "told", "count"), [(1, {}, 0), (5, {}, 5), (1, {"*": 6}, 6), (5, {"default": 3}, 5)]
)
def test_a_stated_min_stands_above_a_routes_limit(own, told, count):
    with Gate("site", None, min=own, clock=lambda: 0.0) as gate:
        command(gate, routes={"r": {"limits": {"default": 0}}}, min=told)
        assert admitted(gate, 20, route="r") == count


def test_light_tenants_have_spare_places_beyond_a_routes_limit(gate):
    command(gate, routes=PAY)
    assert admitted(gate, 90, route="GET /pay", tenant="noisy") == 2
    assert sum(gate.admit(route="GET /pay", tenant=n) for n in range(30)) == 16


def test_restore_brings_back_no_limit_that_nobody_stated(alone):
    with Gate("site", None, clock=lambda: 0.0) as gate:
        for each in (gate, alone):
            command(each, thresholds={"default": 9})
            command(each, thresholds={"default": 100}, restore=True)
        assert (gate.thresholds, alone.thresholds) == ({"default": MAX_LIMIT}, {"default": 3})
        command(gate, thresholds={"a": 9})
        gate._control._note_settings({})
        assert gate.thresholds == {"default": 100, "a": 9}


@pytest.mark.parametrize("gate", [{"min": 3}], indirect=True, ids=str)
def test_taking_over_lifts_the_services_limits_and_handing_back_applies_them(gate, monkeypatch):
    decision = local_estimator.load().Decision(
        0.0, 0, {}, "a test", routes={"own": {"limits": {"default": 0}, "why": ""}}
    )
    command(gate, routes=PAY)
    gate.admit()
    gate.poll()
    assert gate.route_limits == {}
    tuner = gate._control._tuning._tuning._tuner
    monkeypatch.setattr(tuner, "feed", lambda _: [tuner._command(decision)])
    gate.admit()
    gate.poll()
    assert (list(gate.route_limits), admitted(gate, 9, route="own")) == (["own"], 1)
    monkeypatch.setattr(gate._control._tuning, "_wanted", lambda: None)
    gate.poll()
    assert list(gate.route_limits) == ["GET /pay"]


def test_it_warns_once_until_a_route_has_been_quiet(gate, clock, caplog):
    command(gate, thresholds={"default": 3}, routes=PAY)
    for clock.now in (0.0, 50.0, 100.0, 200.0):
        admitted(gate, 9, route="GET /pay")
    admitted(gate, 9, route="GET /")
    assert [(each.levelname, each.message) for each in caplog.records] == [
        ("WARNING", "site: rejecting GET /pay: its requests hang"),
        ("WARNING", "site: rejecting GET /pay: its requests hang"),
        ("WARNING", "site: rejecting GET /: the limit of 3 for class 'default' is reached"),
    ]


def test_the_warnings_are_few_among_thousands_of_routes_and_hold_no_lock(gate, caplog):
    command(gate, thresholds={"default": 1})
    locked, log = [], logging.getLogger("queuetune")
    log.addFilter(look := lambda _: locked.append(gate._line.is_interrupted()) or True)
    try:
        assert sum(gate.admit(route=f"/{n}") for n in range(5000)) == 1
    finally:
        log.removeFilter(look)
    assert locked == [False] * (rejection_log.MAX_WARNINGS + 1)
    assert "too many to name" in caplog.messages[-1]
