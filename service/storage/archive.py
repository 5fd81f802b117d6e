"""Each queue's last day, in an SQLite file of its own, so that it takes no memory.

Every sample is added to three series, of ever longer steps and spans. The file is a convenience:
if it cannot be used, we say so, leave it alone, and go on with a temporary one.
"""

import json
import sqlite3
import time
from collections.abc import Iterable
from pathlib import Path

from queuetune.service.live.history import Action, Sample
from queuetune.service.live.queue import LiveQueue
from queuetune.service.logs import Throttle
from queuetune.service.terminal import duration

from . import database

FORMAT_VERSION = 2  # The samples of format 1 lack the share that failed, and are read as they are.
FILE_NAME = "history.sqlite"

SPANS = {1: 600.0, 20: 2 * 3600.0, 300: 25 * 3600.0}  # seconds, by the step of their series
MAX_SPAN = max(SPANS.values())
MAX_DECISIONS = 500_000  # of all queues together. The operator's actions go only with age.
PRUNE_EVERY = 60.0  # seconds

_TABLES = f"""
BEGIN;
CREATE TABLE samples (name TEXT, step INTEGER, slot INTEGER, sample TEXT NOT NULL,
                      PRIMARY KEY (name, step, slot)) WITHOUT ROWID;
CREATE INDEX samples_by_age ON samples (step, slot);
CREATE TABLE actions (id INTEGER PRIMARY KEY, name TEXT, at REAL, by TEXT, action TEXT NOT NULL);
CREATE INDEX actions_by_name ON actions (name, id);
CREATE INDEX actions_by_age ON actions (at);
CREATE INDEX actions_by_whom ON actions (by, id);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Archive:
    """Without a folder it is a temporary file, which SQLite removes however we exit."""

    def __init__(self, folder: Path | None) -> None:
        self.failing = False
        self._log, self._pruned_at = Throttle(), -PRUNE_EVERY
        self._is_stand_in = False
        try:
            self._db = _opened(folder / FILE_NAME if folder else None)
        except (sqlite3.Error, OSError) as error:
            self._fail(f"{FILE_NAME}: {error}. Move it away, and restart")
            self._db, self._is_stand_in = _opened(None), True

    def _fail(self, why: str) -> None:
        self.failing = True
        self._log.warning("the history cannot be stored", why=why)

    def take(self, queues: Iterable[LiveQueue]) -> None:
        """What they have gathered since the last call. After a failure they keep it."""
        if not (due := [each for each in queues if each.timeline.unsaved or each.actions]):
            return
        try:
            with self._db:
                for queue in due:
                    self._add_gap(queue.name, queue.timeline.resumed_at)
                    for sample in queue.timeline.unsaved:
                        self._add_sample(queue.name, sample)
                    self._add_actions(queue.name, queue.actions)
                self._prune()
        except (sqlite3.Error, ValueError, TypeError) as error:
            self._fail(str(error))
            return
        self.failing = self._is_stand_in
        for queue in due:
            queue.timeline.unsaved.clear()
            queue.actions.clear()
            queue.timeline.resumed_at = None

    def _add_gap(self, name: str, resumed_at: float | None) -> None:
        """A row among the actions, for the time since the last sample."""
        query = "SELECT sample FROM samples WHERE name = ? AND step = ? ORDER BY slot DESC LIMIT 1"
        if resumed_at and (found := self._db.execute(query, (name, max(SPANS))).fetchone()):
            gap = duration(max(round(resumed_at - Sample(*json.loads(found[0])).at), 1))
            text = f"no figures for {gap}: the service was not running, or the queue was silent"
            self._add_actions(name, [Action(resumed_at, "queuetune", text, None, None, None, None)])

    def _add_actions(self, name: str, actions: Iterable[Action]) -> None:
        rows = ((name, each.at, each.by, json.dumps(each)) for each in actions)
        self._db.executemany("INSERT INTO actions VALUES (NULL, ?, ?, ?, ?)", rows)

    def _add_sample(self, name: str, sample: Sample) -> None:
        for step in SPANS:
            key = name, step, int(sample.at // step)
            query = "SELECT sample FROM samples WHERE name = ? AND step = ? AND slot = ?"
            found = self._db.execute(query, key).fetchone()
            merged = Sample(*json.loads(found[0])).followed_by(sample) if found else sample
            self._db.execute("REPLACE INTO samples VALUES (?, ?, ?, ?)", (*key, json.dumps(merged)))

    def _prune(self) -> None:
        if time.monotonic() - self._pruned_at < PRUNE_EVERY:
            return
        self._pruned_at, now = time.monotonic(), time.time()
        oldest = ((step, int((now - span) // step)) for step, span in SPANS.items())
        self._db.executemany("DELETE FROM samples WHERE step = ? AND slot < ?", oldest)
        self._db.execute("DELETE FROM actions WHERE at < ?", (now - MAX_SPAN,))
        self._db.execute(
            "DELETE FROM actions WHERE by = 'queuetune' "
            "AND id <= (SELECT max(id) FROM actions) - ?",
            (MAX_DECISIONS,),
        )

    def samples(self, name: str, span: float) -> list[Sample]:
        """The samples of the last so many seconds, from the finest series that has them all."""
        step = min((step for step, most in SPANS.items() if most >= span), default=max(SPANS))
        query = "SELECT sample FROM samples WHERE name = ? AND step = ? AND slot >= ? ORDER BY slot"
        rows = self._rows(query, name, step, int((time.time() - span) // step))
        return [Sample(*json.loads(text)) for (text,) in rows]

    def actions(
        self, name: str, span: float, most: int, before: int | None, by: str | None
    ) -> list[tuple[int, Action]]:
        """The actions with their ids, the latest first. `before` is such an id."""
        rows = self._rows(
            "SELECT id, action FROM actions WHERE name = ? AND id < ? AND at >= ? "
            "AND by = coalesce(?, by) ORDER BY id DESC LIMIT ?",
            *(name, before or 2**62, time.time() - span, by, most),
        )
        return [(id, Action(*json.loads(text))) for id, text in rows]

    def _rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        try:
            with self._db:
                return self._db.execute(query, values).fetchall()
        except sqlite3.Error as error:
            self._fail(str(error))
            return []

    def delete(self, name: str) -> None:
        self._rows("DELETE FROM samples WHERE name = ?", name)
        self._rows("DELETE FROM actions WHERE name = ?", name)

    def close(self) -> None:
        self._db.close()


def _opened(path: Path | None) -> sqlite3.Connection:
    db = database.connect(path)
    try:
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise sqlite3.DatabaseError(f"format {version} needs a newer queuetune")
        if not version and db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise sqlite3.DatabaseError("it belongs to another program")
        if path:
            database.restrict(path)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        if not version:
            db.executescript(_TABLES)
        elif path and version < FORMAT_VERSION:
            database.copy(db, path.with_suffix(f".format-{version}.sqlite"))
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    except sqlite3.Error:
        db.close()
        raise
    return db
