"""Who sends a queue's events: an ordering for each replica, and when it was last heard."""

import itertools
import math
from dataclasses import replace

from pydantic import BaseModel

from queuetune.adapters.client import limits
from queuetune.adapters.protocol.messages import BadMessage, Events
from queuetune.estimator import Batch, Settings
from queuetune.estimator.core.events import LostEvents
from queuetune.estimator.core.state import GAP

from .ordering import Ordering, Place, Released

GONE_AFTER = 16.0  # seconds, in which a replica sends three heartbeats
CHECK_EVERY = 1.0  # seconds
MAX_GONE_AT_ONCE = 10  # silent replicas, that one message ends. The next goes on with the others.


class SendersSummary(BaseModel):
    """What a later release needs in order to count no event twice. Its names are stored."""

    last_heard: float = 0.0  # on the receiver's clock
    duplicates: int = 0
    places: dict[str, dict[str, Place]] = {}  # by replica and source
    is_merging: bool = False  # whether events before those places were still held back


class Senders:
    """Sources that name no replica share one line, and stand under the name ""."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._orderings: dict[str, Ordering] = {}
        self._heard: dict[str, float] = {}
        self._in_doubt: set[str] = set()
        self._holding: set[str] = set()  # those whose orderings may hold events
        self._duplicates = 0  # events, of all replicas since the start
        self._latest, self._checked = 0.0, -math.inf
        self._listening_since = math.inf

    @property
    def duplicates(self) -> int:
        return self._duplicates

    @property
    def holds_events(self) -> bool:
        return bool(self._holding)

    @property
    def may_share_a_line(self) -> bool:
        """Whether any sender names no replica."""
        return "" in self._orderings

    def may_have_missed(self) -> None:
        self._in_doubt = set(self._orderings)

    def push(self, events: Events, now: float, classes: int = 1) -> Released:
        """What is in order now. Raises BadMessage before anything has changed.

        `classes` is how many the queue has, with those of these events.
        """
        batch, name = events.batch, events.batch.replica
        _check_size(len(self._orderings), name not in self._orderings, classes)
        if name not in self._orderings:
            self._orderings[name] = Ordering(self._settings)
        # If all were silent, it is we who were away.
        if now - self._latest > GONE_AFTER / 2 or now < self._listening_since:
            self._listening_since = now
        self._heard[name] = self._latest = now
        # Numbered events show by themselves whether any are missing.
        missed = name in self._in_doubt and events.seq is None
        self._in_doubt.discard(name)
        released: Released = [LostEvents(GAP)] if missed else []
        events_only = replace(batch, last=False) if batch.last else batch
        ordering = self._orderings[name]
        self._duplicates -= ordering.duplicates
        released += ordering.push(events_only, events.source, events.seq, now)
        self._duplicates += ordering.duplicates
        if ordering.holds_events:
            self._holding.add(name)
        released = _of(name, released) + (self._let_go(name) if batch.last else [])
        return released + self._let_silent_go(now)

    def _let_silent_go(self, now: float) -> Released:
        """Only another's message ends a replica, so a silent queue stays as it is."""
        if now - self._listening_since < GONE_AFTER or 0 <= now - self._checked < CHECK_EVERY:
            return []
        silent = (name for name, heard in self._heard.items() if now - heard > GONE_AFTER)
        gone = list(itertools.islice(silent, MAX_GONE_AT_ONCE))
        self._checked = now if len(gone) < MAX_GONE_AT_ONCE else self._checked
        return [piece for name in gone for piece in self._let_go(name)]

    def _let_go(self, name: str) -> Released:
        ordering = self._orderings.pop(name)
        del self._heard[name]
        self._holding.discard(name)
        return [*self._expired(name, ordering, math.inf), Batch.farewell(name)]

    def _expired(self, name: str, ordering: Ordering, now: float) -> Released:
        self._duplicates -= ordering.duplicates
        released = ordering.expire(now)
        self._duplicates += ordering.duplicates
        return _of(name, released)

    def expire(self, now: float) -> Released:
        """Stop waiting for late events."""
        orderings = [(name, self._orderings[name]) for name in sorted(self._holding)]
        released = [piece for name, each in orderings for piece in self._expired(name, each, now)]
        self._holding = {name for name, each in orderings if each.holds_events}
        return released

    def summary(self) -> SendersSummary:
        return SendersSummary(
            last_heard=self._latest,
            duplicates=self._duplicates,
            places={name: each.places for name, each in self._orderings.items()},
            is_merging=any(each.is_merging for each in self._orderings.values()),
        )

    def resume(self, summary: SendersSummary) -> None:
        """Expect the events that follow those of the summary."""
        self._latest, self._duplicates = summary.last_heard, summary.duplicates
        for name, places in summary.places.items():
            self._orderings[name], self._heard[name] = Ordering(self._settings), self._latest
            self._orderings[name].resume(places)


def _check_size(replicas: int, is_new: bool, classes: int) -> None:
    if replicas + is_new > limits.REPLICAS:
        raise BadMessage("too_many_replicas", f"a queue may have {limits.REPLICAS:,}")
    if (replicas + is_new) * classes > limits.REPLICA_CLASSES:
        reason = "too_many_replicas" if is_new else "too_many_classes"
        raise BadMessage(reason, f"replicas times classes may be {limits.REPLICA_CLASSES:,}")


def _of(replica: str, released: Released) -> Released:
    if not replica:
        return released
    return [replace(p, replica=replica) if isinstance(p, LostEvents) else p for p in released]
