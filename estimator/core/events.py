"""What a queue tells us, in columns."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .column import numbered
from .hints import Hints
from .jit import inline_or, kernel
from .routes import RouteColumn

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]
Ids: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

DEFAULT_CLASS = "default"
NO_ID = -(2**63)
MAX_SERVERS = 10**6


class Event(IntEnum):
    """What happened to a job."""

    ARRIVAL = 0  # admitted
    DROP = 1  # rejected
    DEPARTURE = 2  # served
    ABANDON = 3  # left unserved
    THROTTLE = 4  # rejected below the threshold, by feedback


ARRIVAL, DROP, DEPARTURE, ABANDON, THROTTLE = map(int, Event)  # for kernels
# By event: whether it is an offered job, and what it does to the content.
IS_OFFER = np.array([True, True, False, False, True])
CONTENT_CHANGE = np.array([1, 0, -1, -1, 0])

EVENT_NAMES = tuple(event.name.lower() for event in Event)
EVENT_CODES = {name: code for code, name in enumerate(EVENT_NAMES)}

_TYPES = {"time": "f8", "event": "u1", "class_index": "i4", "size": "f8", "id": "i8"}
_COLUMNS = [
    (name, np.dtype(kind)) for name, kind in (_TYPES | {"failed": "?", "timed_out": "?"}).items()
]


@dataclass(frozen=True, slots=True)
class Batch:
    """Events in the order in which they happened. `class_index` points into `classes`."""

    time: Floats
    event: NDArray[np.uint8]
    class_index: Indices
    classes: tuple[str, ...]
    content: Mapping[str, float] | None = None  # after the last event
    thresholds: Mapping[str, int] | None = None  # really in force
    size: Floats | None = None  # NaN where unknown
    id: Ids | None = None  # of each event's job; NO_ID where unknown
    servers: int | None = None  # jobs that the queue can serve at once, now
    replica: str = ""  # whose line all this is about, if the queue has several
    last: bool = False  # whether that replica has gone after these events
    hint: Hints | None = None  # may be given as a list of labels and numbers
    tolled: bool = False  # whether these jobs were judged by a toll, and not by the thresholds
    patient: bool = False  # whether nobody waits for these jobs' answers, as in a job queue
    exact_servers: bool = False  # whether the line cannot serve more than `servers` at once
    route: RouteColumn | None = None  # may be given as a list of labels and Nones
    failed: Flags | None = None  # true on the departures of jobs that ended in an error
    timed_out: Flags | None = None  # true on the departures of jobs whose callers had gone

    def __post_init__(self) -> None:
        # The compiled scan checks no index, so this is the place that keeps it within its arrays.
        for name, dtype in _COLUMNS:
            column = getattr(self, name)
            if column is None:
                continue
            if not (type(column) is np.ndarray and column.dtype == dtype and column.flags.carray):
                column = np.asarray(column)
                if name == "id" and column.size and column.dtype.kind not in "iu":
                    raise ValueError("id must be a column of integers")
                object.__setattr__(self, name, column := np.array(column, dtype))
            if column.shape != (self.time.size,):
                raise ValueError(f"time and {name} must be columns of one length")
        for name, kind in (("hint", Hints), ("route", RouteColumn)):
            if (names := getattr(self, name)) is not None:
                object.__setattr__(self, name, names if isinstance(names, kind) else kind.of(names))
                if len(getattr(self, name)) != len(self.time):
                    raise ValueError(f"time and {name} must be columns of one length")
        if self.servers is not None and not (0 <= self.servers <= MAX_SERVERS):
            raise ValueError(f"servers must be from 0 to {MAX_SERVERS:,}")
        if not _is_sound(self.time, self.event, self.class_index, len(self.classes)):
            raise ValueError("a time is not finite, or an event or class index is out of range")

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[float, str, str]]) -> Self:
        """Build a batch from (time, event name, class name) rows."""
        rows = list(rows)
        if unknown := {event for _, event, _ in rows} - EVENT_CODES.keys():
            raise ValueError(f"unknown event {min(unknown)!r}: use one of {', '.join(EVENT_NAMES)}")
        class_index, classes = index_classes([name for _, _, name in rows])
        time = np.array([time for time, _, _ in rows], np.float64)
        event = np.array([EVENT_CODES[event] for _, event, _ in rows], np.uint8)
        return cls(time, event, class_index, classes)

    @classmethod
    def farewell(cls, replica: str) -> Self:
        return replace(cls.from_rows([]), replica=replica, last=True)

    def __getitem__(self, part: slice) -> "Batch":
        """Some of the events. The content goes with the last one."""
        content = self.content if part.indices(len(self))[1] == len(self) else None
        return self.take(part, content)

    def take(
        self, which: NDArray[Any] | slice, content: Mapping[str, float] | None = None
    ) -> "Batch":
        """The events at these indices or under this mask, and the content after them."""
        return Batch(
            self.time[which],
            self.event[which],
            self.class_index[which],
            self.classes,
            content,
            self.thresholds,
            None if self.size is None else self.size[which],
            None if self.id is None else self.id[which],
            self.servers,
            self.replica,
            hint=None if self.hint is None else self.hint[which],
            tolled=self.tolled,
            patient=self.patient,
            exact_servers=self.exact_servers,
            route=None if self.route is None else self.route[which],
            failed=None if self.failed is None else self.failed[which],
            timed_out=None if self.timed_out is None else self.timed_out[which],
        )

    @property
    def offered(self) -> int:
        """The number of jobs offered, admitted or not."""
        return int(np.count_nonzero(IS_OFFER[self.event]))


@dataclass(frozen=True, slots=True)
class Jobs:
    """Offered jobs in order of arrival. `class_index` points into `classes`."""

    time: Floats
    size: Floats
    class_index: Indices
    classes: tuple[str, ...]
    work: Floats | None = None  # where the service time does not follow from the size
    patience: Floats | None = None  # the longest that each would wait for a server
    servers: int | None = None  # where they are not those of the settings
    hint: Hints | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice) -> "Jobs":
        return self.take(part)

    def take(self, which: NDArray[Any] | slice) -> "Jobs":
        columns = self.time[which], self.size[which], self.class_index[which]
        work, patience = (
            None if each is None else each[which] for each in (self.work, self.patience)
        )
        hint = None if self.hint is None else self.hint[which]
        return Jobs(*columns, self.classes, work, patience, self.servers, hint)


@dataclass(frozen=True, slots=True)
class LostEvents:
    """Stands between two batches. `fault` is the kind, as numbered in state.py."""

    fault: int
    replica: str = ""


@kernel
def _is_sound(time: Floats, event: NDArray[np.uint8], class_index: Indices, classes: int) -> bool:
    return _are_all_sound(time, event, class_index, classes)


def _are_extremes_sound(time: Any, event: Any, class_index: Any, classes: int) -> bool:
    used = set(class_index)
    is_in_range = max(set(event), default=0) <= THROTTLE and all(0 <= i < classes for i in used)
    return is_in_range and (math.isfinite(sum(time)) or all(map(math.isfinite, time)))


@inline_or(_are_extremes_sound)
def _are_all_sound(
    time: Floats, event: NDArray[np.uint8], class_index: Indices, classes: int
) -> bool:
    sound = True
    for n in range(len(time)):
        sound &= math.isfinite(time[n]) & (event[n] <= THROTTLE) & (0 <= class_index[n] < classes)
    return sound


def concatenate(batches: Sequence[Batch]) -> Batch:
    """One after another, with the latest thresholds and servers, and no content."""
    numbers: dict[str, int] = {}
    thresholds: dict[str, int] = {}
    class_indices, servers = [], None
    for batch in batches:
        known_as = np.array([numbers.setdefault(name, len(numbers)) for name in batch.classes], int)
        class_indices.append(known_as[batch.class_index])
        thresholds |= batch.thresholds or {}
        servers = servers if batch.servers is None else batch.servers

    def joined(name: str, blank: Callable[[int], Any], join: Any = np.concatenate) -> Any:
        """An optional column, in which the batches that lack it are blank."""
        parts = [(getattr(batch, name), len(batch)) for batch in batches]
        if all(part is None for part, _ in parts):
            return None
        return join([blank(count) if part is None else part for part, count in parts])

    return Batch(
        np.concatenate([batch.time for batch in batches]),
        np.concatenate([batch.event for batch in batches]),
        np.concatenate(class_indices),
        tuple(numbers),
        thresholds=thresholds,
        size=joined("size", lambda count: np.full(count, np.nan)),
        id=joined("id", lambda count: np.full(count, NO_ID)),
        servers=servers,
        replica=batches[0].replica,
        hint=joined("hint", Hints.none, Hints.joined),
        tolled=any(batch.tolled for batch in batches),
        exact_servers=batches[-1].exact_servers,
        patient=any(batch.patient for batch in batches),
        route=joined("route", RouteColumn.none, RouteColumn.joined),
        failed=joined("failed", lambda count: np.zeros(count, bool)),
        timed_out=joined("timed_out", lambda count: np.zeros(count, bool)),
    )


def index_classes(names: list[str]) -> tuple[Indices, tuple[str, ...]]:
    """Number a column of class names in sorted order."""
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    if len(numbers) == 1:
        return np.zeros(len(names), np.int32), tuple(numbers)
    return numbered(names, numbers), tuple(numbers)
