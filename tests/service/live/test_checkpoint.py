"""What a checkpoint brings back, in today's format and in every released one."""

import json
import math
import re
import sqlite3
import zlib
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from queuetune.estimator import Settings
from queuetune.estimator.ipa.learner import Learner
from queuetune.estimator.snapshot import decode
from queuetune.service.live.checkpoint import BadCheckpoint, pack, unpack
from queuetune.service.live.migrations import FORMAT_VERSION
from queuetune.service.live.overrides import Overrides
from queuetune.service.storage.store import FILE_NAME, Store
from tests.faults import Live
from tests.service.live.test_streams import SETTINGS, STREAM, shifted

FORMATS = Path(__file__).parent / "formats"
MODES = [
    {},
    {"shadow": True},
    {"total": 9, "optimiser": "users", "servers": 2},
    {"feedback": "multiplicative", "step": "decreasing", "step_size": 0.1},
    {"max_loss": 0.05, "lateness": 0.5},
    {"max_wait": 0.05, "window": "1s"},
]
NEWER_MODES = [{"admission": "toll"}, {"admission": "toll", "max_wait": 0.05, "shadow": True}]
# What docs/guides/upgrading.md says is learnt again after format 2, and what has another form now.
NOT_CARRIED = (
    r"/known/(bins|facts/(servers|curve|ranks|first_line|floor))|/guard/|/runaway/|/scouts|/tried"
    r"|/sources/|/goal$|/probing|twin/service_time|history_start|/shut|/scouted_after"
    r"|/queues/(aftermath|since_stall|jump_due|upheavals|eager|stall_after)"
)


def decided(live):
    return [(each["time"], each["thresholds"], each.get("feedback")) for each in live.commands]


def opened(checkpoint):
    return json.loads(zlib.decompress(checkpoint))


def resumed(checkpoint, settings):
    live = Live(settings)
    live.registry.resume("q", checkpoint, events_missed=False)
    return live


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_resumed_queue_goes_on_as_an_undisturbed_one(mode):
    settings = Settings(drop_cost=0.5, **mode)
    stream = [*STREAM[:9], STREAM[10], STREAM[9], *STREAM[11:]]
    steady, live = Live(settings), Live(settings)
    steady.feed(stream)
    for start in range(0, len(stream), 5):
        live.feed(stream[start : start + 5])
        before, live = live, resumed(pack(live.queues["q"]), settings)
        live.commands, live.gradients = before.commands, before.gradients
        assert not before.intake.rejected
    assert [g["gradient"] for g in live.gradients] == [g["gradient"] for g in steady.gradients]
    assert decided(live) == decided(steady)
    controller = live.queues["q"].controller
    assert steady.commands or controller.advice not in ({}, controller.in_force)


def test_a_pin_before_the_first_event_can_be_read_back():
    live = Live(SETTINGS)
    live.feed([{"content": {"a": 1}}])
    live.registry.override("q", Overrides(pin={"a": 7}))
    assert decided(resumed(pack(live.queues["q"]), SETTINGS)) == [(0, {"a": 7}, None)]


def leaves(saved, path=""):
    """Each stored value with its place. Every field of an array of records is one."""
    if isinstance(saved, dict) and "array" in saved:
        text = saved["dtype"] if '"' in saved["dtype"] else json.dumps(saved["dtype"])  # format 1
        yield from leaves(decode(saved | {"dtype": text}), path)
    elif isinstance(saved, dict):
        for key, value in saved.items():
            yield from leaves(sorted(value) if key == "set" else value, f"{path}/{key}")
    elif not hasattr(saved, "dtype"):
        yield path, json.dumps(saved)
    elif saved.dtype.names:
        for name in saved.dtype.names:
            yield from leaves(saved[name], f"{path}/{name}")
    else:
        yield path, repr(saved.tolist())


def todays_checkpoint(mode):
    live = Live(Settings(drop_cost=0.5, **mode))
    live.feed(STREAM[:30])
    return opened(pack(live.queues["q"]))


def stored_state(saved):
    return {key: saved[key] for key in ("queue", "senders")} | saved["controller"]["state"]


def only_replica(saved):
    return saved["controller"]["state"]["replicas"][""]


def test_the_stored_names_are_those_of_this_format():
    """If this fails, read the top of service/live/migrations.py."""
    names = set()
    for saved in map(todays_checkpoint, [*MODES, *NEWER_MODES]):
        for path, _ in leaves(stored_state(saved)):
            names.add("/".join(path.split("/")[-2:]))
    assert sorted(names) == (FORMATS / f"names-{FORMAT_VERSION}.txt").read_text().split()


