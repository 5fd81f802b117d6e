"""What production does to a stream, through the live queues as they are served."""

import itertools
import math
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from queuetune.adapters.protocol.messages import encode
from queuetune.adapters.protocol.recording import Recorder
from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core import state
from queuetune.service.logs import configure_logs
from tests.faults import Live, cost_over_a_bad_line
from tests.reference import bursty
from tests.support import batch_of, message_of

EVENTS = batch_of(bursty(1, 1500, [0.6, 0.5]), [3, 4])
EVENTS = replace(EVENTS, time=EVENTS.time / 100)
SETTINGS = Settings(drop_cost=0.5, window=100, command_interval=0)
CHANGE = np.array([1, 0, -1])[EVENTS.event]


@pytest.fixture(autouse=True)
def logs():
    configure_logs("warning")
    with capture_logs() as logs:
        yield logs


def messages(size=50):
    for start in range(0, len(EVENTS), size):
        held = np.bincount(EVENTS.class_index[: start + size], CHANGE[: start + size], 2)
        content = dict(zip("ab", held.tolist(), strict=True))
        yield message_of(EVENTS[start : start + size], source="s", seq=start, content=content)


def run(stream, settings=SETTINGS):
    live = Live(settings)
    for message in stream:
        live.intake.on_events("q", encode(message), now=0.0)
    live.intake.tick(math.inf)
    assert not live.intake.rejected
    controller = live.queues["q"].controller
    return live, controller, {kind: count for kind, count in controller.faults.items() if count}


def gradients(live):
    return [each["gradient"] for each in live.gradients]


CLEAN = gradients(run(messages())[0])


@given(st.randoms(use_true_random=False))
def test_duplicates_overlaps_and_swaps_change_nothing(random):
    first, *rest = messages()
    stream = [*rest, *random.sample(rest, 10), *random.sample(list(messages(70))[1:], 5)]
    stream.sort(key=lambda message: message["seq"] + random.uniform(0, 150))
    live, _, faults = run([first, *stream])
    assert (gradients(live), faults) == (CLEAN, {})


@pytest.mark.parametrize("numbered", [True, False])
def test_several_sources_are_merged_by_time(numbered):
    streams = []
    for name, mine, size in (("in", EVENTS.event < 2, 40), ("out", EVENTS.event == 2, 7)):
        events = EVENTS.take(mine)
        for start in range(0, len(events), size):
            seq = start if numbered else None
            streams.append(message_of(events[start : start + size], source=name, seq=seq))
    streams.sort(key=lambda message: message["time"][-1])
    # It waits only for sources that it has heard of, so the first events must not be hurried.
    hello = [{"source": name, "seq": 0 if numbered else None} for name in ("in", "out")]
    live, _, faults = run([*hello, *streams])
    assert (gradients(live), faults) == (CLEAN, {})


def test_single_events_within_a_stated_lateness_are_sorted():
    late = np.argsort(EVENTS.time + np.random.default_rng(1).uniform(0, 0.1, len(EVENTS)))
    stream = [message_of(EVENTS[n : n + 1]) for n in late]
    live, _, faults = run(stream, SETTINGS.model_copy(update={"lateness": 0.1}))
    assert (gradients(live), faults) == (CLEAN, {})


def shifted(stream, seconds, key="time"):
    return [m | {key: (np.array(m[key]) + seconds).tolist()} for m in stream]


STREAM = list(messages())
BUSY = next(n for n in range(30, 60) if min(STREAM[n - 1]["content"].values()) > 0)
HEAD, TAIL = STREAM[:BUSY], STREAM[BUSY:]
GHOST = {"time": HEAD[-1]["time"][-1], "event": "departure", "class": "ghost", "source": "s"}
DISTURBED = {
    "gap": HEAD + TAIL[3:],
    "gap, without content": [m | {"content": None} for m in HEAD + TAIL[3:]],
    "gap, with content that leaves out the empty": [
        m | {"content": {name: jobs for name, jobs in m["content"].items() if jobs}}
        for m in HEAD + TAIL[3:]
    ],
    "source_restart": HEAD + shifted(TAIL[3:], -TAIL[3]["seq"], "seq"),
    "clock_step back": HEAD + shifted(TAIL, -3600),
    "clock_step forward": HEAD + shifted(TAIL, 3600),
    "clock_step of one batch far into the future": HEAD + shifted(TAIL[:1], 1e12) + TAIL[1:],
    "departure_from_empty": [*HEAD, GHOST, *TAIL],
}


@pytest.mark.parametrize("name", DISTURBED)
def test_a_fault_damages_its_window_is_told_and_heals(name, logs):
    live, controller, faults = run(DISTURBED[name])
    kind = name.replace(",", "").split()[0]
    assert 1 <= faults[kind] <= 2
    assert len([line for line in logs if kind in line.get("kinds", ())]) == faults[kind]
    damaged = {each["time"] for each in live.gradients if each["damaged"]}
    assert 1 <= len(damaged) <= 3
    assert damaged.isdisjoint(command["time"] for command in live.commands)
    assert not any(controller.content.values())
    assert max(each["duration"] for each in live.gradients) < 3


