"""What outlives a restart: a checkpoint of each queue, in SQLite."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.protocol import private

from . import database

# It rises with the tables and with the format of checkpoints, so that an upgrade keeps a copy.
FORMAT_VERSION = 4
FILE_NAME, LOCK_NAME = "state.sqlite", "state.lock"

# What each format adds.
_TABLES = {
    1: ["CREATE TABLE queues (name TEXT PRIMARY KEY, checkpoint BLOB NOT NULL)"],
    2: [
        "CREATE TABLE commands (name TEXT NOT NULL, command BLOB NOT NULL)",  # since the checkpoint
        "CREATE INDEX commands_by_name ON commands (name)",
        "CREATE TABLE put_away (name TEXT PRIMARY KEY)",
    ],
    3: ["CREATE TABLE switches (name TEXT PRIMARY KEY)"],  # those that are on for all queues
    4: [],
}


class Store:
    """A checkpoint is opaque here; live/checkpoint.py says what it holds.

    Without a folder it is a temporary file, which SQLite removes however we exit.
    """

    def __init__(self, folder: Path | None) -> None:
        self.path = folder / FILE_NAME if folder else Path("the temporary state")
        self.folder = folder
        try:
            with ExitStack() as opened:
                if folder:
                    private.make_folder(folder)
                    opened.enter_context(closing(database.lock(folder / LOCK_NAME)))
                self._db = opened.enter_context(closing(database.connect(folder and self.path)))
                self._prepare()
                self._opened = opened.pop_all()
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
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path} has format {version}: it needs a newer queuetune")
        if (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self.damaged(" ".join(verdict.split()))
        if not version and self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{self.path} belongs to another program: choose another --state")
        if self.folder:
            database.restrict(self.path)
        self._db.execute("PRAGMA journal_mode = WAL")
        # A crash of the system may then lose the latest checkpoints, but damages none.
        self._db.execute("PRAGMA synchronous = NORMAL")
        self._db.execute("BEGIN EXCLUSIVE")
        self._db.execute("COMMIT")
        self._version = version
        if not version:
            with self._writing():
                pass

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """All or none. An older file is brought up to date only now, so a rejected one is not."""
        with self._explaining(), self._db:
            if 0 < self._version < FORMAT_VERSION:
                database.copy(self._db, self.path.with_suffix(f".format-{self._version}.sqlite"))
            self._db.execute("BEGIN")
            for version in range(self._version + 1, FORMAT_VERSION + 1):
                for statement in (*_TABLES[version], f"PRAGMA user_version = {version}"):
                    self._db.execute(statement)
            yield
        self._version = FORMAT_VERSION

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._explained(error) from None
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None

    def _column(self, query: str, *values: str, since: int = 1) -> list[Any]:
        with self._explaining():
            rows = self._db.execute(query, values) if self._version >= since else ()
            return [value for (value,) in rows]

    def names(self, put_away_too: bool = True) -> list[str]:
        left_out = set(() if put_away_too else self._column("SELECT name FROM put_away", since=2))
        return [name for name in self._column("SELECT name FROM queues") if name not in left_out]

    def fetch(self, name: str) -> tuple[bytes, list[bytes]] | None:
        """The checkpoint, and the commands since."""
        found = self._column("SELECT checkpoint FROM queues WHERE name = ?", name)
        later = "SELECT command FROM commands WHERE name = ? ORDER BY rowid"
        return (found[0], self._column(later, name, since=2)) if found else None

    def save(
        self,
        checkpoints: Mapping[str, bytes],
        put_away: bool = False,
        switches: Mapping[str, bool] | None = None,
    ) -> None:
        names = [(name,) for name in checkpoints]
        mark = (
            "REPLACE INTO put_away VALUES (?)"
            if put_away
            else "DELETE FROM put_away WHERE name = ?"
        )
        with self._writing():
            self._db.executemany("REPLACE INTO queues VALUES (?, ?)", checkpoints.items())
            self._db.executemany("DELETE FROM commands WHERE name = ?", names)
            self._db.executemany(mark, names)
            for switch, is_on in (switches or {}).items():
                self._db.execute("DELETE FROM switches WHERE name = ?", (switch,))
                if is_on:
                    self._db.execute("INSERT INTO switches VALUES (?)", (switch,))

    def add_commands(self, name: str, commands: Sequence[bytes]) -> None:
        with self._writing():
            self._db.executemany(
                "INSERT INTO commands VALUES (?, ?)", [(name, c) for c in commands]
            )

    def delete(self, name: str) -> bool:
        with self._writing():
            self._db.execute("DELETE FROM commands WHERE name = ?", (name,))
            self._db.execute("DELETE FROM put_away WHERE name = ?", (name,))
            return self._db.execute("DELETE FROM queues WHERE name = ?", (name,)).rowcount > 0

    def is_on(self, switch: str) -> bool:
        return bool(self._column("SELECT 1 FROM switches WHERE name = ?", switch, since=3))

    def close(self) -> None:
        self._opened.close()
