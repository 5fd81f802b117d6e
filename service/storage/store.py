"""What outlives a restart: a checkpoint of each queue, in SQLite."""

import sqlite3
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from queuetune.adapters.client.errors import InputError

FORMAT_VERSION = 1  # of the table; each checkpoint states its own
FILE_NAME = "state.sqlite"


class Store:
    """A checkpoint is opaque here; live/checkpoint.py says what it holds."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self.path, timeout=0, isolation_level=None)
            with ExitStack() as on_failure:
                on_failure.callback(self.close)
                self._prepare()
                on_failure.pop_all()
        except OSError as error:
            raise InputError(f"--state: {folder}: {error.strerror}") from None
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def _explained(self, error: sqlite3.Error) -> InputError:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith("SQLITE_BUSY"):
            return InputError(f"{self.path} is in use by another queuetune")
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            return InputError(f"{self.path}: {error}. Is the disk full, or the folder read-only?")
        return self.damaged(str(error))

    def damaged(self, why: str) -> InputError:
        return InputError(f"{self.path} is damaged ({why}). Restore it, or move it away")

    def _prepare(self) -> None:
        """Nothing is written until the file has been found sound and ours."""
        # The lock is held until we exit, and the system releases it however we do.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path} has format {version}: it needs a newer queuetune")
        if (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self.damaged(" ".join(verdict.split()))
        if not version and self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{self.path} belongs to another program: choose another --state")
        self._db.execute("PRAGMA journal_mode = WAL")
        # A crash of the system may then lose the latest checkpoints, but damages none.
        self._db.execute("PRAGMA synchronous = NORMAL")
        self._db.execute("BEGIN EXCLUSIVE")
        if not version:
            self._db.execute(
                "CREATE TABLE queues (name TEXT PRIMARY KEY, checkpoint BLOB NOT NULL)"
            )
            self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._db.execute("COMMIT")

    def load(self) -> list[tuple[str, bytes]]:
        try:
            return self._db.execute("SELECT name, checkpoint FROM queues").fetchall()
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def save(self, checkpoints: Mapping[str, bytes]) -> None:
        """All or none."""
        try:
            with self._db:
                self._db.execute("BEGIN")
                self._db.executemany("REPLACE INTO queues VALUES (?, ?)", checkpoints.items())
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def close(self) -> None:
        self._db.close()