def test_silence_is_flagged_once_and_closes_no_window(logs):
    live = Live(Settings(window="1s"))
    live.intake.on_events("q", encode(STREAM[0]))
    live.queues["q"].heard_at -= 31
    for _ in range(2):
        live.intake.tick(time.time() + 1000)
        live.registry.check_silence()
    assert (live.queues["q"].silent, live.gradients) == (True, [])
    assert [line["event"] for line in logs] == ["silent feed, limits held"]


def test_rubbish_and_floods_elsewhere_change_no_decision():
    live = Live(SETTINGS)
    noise = itertools.cycle([b"{", encode(STREAM[3]), encode({"time": 1e14, "event": "abandon"})])
    for message in STREAM:
        live.intake.on_events("q", encode(message))
        for _ in range(5):
            live.intake.on_events("noisy", next(noise))
    assert [each["gradient"] for each in live.gradients if each["queue"] == "q"] == CLEAN


def test_arrivals_that_never_leave_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(state, "MAX_JOBS", 1024)
    controller = ControlLoop(Settings())
    controller.feed(replace(EVENTS, event=EVENTS.event * 0))
    assert sum(controller.content.values()) <= 1025
    assert controller.faults["content_mismatch"] > 0


def test_a_bad_line_costs_little():
    assert cost_over_a_bad_line(1, 0.01, 25) < 1.03 * cost_over_a_bad_line(1, 0, 25)


def test_a_recording_replays_to_the_same_gradients_and_rotates(cli, tmp_path):
    for size, files in ((10**6, 1), (200_000, 6), (20_000, 10)):
        folder = tmp_path / str(size)
        recorder = Recorder(folder, size * 10 if files == 1 else size)
        live = Live(SETTINGS, recorder=recorder)
        for message in STREAM[5:20] + STREAM[23:]:
            live.intake.on_events("..", encode(message))
            recorder.flush()
        assert files / 2 <= len(list(folder.iterdir())) <= files + (files == 6)
        assert cli.json("replay", max(folder.iterdir()))["faults"]["departure_from_empty"] == 0
        if files < 10:
            last = live.queues[".."].controller.flush()
            served = sum(
                each["gradient"]["cost"]["a"] * each["duration"] for each in live.gradients
            )
            served += last.gradient[last.window.classes.index("a")] * last.window.duration
            result = cli.json("replay", folder, "--drop-cost", 0.5, "--window", 100)
            assert result["gradient"]["cost"]["a"] * result["duration"] == pytest.approx(served)


def of_replica(name, number, **more):
    time = [number + 0.1, number + 0.2]
    said = {"source": name, "replica": name, "seq": 2 * number, "content": {"a": 1}}
    return encode({"time": time, "event": ["arrival", "departure"], "class": "a", **said, **more})


def test_a_replica_goes_when_it_is_silent_while_others_are_heard():
    live, seen = Live(), {}
    for now in [*range(30), *range(100, 130)]:  # In between we are away.
        for name in "xy" if now < 25 or 103 < now < 110 else "x":
            live.intake.on_events("q", of_replica(name, now), now=float(now))
        seen[now] = live.queues["q"].controller.replicas
    assert [now for now, count in seen.items() if count == 1] == [126, 127, 128, 129]
    assert live.queues["q"].controller.content == {"a": 1}


def test_replicas_beyond_the_limit_are_refused_and_the_others_go_on(monkeypatch):
    monkeypatch.setattr("queuetune.adapters.client.limits.REPLICAS", 2)
    live = Live()
    for name, number in ("x", 0), ("y", 0), ("z", 0), ("x", 1):
        live.intake.on_events("q", of_replica(name, number), now=0.0)
    assert live.intake.rejected == {("q", "too_many_replicas"): 1}
    assert live.queues["q"].controller.events["a"]["arrival"] == 3


def test_a_recording_of_replicas_is_replayed_as_replicas(tmp_path, cli):
    live = Live(recorder=Recorder(tmp_path, 10**8))
    for number, message in enumerate(STREAM):
        for name in "xyz" if number < 20 else "xy":
            live.feed([message | {"replica": name, "last": name == "z" and number == 19}])
    live.keeper.finish(live.registry)
    controller, result = live.queues["q"].controller, cli.json("replay", tmp_path, "--fixed")
    assert not any(result["faults"].values())
    assert (controller.replicas, result["servers"]) == (2, controller.findings.servers)
    report = tmp_path / "report.html"
    assert "the busiest of 3 replicas" in cli.text("advise", tmp_path, "--report", report)
