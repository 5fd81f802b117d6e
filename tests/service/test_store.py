"""Checkpoints, and the file that holds them."""

import json
import sqlite3
import subprocess
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from queuetune.adapters.errors import InputError
from queuetune.adapters.messages import encode
from queuetune.estimator import Settings
from queuetune.service.checkpoint import unpack
from queuetune.service.control import Control
from queuetune.service.keeper import Keeper
from queuetune.service.store import FILE_NAME, Store
from tests.faults import fleet_with
from tests.processes import program
from tests.service.test_streams import SETTINGS, STREAM

MODES = [
    {},
    {"shadow": True},
    {"total": 9, "optimiser": "users", "servers": 2},
    {"feedback": "multiplicative", "step": "decreasing", "step_size": 0.1},
    {"max_loss": 0.05, "lateness": 0.5},
    {"max_wait": 0.05, "window": "1s"},
]


def feed(fleet, messages):
    for message in messages:
        fleet.on_events("q", encode(message), now=0.0)


def decided(outlet):
    return [(each["time"], each["thresholds"], each.get("feedback")) for each in outlet.commands]


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_resumed_queue_goes_on_as_an_undisturbed_one(mode):
    settings, stream = (
        Settings(drop_cost=0.5, **mode),
        [*STREAM[:9], STREAM[10], STREAM[9], *STREAM[11:]],
    )
    (steady, expected), (fleet, outlet) = fleet_with(settings), fleet_with(settings)
    feed(steady, stream)
    for start in range(0, len(stream), 5):
        feed(fleet, stream[start : start + 5])
        checkpoint, (fleet, after) = fleet.checkpoint("q"), fleet_with(settings)
        fleet.resume("q", checkpoint, events_missed=False)
        after.commands, after.gradients, outlet = outlet.commands, outlet.gradients, after
    assert [g["gradient"] for g in outlet.gradients] == [g["gradient"] for g in expected.gradients]
    assert decided(outlet) == decided(expected)
    assert expected.commands or fleet.queues["q"].controller.saving > 0
    assert not fleet.rejected


def test_controls_and_decisions_are_kept_and_a_new_config_applies(tmp_path):
    fleet, before = fleet_with(SETTINGS)
    with closing(Store(tmp_path / "new")) as store:
        Keeper(fleet, store, None)
        feed(fleet, STREAM[:30])
        fleet.control("q", Control(pin={"a": 7}))
        with pytest.raises(InputError, match="in use by another"):
            Store(tmp_path / "new")
    fleet, outlet = fleet_with(SETTINGS.model_copy(update={"max": {"b": 2}}))
    with closing(Store(tmp_path / "new")) as store:
        Keeper(fleet, store, None)
        assert outlet.commands == before.commands[-1:]
        assert len(fleet.queues["q"].decisions) == len(before.commands)
        feed(fleet, STREAM[30:])
    assert outlet.commands[-1]["thresholds"] == {"a": 7, "b": 2}


def names_in(saved, path=()):
    """The path to every key of a checkpoint, and to every field of its records."""
    if isinstance(saved, dict):
        for key, value in saved.items():
            yield (*path, key)
            yield from names_in(value, (*path, key))
    elif isinstance(saved, list) and "dtype" in path:
        for name, kind, *_ in saved:
            yield from names_in({name: kind}, path)


@pytest.mark.parametrize("number", range(len(MODES)))
def test_the_first_format_still_opens_whole(tmp_path, number):
    """state-1.sql has a queue for each mode, after STREAM[:30]. It must never be written anew."""
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.executescript((Path(__file__).parent / "state-1.sql").read_text())
    with closing(Store(tmp_path)) as store:
        stored = dict(store.load())[str(number)]
    settings = Settings(drop_cost=0.5, **MODES[number])
    (fleet, outlet), (steady, expected) = fleet_with(settings), fleet_with(settings)
    fleet.resume("q", stored, events_missed=False)
    then, now = (json.loads(zlib.decompress(each)) for each in (stored, fleet.checkpoint("q")))
    assert set(names_in(then)) <= set(names_in(now))

    feed(fleet, STREAM[30:])
    feed(steady, STREAM)
    assert decided(outlet) == decided(expected)[len(expected.commands) - len(outlet.commands) :]
    assert fleet.queues["q"].cost == pytest.approx(steady.queues["q"].cost)


@pytest.fixture
def small_disk(tmp_path):
    mount = program("mount"), "-t", "tmpfs", "-o", "size=1m", "queuetune-test", tmp_path
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield tmp_path
    subprocess.run([program("umount"), "--lazy", tmp_path], check=True)


def fill(folder):
    with pytest.raises(OSError, match="No space"), (folder / "filler").open("wb", 0) as file:
        for _ in range(1000):
            file.write(bytes(4096))
    return folder / "filler"


def test_a_full_disk_is_flagged_and_stops_nothing(small_disk):
    fleet, outlet = fleet_with(SETTINGS)
    with closing(Store(small_disk)) as store:
        keeper = Keeper(fleet, store, None)
        feed(fleet, STREAM[:10])
        filler, commands = fill(small_disk), len(outlet.commands)
        feed(fleet, STREAM[10:])
        assert fleet.state_failing and len(outlet.commands) > commands
        assert unpack(*store.load()[0])[1].version >= outlet.commands[commands - 1]["version"]
        filler.unlink()
        keeper.finish()
        assert not fleet.state_failing
        assert unpack(*store.load()[0])[1].version == outlet.commands[-1]["version"]


def test_on_a_full_disk_a_new_state_is_refused_and_an_old_one_opens(small_disk):
    old, new = small_disk / "old", small_disk / "new"
    with closing(Store(old)) as store:
        store.save({"q": b"kept"})
    filler = fill(small_disk)
    with pytest.raises(InputError, match="disk full"):
        Store(new)
    with closing(Store(old)) as store:
        with pytest.raises(InputError, match="disk full"):
            store.save({"q": b"lost"})
        assert store.load() == [("q", b"kept")]
    filler.unlink()
    Store(new).close()


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        (None, "is damaged"),
        ("PRAGMA user_version = 99", "needs a newer queuetune"),
        ("PRAGMA user_version = 0", "another program"),
        ("INSERT INTO queues VALUES ('q', x'00')", "is damaged .queue 'q'"),
    ],
)
def test_a_file_that_cannot_be_used_is_left_as_it_is(tmp_path, sql, words):
    Store(tmp_path).close()
    path = tmp_path / FILE_NAME
    if sql:
        with closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.execute(sql)
    else:
        path.write_bytes(path.read_bytes()[:4096] + b"rubbish!" * 1024)
    before = path.read_bytes()
    with pytest.raises(InputError, match=words), closing(Store(tmp_path)) as store:
        Keeper(fleet_with()[0], store, None)
    assert path.read_bytes() == before


def test_a_pin_before_the_first_event_can_be_read_back():
    fleet, _ = fleet_with(SETTINGS)
    feed(fleet, [{"content": {"a": 1}}])
    fleet.control("q", Control(pin={"a": 7}))
    successor, outlet = fleet_with(SETTINGS)
    successor.resume("q", fleet.checkpoint("q"), events_missed=True)
    assert decided(outlet) == [(0, {"a": 7}, None)]
