"""What outlives a restart: each queue's last command, in SQLite."""

import sqlite3
from pathlib import Path

from queuetune.adapters.errors import InputError
from queuetune.adapters.messages import BadMessage, Command, decode_command

FORMAT_VERSION = 1
FILE_NAME = "state.sqlite"


class Store:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None)
            self._prepare()
            rows = self._db.execute("SELECT queue, command FROM commands").fetchall()
            self.commands = {queue: decode_command(command) for queue, command in rows}
        except OSError as error:
            raise InputError(f"--state: {folder}: {error.strerror}") from None
        except (sqlite3.Error, BadMessage) as error:
            if "locked" in str(error):
                raise InputError(f"{self._path} is in use by another queuetune") from None
            raise InputError(f"{self._path}: {error}. Restore it, or move it away") from None

    def _prepare(self) -> None:
        # The lock is held until we exit, and the system releases it however we do.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(f"{self._path} has format {version}: it needs a newer queuetune")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.executescript(
            f"""BEGIN EXCLUSIVE;
            CREATE TABLE IF NOT EXISTS commands (queue TEXT PRIMARY KEY, command BLOB NOT NULL);
            PRAGMA user_version = {FORMAT_VERSION};
            COMMIT;"""
        )

    def save(self, queue: str, command: Command) -> None:
        self._db.execute("REPLACE INTO commands VALUES (?, ?)", (queue, command.encode()))

    def close(self) -> None:
        self._db.close()
