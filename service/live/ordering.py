"""Puts a queue's batches back in order.

Theory of operation
-------------------
First, for each source that numbers its events: duplicates go, and a batch that comes early waits
for the missing one. When that has taken too long, the hole is a gap.

Second, events are merged by time. That delays them, so it begins only when it is needed: when the
operator states a lateness, a second source speaks, or an event comes late. An event is then let go
once every source that is still speaking has got past its time.

`now` is the receiver's clock in seconds. It is handed in, and only ends waiting.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from queuetune.estimator.core.events import Batch, Floats, LostEvents, concatenate
from queuetune.estimator.core.settings import LATENESS, Settings
from queuetune.estimator.core.state import GAP, SOURCE_RESTART

MAX_SOURCES = 4096  # beyond that, the one silent for longest is forgotten
MAX_HELD_EVENTS, MAX_HELD_BATCHES = 200_000, 2000  # behind a missing batch; they bound memory
MIN_HELD_BATCHES = 4  # early batches that are held however much event time they span
HELD_BATCHES_PER_MERGE = 4  # held batches for each that must come between two merges
MAX_DUPLICATES = 100  # batches in a row; more are a source that has started again

Released = list[Batch | LostEvents]
# How far a source has got: the number of its next event, and the time of its last one.
Place = tuple[int, float]


@dataclass
class Source:
    heard: float = -np.inf
    next: int = -1
    latest: float = -np.inf  # event time, in what was let through
    duplicates: int = 0
    waiting_since: float = 0.0
    early: dict[int, Batch] = field(default_factory=dict)


class Ordering:
    def __init__(self, settings: Settings) -> None:
        self.duplicates = 0  # events
        self.lateness = LATENESS if settings.lateness is None else settings.lateness
        self._merging = bool(settings.lateness)
        self._sources: dict[str, Source] = {}
        self._waiting: set[str] = set()  # the sources that have early batches
        self._held: list[Batch] = []
        self._unmerged = 0  # batches that have been held since we last tried to let some go
        self._released = -np.inf  # event time

    def push(self, batch: Batch, name: str, seq: int | None, now: float) -> Released:
        source = self._sources[name] = (
            self._sources.pop(name) if name in self._sources else Source()
        )
        if len(self._sources) > MAX_SOURCES:
            del self._sources[forgotten := next(iter(self._sources))]
            self._waiting.discard(forgotten)
        if len(batch) or source.heard == -np.inf:  # Heartbeats alone must not hold others up.
            source.heard = now
        if self._is_routine(source, batch, seq):
            source.next, source.duplicates = source.next + len(batch), 0
            source.latest = self._released = float(batch.time[-1])
            return [batch]
        pieces: Released = [batch] if seq is None else self._in_sequence(source, batch, seq, now)
        if seq is None and len(batch):
            source.latest = batch.time[-1] - self.lateness
        if source.early:
            self._waiting.add(name)
        released = self._by_time(pieces + self._given_up(now), now)
        self._unmerged += 1
        # A merge takes time for all that is held, so with many sources it is done more seldom.
        return (
            released + self._merged(now)
            if self._unmerged > len(self._held) // HELD_BATCHES_PER_MERGE
            else released
        )

    @property
    def holds_events(self) -> bool:
        return bool(self._held or self._waiting)

    @property
    def is_merging(self) -> bool:
        """Whether events are held that wait for those of other sources."""
        return bool(self._held)

    @property
    def places(self) -> dict[str, Place]:
        """How far each source that numbers its events has got."""
        numbered = ((name, each) for name, each in self._sources.items() if each.next >= 0)
        return {name: (each.next, each.latest) for name, each in numbered}

    def resume(self, places: Mapping[str, Place]) -> None:
        self._sources = {name: Source(next=n, latest=time) for name, (n, time) in places.items()}

    def _is_routine(self, source: Source, batch: Batch, seq: int | None) -> bool:
        """The next batch of the only source, in order: by far the commonest case."""
        if seq != source.next or source.early or self._merging or len(self._sources) > 1:
            return False
        return len(batch) > 0 and _lateness_in(batch.time, self._released) == 0

    def expire(self, now: float) -> Released:
        """What has waited long enough. Infinity lets everything go."""
        return self._by_time(self._given_up(now), now) + self._merged(now)

    def _given_up(self, now: float) -> Released:
        """The early batches whose missing ones are not worth waiting for any more."""
        pieces: Released = []
        waiting = [self._sources[name] for name in sorted(self._waiting)]
        crowded = sum(len(source.early) for source in waiting) > MAX_HELD_BATCHES
        for source in waiting:
            while source.early and (crowded or self._is_hopeless(source, now)):
                source.next, source.waiting_since = min(source.early), min(now, source.heard)
                pieces += [LostEvents(GAP), *self._continued(source)]
        self._waiting = {name for name in self._waiting if self._sources[name].early}
        return pieces

    def _is_hopeless(self, source: Source, now: float) -> bool:
        if now - source.waiting_since >= self.lateness:
            return True
        times = [batch.time[-1] for batch in source.early.values() if len(batch)]
        long = len(times) >= MIN_HELD_BATCHES and max(times) - min(times) > self.lateness
        return long or sum(map(len, source.early.values())) > MAX_HELD_EVENTS

    def _in_sequence(self, source: Source, batch: Batch, seq: int, now: float) -> Released:
        faults: Released = []
        if source.next < 0:
            source.next = seq
        elif seq < source.next and seq + len(batch) <= source.next:
            if not len(batch):
                return []
            source.duplicates += 1
            if batch.time[0] <= source.latest and source.duplicates <= MAX_DUPLICATES:
                self.duplicates += len(batch)
                return []
            faults, source.next, source.early = [LostEvents(SOURCE_RESTART)], seq, {}
        source.duplicates = 0
        if not source.early:
            source.waiting_since = now
        other = source.early.get(seq, batch)
        self.duplicates += 0 if other is batch else min(len(batch), len(other))
        source.early[seq] = max(batch, other, key=len)
        return faults + self._continued(source)

    def _continued(self, source: Source) -> Released:
        pieces: Released = []
        while source.early and (seq := min(source.early)) <= source.next:
            batch, seen = source.early.pop(seq), source.next - seq
            self.duplicates += min(seen, len(batch))
            if seen == 0 or seen < len(batch):
                pieces.append(batch[seen:] if seen else batch)
                source.next = seq + len(batch)
                source.latest = batch.time[-1] if len(batch) else source.latest
        return pieces

    def _by_time(self, pieces: Released, now: float) -> Released:
        released: Released = []
        for piece in pieces:
            if isinstance(piece, LostEvents):
                released += [*self._release(np.inf), piece]
                continue
            behind = _lateness_in(piece.time, self._released)
            self._merging = (
                self._merging or 0 < behind <= self.lateness or len(self._speaking(now)) > 1
            )
            if self._merging and behind <= self.lateness:
                self._held.append(piece)
                continue
            # In order, or so far out of it that the clock has stepped: sorting would do harm.
            released += [*self._release(np.inf), piece]
            self._released = piece.time[-1] if len(piece) else self._released
        return released

    def _speaking(self, now: float) -> list[Source]:
        return [each for each in self._sources.values() if now - each.heard < self.lateness]

    def _merged(self, now: float) -> list[Batch]:
        """What every source that is still speaking has got past."""
        self._unmerged = 0
        if not self._held:
            return []
        full = len(self._held) > MAX_HELD_BATCHES or sum(map(len, self._held)) > MAX_HELD_EVENTS
        passed = () if full else (each.latest for each in self._speaking(now))
        return self._release(min(passed, default=np.inf))

    def _release(self, until: float) -> list[Batch]:
        """The held events up to this time, in order. The latest stated content keeps its place."""
        if not self._held:
            return []
        events, ends = concatenate(self._held), np.cumsum([len(each) for each in self._held])
        order = events.time.argsort(kind="stable")
        count = int(np.searchsorted(events.time[order], until, side="right"))
        stated, place, rest, places = None, 0, [], order.argsort()
        for batch, end in zip(self._held, ends.tolist(), strict=True):
            own = places[end - len(batch) : end].tolist()
            if own and max(own) >= count:
                whole = min(own) >= count
                rest.append(batch if whole else batch.take(batch.time > until, batch.content))
            elif batch.content is not None and (own or len(self._held) == 1):
                after = max(own, default=-1) + 1
                stated, place = (batch.content, after) if after >= place else (stated, place)
        self._held = rest
        if count:
            self._released = events.time[order[count - 1]]
        first = events.take(order[:place], stated)
        both = first, events.take(order[place:count])
        return [each for each in both if len(each) or each.content is not None]


def _lateness_in(times: Floats, latest: float) -> float:
    """The most by which one of the times is earlier than `latest`, or than one before it."""
    if not len(times):
        return 0.0
    return float((np.maximum(np.maximum.accumulate(times), latest) - times).max())
