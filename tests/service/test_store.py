import sqlite3
from contextlib import closing

import pytest

from queuetune.adapters.errors import InputError
from queuetune.adapters.messages import Command
from queuetune.service.store import FILE_NAME, Store


def test_keeps_commands_and_admits_one_process(tmp_path):
    command = Command(version=3, thresholds={"a": 2})
    with closing(Store(tmp_path / "new")) as store:
        store.save("'; DROP TABLE commands; --", command)
        with pytest.raises(InputError, match="in use by another"):
            Store(tmp_path / "new")
    with closing(Store(tmp_path / "new")) as store:
        assert store.commands == {"'; DROP TABLE commands; --": command}


def test_a_damaged_file_is_left_as_it_is(tmp_path):
    (tmp_path / FILE_NAME).write_text("rubbish" * 100)
    with pytest.raises(InputError, match="not a database"):
        Store(tmp_path)
    assert (tmp_path / FILE_NAME).read_text() == "rubbish" * 100


def test_a_newer_format_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="needs a newer queuetune"):
        Store(tmp_path)
