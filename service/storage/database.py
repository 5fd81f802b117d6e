"""How the SQLite files of the state folder are opened, locked and copied."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from queuetune.adapters.protocol import private

PATIENCE = 1.0  # seconds. A backup locks a file for a moment when it opens or closes it.


def connect(path: Path | None) -> sqlite3.Connection:
    """Without a path it is a temporary file, which SQLite removes however we exit."""
    if path is None:
        return sqlite3.connect("")
    private.make_file(path)  # SQLite gives its write-ahead log the same mode.
    try:
        return _opened(path, "NORMAL")
    except sqlite3.OperationalError as error:
        if not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
            raise
        # The disk has no room for the index that readers share. A single user needs none.
        return _opened(path, "EXCLUSIVE")


def _opened(path: Path, locking: str) -> sqlite3.Connection:
    with ExitStack() as on_failure:
        db = on_failure.enter_context(closing(sqlite3.connect(path, timeout=PATIENCE)))
        db.execute(f"PRAGMA locking_mode = {locking}")
        db.execute("PRAGMA user_version")
        on_failure.pop_all()
    return db


def restrict(path: Path) -> None:
    private.restrict(path.with_name(path.name + suffix) for suffix in ("", "-wal", "-shm"))


def lock(path: Path) -> sqlite3.Connection:
    """Hold a lock until the connection is closed. The system releases it however we exit."""
    private.make_file(path)
    with ExitStack() as on_failure:
        db = on_failure.enter_context(closing(sqlite3.connect(path, timeout=0)))
        db.execute("PRAGMA journal_mode = OFF")
        db.execute("BEGIN EXCLUSIVE")
        on_failure.pop_all()
    return db


def copy(db: sqlite3.Connection, target: Path) -> None:
    """Write the database as of one moment into one file, which appears only when it is whole."""
    partial = target.with_name(f"{target.name}.partial")
    partial.unlink(missing_ok=True)
    try:
        private.make_file(partial)
        db.execute("VACUUM INTO ?", (str(partial),))
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
