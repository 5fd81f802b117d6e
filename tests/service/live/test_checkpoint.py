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
    assert steady.commands or live.queues["q"].controller.saving > 0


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
        # The twin's history is not stored, the config overtakes the settings, and two arrays
        # have a new layout. The checks below show that those have kept their meaning.
        if not re.search(r"history_start|/settings/|/line\.|serving_start|/derivatives", path):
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

    dial = dial_of(queue)
    live.feed(STREAM[25:])
    assert not live.intake.rejected
    assert not any(queue.controller.faults.values())
    assert queue.senders.duplicates == sum(len(each["time"]) for each in STREAM[25:30])
    events = sum(sum(each.values()) for each in queue.controller.events.values())
    assert events >= sum(len(each["time"]) for each in STREAM[:-5])
    assert None not in live.gradients[0]["gradient"]["standard_error"].values()
    if command:
        assert dial_of(queue) != dial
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
def test_the_jobs_in_flight_of_format_1_give_the_gradient_of_an_undisturbed_queue(tmp_path, number):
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


def test_the_controls_of_format_1_come_back(tmp_path):
    live = resumed(released(tmp_path, "state-1-controls.sql", "q"), SETTINGS)
    assert live.queues["q"].overrides == Overrides(paused=True, pin={"a": 7})
    live.feed(STREAM[30:60])
    assert [command["thresholds"]["a"] for command in live.commands] == [7]
    live.registry.override("q", Overrides(paused=False, pin={"b": 1}))
    live.feed(STREAM[60:])
    assert live.commands[-1]["thresholds"] == {"a": 7, "b": 1}
