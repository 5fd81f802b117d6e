"""What a message claims costs no memory or time that its events have not earned."""

import tracemalloc

import pytest

from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.service.live.checkpoint import pack
from tests.faults import Live
from tests.sites import Site
from tests.support import restarted


def peak_bytes(live, messages):
    Live(Settings()).feed(messages[:1])  # The first use loads code.
    tracemalloc.start()
    try:
        live.feed(messages)
        pack(live.queues["q"])
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def jobs(count, start=0, **more):
    events = {"time": [start + n / 10 for n in range(2 * count)]}
    return events | {"event": ["arrival", "departure"] * count} | more


@pytest.mark.parametrize("unit", ["jobs", "size"])
def test_a_claimed_backlog_takes_little_memory_and_is_shown_all_the_same(unit):
    live = Live(Settings(unit=unit))
    claims = [{"replica": f"r{n}", "content": {"default": 2_000_000}} for n in range(5)]
    first = [jobs(3, replica=f"r{n}", size=[1] * 6) for n in range(5)]
    assert peak_bytes(live, first + claims) < 20e6
    controller = live.queues["q"].controller
    assert controller.content == {"default": 10_000_000}
    assert any("far more jobs" in doubt.text for doubt in controller.doubts)


def test_claimed_servers_take_little_memory():
    messages = [jobs(300, replica=f"r{n}", servers=10**6) for n in range(5)]
    assert peak_bytes(Live(Settings()), messages) < 20e6


def test_a_newcomer_does_not_copy_a_long_line():
    live = Live(Settings(threshold=10**6))
    live.feed([{"replica": "old", "time": [0.0] * 200_000, "event": ["arrival"] * 200_000}])
    tracemalloc.start()
    live.feed([jobs(1, replica="new")])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (peak < 3e6, live.queues["q"].controller.content) == (True, {"default": 200_000})


def test_a_real_backlog_is_modelled_once_as_many_events_have_come():
    live, content = Live(Settings()), {"content": {"default": 10_000}, "servers": 1}
    live.feed([jobs(500, 100 * n, **content) for n in range(4)])
    assert all(each["damaged"] for each in live.gradients)
    live.feed([jobs(500, 100 * n, **content) for n in range(4, 9)])
    controller = live.queues["q"].controller
    assert not (live.gradients[-1]["damaged"] or any(controller.faults.values()))
    assert controller.content == {"default": 10_000}


def test_replicas_times_classes_are_bounded(monkeypatch):
    monkeypatch.setattr("queuetune.adapters.client.limits.REPLICA_CLASSES", 12)
    live, classes = Live(Settings()), {"content": dict.fromkeys("abcd", 1)}
    live.feed([{"replica": name} | classes for name in "wxyz"])
    live.feed([{"replica": "w", "content": {"e": 1}}])
    assert live.queues["q"].rejected == {"too_many_replicas": 1, "too_many_classes": 1}
    assert live.queues["q"].controller.replicas == 3


def test_no_message_visits_many_replicas_even_when_half_of_them_leave(monkeypatch):
    live, closed, most = Live(Settings()), [], 0
    close = Estimator.close_window
    monkeypatch.setattr(Estimator, "close_window", lambda self: closed.append(1) or close(self))
    rounds = [jobs(4, turn, replica=f"r{n}") for turn in range(5) for n in range(200)]
    farewells = [{"replica": f"r{n}", "last": True} for n in range(100)]
    for message in rounds + farewells + [jobs(4, 5, replica=f"r{n}") for n in range(100, 200)]:
        before = len(closed)
        live.feed([message])
        most = max(most, len(closed) - before)
    controller = live.queues["q"].controller
    assert (most, controller.replicas) == (32, 100)  # A farewell makes two batches.
    assert len(closed) < 1500
    assert controller.events["default"]["arrival"] == 4 * 1100
    assert restarted(controller).events == controller.events


@pytest.mark.parametrize("mode", [{}, {"admission": "toll"}], ids=str)
def test_a_queue_that_rejects_with_nothing_in_flight_gets_the_alarm_and_is_opened(
    monkeypatch, mode
):
    site, hints = Site(monkeypatch, drop_cost=0.8, **mode), {"cheap": 0.2, "costly": 1.8}
    site.run(40, 120, hints=hints).finish_probe(120, hints=hints).run(5, 0)
    assert (site.limit < 20, site.queue.controller.tolled) == (True, bool(mode))
    # 60 jobs that the line counts, and never reports.
    line, state = site.line, site.line.classes["a"]
    take = line.take
    monkeypatch.setattr(line, "take", lambda: take() | {"content": {"a": state.content - 60}})
    state.content, state.jobs, line._jobs = 60, 60, 60
    state.add_kind(None).jobs = 60
    line._work = state.weigh()
    assert 20 < site.run(10, 40, hints=hints).refused < 200
    assert (site.shown["level"], site.shown["tolled"]) == ("bad", False)
    assert "miscount" in [doubt["cause"] for doubt in site.shown["doubts"]]
    assert site.run(60, 40, hints=hints).refused == 0


def test_a_limit_of_zero_is_no_miscount(monkeypatch):
    site = Site(monkeypatch, threshold=0, min=0, max=0)
    monkeypatch.setattr(site._filter, "_low", 0)
    assert site.run(10, 40).refused > 300
    assert site.shown["alarm"] == []


def test_a_controller_without_a_simulation_is_restored_without_one():
    assert restarted(ControlLoop(Settings(), simulates=False)).saving is None