def without_a_field(saved):
    tally = only_replica(saved)["estimator"]["state"]["tally"]
    tally["dtype"] = tally["dtype"].replace("peak", "other")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda saved: saved["queue"].pop("cost"), "queue lacks cost"),
        (lambda saved: only_replica(saved)["twin"].update(x=1), "twin has the unknown x"),
        (without_a_field, "state.tally lacks"),
        (lambda saved: saved.update(format=FORMAT_VERSION + 1), "needs a newer queuetune"),
    ],
)
def test_a_checkpoint_that_is_not_whole_is_refused(damage, words):
    damage(saved := todays_checkpoint({}))
    with pytest.raises(BadCheckpoint, match=words):
        unpack("q", zlib.compress(json.dumps(saved).encode()))


def dial_of(queue):
    return opened(pack(queue))["controller"]["state"]["tuner"]["decider"]["thresholds"]


def released(tmp_path, fixture, name):
    """The files in formats/ were written by releases, after STREAM[:30]. They never change."""
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.executescript((FORMATS / fixture).read_text())
    with closing(Store(tmp_path)) as store:
        return store.fetch(name)[0]


@pytest.mark.parametrize("number", range(len(MODES)))
def test_format_1_comes_back_whole_and_tuning_goes_on(tmp_path, number):
    checkpoint = released(tmp_path, "state-1.sql", str(number))
    mode = {"servers": 1} | MODES[number]
    then, live = opened(checkpoint), resumed(checkpoint, Settings(drop_cost=0.5, **mode))
    queue, command = live.queues["q"], then["command"]
    assert then.pop("format") == 1

    kept = Counter(value for _, value in leaves(opened(pack(queue))))
    for path, value in leaves(then):
        # The simulation's history is not stored, the config overtakes the settings, and two arrays
        # have a new layout. The checks below show that those have kept their meaning. The
        # simulation's service time has become the price that it stood for.
        moved = r"history_start|/settings/|/line\.|serving_start|/derivatives|ler/service_time"
        if not re.search(moved, path):
            kept[value] -= 1
            assert kept[value] >= 0, path
    assert list(queue.decisions) == then["decisions"]
    assert queue.cost == then["queue"]["cost"]
    assert queue.controller.saving in (0, then["controller"]["saving"])  # A small one is not shown.
    if command:
        assert queue.controller.thresholds == command["thresholds"]
        assert [(c["version"], c["thresholds"]) for c in live.commands] == [
            (command["version"], command["thresholds"])
        ]

    parameter = dial_of(queue)
    live.feed(STREAM[25:])
    assert not live.intake.rejected
    assert not any(queue.controller.faults.values())
    assert queue.senders.duplicates == sum(len(each["time"]) for each in STREAM[25:30])
    events = sum(sum(each.values()) for each in queue.controller.events.values())
    assert events >= sum(len(each["time"]) for each in STREAM[:-5])
    assert None not in live.gradients[0]["gradient"]["standard_error"].values()
    if command:
        assert dial_of(queue) != parameter
        queue.reconfigure(
            queue.controller.settings.model_copy(update={"max": {"a": 0}, "min": {"a": 0}})
        )
        live.feed(shifted(shifted(STREAM, 100_000, "seq"), 16))
        live.intake.tick(math.inf)
        assert live.commands[-1]["thresholds"]["a"] == 0
        assert [c["version"] - command["version"] for c in live.commands] == [
            *range(len(live.commands))
        ]
    else:
        assert queue.controller.saving > then["controller"]["saving"]


@pytest.mark.parametrize("number", [0, 2])
def test_the_jobs_in_flight_of_format_1_give_the_gradient_of_an_undisturbed_queue(
    tmp_path, monkeypatch, number
):
    monkeypatch.setattr(Learner, "update", lambda *_, **__: None)  # Format 1 learnt no servers.
    settings = Settings(
        drop_cost=0.5, **{"servers": 1, "no_probes": True, "window": 12} | MODES[number]
    )
    checkpoint = released(tmp_path, "state-1-busy.sql", str(number))  # This one has seen one more.
    steady, live = Live(settings), resumed(checkpoint, settings)
    assert live.queues["q"].controller.content == {"a": 3, "b": 2}
    steady.feed(STREAM)
    live.feed(STREAM[31:])
    assert live.queues["q"].cost == pytest.approx(steady.queues["q"].cost, rel=0.01)
    first = live.gradients[0]
    (same,) = [each for each in steady.gradients if each["time"] == first["time"]]
    assert first["gradient"]["cost"] == pytest.approx(same["gradient"]["cost"])


