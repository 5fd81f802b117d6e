"""Who sends a queue's events: an ordering for each replica, and when it was last heard."""

import math
from dataclasses import replace
from typing import Any

from queuetune.adapters.client import limits
from queuetune.adapters.protocol.messages import BadMessage, Events
from queuetune.estimator import Batch, Settings
from queuetune.estimator.core.events import LostEvents
from queuetune.estimator.core.state import GAP
from queuetune.estimator.ipa.ordering import Ordering, Released
from queuetune.estimator.snapshot import restore, snapshot

GONE_AFTER = 16.0  # seconds, in which a replica sends three heartbeats
CHECK_EVERY = 1.0  # seconds


class Senders:
    """Sources that name no replica share one line, and stand under the name ""."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._orderings: dict[str, Ordering] = {}
        self._heard: dict[str, float] = {}
        self._in_doubt: set[str] = set()
        self._holding: set[str] = set()  # those whose orderings may hold events
        self._duplicates = 0  # of those that have gone
        self._latest, self._checked = 0.0, -math.inf
        self._listening_since = math.inf

    @property
    def duplicates(self) -> int:
        return self._duplicates + sum(each.duplicates for each in self._orderings.values())

    @property
    def holds_events(self) -> bool:
        return bool(self._holding)

    @property
    def may_share_a_line(self) -> bool:
        """Whether any sender names no replica."""
        return "" in self._orderings

    def may_have_missed(self) -> None:
        self._in_doubt = set(self._orderings)

    def push(self, events: Events, now: float) -> Released:
        """What is in order now. Raises BadMessage before anything has changed."""
        batch, name = events.batch, events.batch.replica
        if name not in self._orderings:
            if len(self._orderings) >= limits.REPLICAS:
                raise BadMessage("too_many_replicas", f"a queue may have {limits.REPLICAS:,}")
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
        released += self._orderings[name].push(events_only, events.source, events.seq, now)
        if self._orderings[name].holds_events:
            self._holding.add(name)
        released = _of(name, released) + (self._let_go(name) if batch.last else [])
        return released + self._let_silent_go(now)

    def _let_silent_go(self, now: float) -> Released:
        """Only another's message ends a replica, so a silent queue stays as it is."""
        if now - self._listening_since < GONE_AFTER or 0 <= now - self._checked < CHECK_EVERY:
            return []
        self._checked = now
        silent = [name for name, heard in self._heard.items() if now - heard > GONE_AFTER]
        return [piece for name in silent for piece in self._let_go(name)]

    def _let_go(self, name: str) -> Released:
        ordering = self._orderings.pop(name)
        del self._heard[name]
        self._holding.discard(name)
        self._duplicates += ordering.duplicates
        return [*_of(name, ordering.expire(math.inf)), Batch.farewell(name)]

    def expire(self, now: float) -> Released:
        """Stop waiting for late events."""
        orderings = [(name, self._orderings[name]) for name in sorted(self._holding)]
        released = [piece for name, each in orderings for piece in _of(name, each.expire(now))]
        self._holding = {name for name, each in orderings if each.holds_events}
        return released

    def snapshot(self) -> dict[str, Any]:
        orderings = {name: snapshot(each) for name, each in self._orderings.items()}
        return {
            "orderings": orderings,
            "heard": self._heard,
            "latest": self._latest,
            "duplicates": self._duplicates,
        }

    def load(self, saved: dict[str, Any]) -> None:
        for name, each in saved["orderings"].items():
            self._orderings[name] = restore(Ordering(self._settings), each, "ordering")
        self._heard, self._latest = saved["heard"], saved["latest"]
        self._duplicates = saved["duplicates"]
        self._holding = {name for name, each in self._orderings.items() if each.holds_events}


def _of(replica: str, released: Released) -> Released:
    if not replica:
        return released
    return [replace(p, replica=replica) if isinstance(p, LostEvents) else p for p in released]
