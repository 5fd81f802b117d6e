"""The file that holds the checkpoints, and when it is written."""

import sqlite3
import subprocess
from contextlib import closing

import pytest

from queuetune.adapters.client.errors import InputError
from queuetune.service.live import record
from queuetune.service.live.checkpoint import unpack
from queuetune.service.live.overrides import Overrides
from queuetune.service.storage.store import FILE_NAME, FORMAT_VERSION, Store
from tests.faults import Live
from tests.processes import program
from tests.service.live.test_checkpoint import released
from tests.service.live.test_streams import SETTINGS, STREAM


def test_controls_and_decisions_are_kept_and_a_new_config_applies(tmp_path):
    with closing(Store(tmp_path / "new")) as store:
        before = Live(SETTINGS, store)
        before.feed(STREAM[:30])
        before.registry.override("q", Overrides(pin={"a": 7}))
        with pytest.raises(InputError, match="in use by another"):
            Store(tmp_path / "new")
    with closing(Store(tmp_path / "new")) as store:
        live = Live(SETTINGS.model_copy(update={"max": {"b": 2}}), store)
        assert live.commands == before.commands[-1:]
        assert len(live.queues["q"].decisions) == len(before.commands)
        live.feed(STREAM[30:])
    assert live.commands[-1]["thresholds"] == {"a": 7, "b": 2}


@pytest.mark.parametrize("reserve", [10.0, 0.0])
def test_a_command_is_stored_before_it_leaves(tmp_path, monkeypatch, reserve):
    monkeypatch.setattr("queuetune.service.storage.keeper.MAX_SAVED_SECONDS", reserve)

    class Watched(Live):
        def retain(self, topic, payload, shorten):
            super().retain(topic, payload)
            stored.append([unpack("q", *store.fetch("q")).command])

    stored = []
    with closing(Store(tmp_path)) as store:
        live = Watched(SETTINGS, store)
        live.feed(STREAM)
        live.registry.override("q", Overrides(pin={"a": 77}))
    assert len(live.commands) > 3
    assert [[each.version for each in row if each] for row in stored] == [
        [command["version"]] for command in live.commands
    ]


def test_a_pause_is_stored_at_once_though_it_sends_no_command(tmp_path):
    with closing(Store(tmp_path)) as store:
        live = Live(SETTINGS, store)
        live.feed(STREAM[:5])
        live.registry.override("q", Overrides(paused=True))
        assert Live(SETTINGS, store).queues["q"].controller.settings.fixed


def test_a_save_that_fails_halfway_leaves_every_checkpoint_as_it_was(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.save({"first": b"old"})
        with pytest.raises(InputError, match="NOT NULL"):
            store.save({"first": b"new", "second": None})
        assert (store.names(), store.fetch("first")) == (["first"], (b"old", []))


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


@pytest.mark.system
def test_a_full_disk_is_flagged_and_stops_nothing(small_disk):
    with closing(Store(small_disk)) as store:
        live = Live(SETTINGS, store)
        live.feed(STREAM[:10])
        filler, commands = fill(small_disk), len(live.commands)
        live.feed(STREAM[10:])
        live.keeper.finish(live.registry)
        assert live.keeper.failing and len(live.commands) > commands
        assert (
            unpack("q", *store.fetch("q")).command.version >= live.commands[commands - 1]["version"]
        )
        filler.unlink()
        live.keeper.finish(live.registry)
        assert not live.keeper.failing
        assert unpack("q", *store.fetch("q")).command.version == live.commands[-1]["version"]


@pytest.mark.system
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
        assert store.fetch("q") == (b"kept", [])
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
        Live(store=store)
    assert path.read_bytes() == before


def test_commands_that_were_stored_without_a_checkpoint_are_gone_on_from(tmp_path, monkeypatch):
    monkeypatch.setattr("queuetune.service.storage.keeper.MAX_SAVED_SECONDS", 0.0)
    with closing(Store(tmp_path)) as store:
        before = Live(SETTINGS, store)
        before.feed(STREAM[:25])
        assert len(store.fetch("q")[1]) > 1
        live = Live(SETTINGS, store)
        queue = live.queues["q"]
        assert live.commands == before.commands[-1:]
        assert queue.decisions == before.queues["q"].decisions
        assert queue.controller.thresholds == before.commands[-1]["thresholds"]
        live.feed(STREAM[25:])
        live.keeper.finish(live.registry)
        assert store.fetch("q")[1] == []
    assert live.commands[1]["version"] == before.commands[-1]["version"] + 1


def test_a_file_of_format_1_is_brought_up_to_date_by_its_first_write(tmp_path):
    checkpoint = released(tmp_path, "state-1.sql", "0")
    with closing(Store(tmp_path)) as store:
        names = store.names(put_away_too=False)
        store.save({"1": b"new"}, put_away=True)
    with closing(Store(tmp_path)) as store:
        assert (store.fetch("0"), store.names()[:1]) == ((checkpoint, []), ["0"])
        assert set(names) - set(store.names(put_away_too=False)) == {"1"}


def test_a_migration_keeps_the_file_that_it_started_from(tmp_path):
    checkpoint = released(tmp_path, "state-1.sql", "0")
    with closing(Store(tmp_path)) as store:
        store.save({"0": b"new"})
    with closing(sqlite3.connect(tmp_path / "state.format-1.sqlite")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
        assert (checkpoint,) in db.execute("SELECT checkpoint FROM queues")
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("state.*")} == {0o600}


def test_a_new_format_of_checkpoints_is_a_migration_of_the_file():
    assert (record.FORMAT_VERSION, FORMAT_VERSION) == (4, 4), "raise the file's format too"


@pytest.mark.system
def test_on_a_full_disk_a_control_fails_and_changes_nothing(small_disk):
    with closing(Store(small_disk)) as store:
        live = Live(SETTINGS, store)
        live.feed(STREAM[:10])
        filler, commands = fill(small_disk), len(live.commands)
        with pytest.raises(InputError, match="disk full"):
            live.registry.override("q", Overrides(pin={"a": 7}))
        with pytest.raises(InputError, match="disk full"):
            live.registry.admit_all(True)
        assert (live.queues["q"].overrides, live.registry.admits_all) == (Overrides(), False)
        assert len(live.commands) == commands
        filler.unlink()
        live.registry.admit_all(True)
        assert Live(SETTINGS, store).registry.admits_all