@pytest.mark.parametrize("number", range(len(MODES) + len(NEWER_MODES)))
def test_format_2_comes_back_with_its_limits_advice_and_history(tmp_path, number):
    """These were written after STREAM[:30], with STREAM[31] waiting for its turn."""
    checkpoint = released(tmp_path, "state-2.sql", str(number))
    settings = Settings(drop_cost=0.5, **[*MODES, *NEWER_MODES][number])
    then, live = opened(checkpoint), resumed(checkpoint, settings)
    queue, command = live.queues["q"], then["command"]
    assert then["format"] == 2
    assert (list(queue.decisions), queue.cost) == (then["decisions"], then["queue"]["cost"])
    if settings.shadow:
        line = only_replica(then)["twin"]["paper"]["tuner"]
        assert queue.controller.thresholds == decode(line["tuner"]["decider"]["commanded"]) != {}
    else:
        assert queue.controller.thresholds.items() >= command["thresholds"].items()
        assert [each["version"] for each in live.commands] == [command["version"]]

    kept = Counter(value for _, value in leaves(stored_state(opened(pack(queue)))))
    for path, value in leaves(stored_state(then)):
        if not re.search(NOT_CARRIED, path):
            kept[value] -= 1
            assert kept[value] >= 0, path

    live.feed([STREAM[30], *STREAM[32:]])
    live.intake.tick(math.inf)
    assert not (live.intake.rejected or any(queue.controller.faults.values()))
    events = sum(sum(each.values()) for each in queue.controller.events.values())
    assert events == sum(len(each["time"]) for each in STREAM)
    assert queue.counts["windows"] > decode(then["queue"]["counts"])["windows"]


def test_a_probe_that_format_2_was_in_ends_and_what_ids_had_shown_is_kept(tmp_path):
    checkpoint = released(tmp_path, "state-2.sql", "probing")
    live, then = resumed(checkpoint, Settings(drop_cost=1)), opened(checkpoint)
    usual = int(then["command"]["reason"].split()[1])
    assert live.queues["q"].controller.findings.leaked == {"a": 1}
    now = then["command"]["time"] + 0.5
    live.feed({"time": now + n / 100, "event": "drop", "class": "a"} for n in range(200))
    assert live.commands[1]["reason"].endswith("the probe is over")
    assert live.commands[1]["thresholds"] == {"a": usual}
    findings = live.queues["q"].controller.findings
    assert (findings.servers, findings.origin) == (6, "ids")


def test_the_replicas_and_controls_of_format_2_come_back(tmp_path):
    live = resumed(released(tmp_path, "state-2.sql", "replicas"), Settings(drop_cost=1))
    queue = live.queues["q"]
    assert queue.overrides == Overrides(paused=True, pin={"a": 7})
    assert [command["thresholds"] for command in live.commands] == [{"a": 7}]
    assert (queue.controller.replicas, queue.controller.findings.servers) == (2, 12)


@pytest.mark.parametrize("number", range(len(MODES)))
def test_the_advice_of_format_1_outlives_the_new_settings(tmp_path, number):
    checkpoint = released(tmp_path, "state-1.sql", str(number))
    advice = unpack("q", checkpoint).controller.advice
    controller = (
        resumed(checkpoint, Settings(drop_cost=0.5, **MODES[number])).queues["q"].controller
    )
    assert controller.thresholds.items() >= advice.items() != set()


def test_the_limits_from_before_the_first_command_of_format_2_can_be_restored(tmp_path):
    live = resumed(released(tmp_path, "state-2.sql", "0"), Settings(drop_cost=0.5, **MODES[0]))
    live.registry.override("q", Overrides(shadow=True))
    assert (live.commands[-1]["restore"], live.commands[-1]["thresholds"]["b"]) == (True, 4)


def test_the_controls_of_format_1_come_back(tmp_path):
    live = resumed(released(tmp_path, "state-1-controls.sql", "q"), SETTINGS)
    assert live.queues["q"].overrides == Overrides(paused=True, pin={"a": 7})
    live.feed(STREAM[30:60])
    assert [command["thresholds"]["a"] for command in live.commands] == [7]
    live.registry.override("q", Overrides(paused=False, pin={"b": 1}))
    live.feed(STREAM[60:])
    assert live.commands[-1]["thresholds"] == {"a": 7, "b": 1}
