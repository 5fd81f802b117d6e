"""What a queue tells us, in columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from operator import itemgetter
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .jit import kernel

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]

DEFAULT_CLASS = "default"


class Event(IntEnum):
    """What happened to a job."""

    ARRIVAL = 0  # admitted
    DROP = 1  # refused
    DEPARTURE = 2  # served
    ABANDON = 3  # left unserved
    THROTTLE = 4  # refused below the threshold, by feedback


ARRIVAL, DROP, DEPARTURE, ABANDON, THROTTLE = map(int, Event)  # for kernels
# By event: whether it is an offered job, and what it does to the content.
IS_OFFER = np.array([True, True, False, False, True])
CONTENT_CHANGE = np.array([1, 0, -1, -1, 0])

EVENT_NAMES = tuple(event.name.lower() for event in Event)
EVENT_CODES = {name: code for code, name in enumerate(EVENT_NAMES)}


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

    def __post_init__(self) -> None:
        # The compiled scan checks no index, so this is the place that keeps it within its arrays.
        for name, dtype in (("time", np.float64), ("event", np.uint8), ("class_index", np.int32)):
            column = getattr(self, name)
            if getattr(column, "dtype", None) != dtype or not column.flags.carray:
                object.__setattr__(self, name, np.array(column, dtype))
        if not self.time.shape == self.event.shape == self.class_index.shape == (self.time.size,):
            raise ValueError("time, event and class_index must be columns of one length")
        if self.size is not None:
            object.__setattr__(self, "size", np.require(self.size, np.float64, ["C", "W"]))
            if self.size.shape != self.time.shape:
                raise ValueError("time and size must be columns of one length")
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

    def __getitem__(self, part: slice) -> "Batch":
        """Some of the events. The content goes with the last one."""
        content = self.content if part.indices(len(self))[1] == len(self) else None
        columns = self.time[part], self.event[part], self.class_index[part]
        size = None if self.size is None else self.size[part]
        return Batch(*columns, self.classes, content, self.thresholds, size)

    def take(self, which: NDArray[Any]) -> "Batch":
        """The events at these indices or under this mask, without the content."""
        columns = self.time[which], self.event[which], self.class_index[which]
        size = None if self.size is None else self.size[which]
        return Batch(*columns, self.classes, None, self.thresholds, size)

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

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice) -> "Jobs":
        more = (None if each is None else each[part] for each in (self.work, self.patience))
        return Jobs(self.time[part], self.size[part], self.class_index[part], self.classes, *more)


@dataclass(frozen=True, slots=True)
class LostEvents:
    """Stands between two batches. `fault` is the kind, as numbered in state.py."""

    fault: int


@kernel
def _is_sound(time: Floats, event: NDArray[np.uint8], class_index: Indices, classes: int) -> bool:
    sound = True
    for n in range(len(time)):
        sound &= np.isfinite(time[n]) & (event[n] <= THROTTLE) & (0 <= class_index[n] < classes)
    return sound


def concatenate(batches: Sequence[Batch]) -> Batch:
    """One after another, with the latest thresholds and no content."""
    numbers: dict[str, int] = {}
    thresholds: dict[str, int] = {}
    columns: list[tuple[NDArray[Any], ...]] = []
    for batch in batches:
        known_as = np.array([numbers.setdefault(name, len(numbers)) for name in batch.classes], int)
        size = np.full(len(batch), np.nan) if batch.size is None else batch.size
        columns.append((batch.time, batch.event, known_as[batch.class_index], size))
        thresholds |= batch.thresholds or {}
    time, event, class_index, size = map(np.concatenate, zip(*columns, strict=True))
    sized = any(batch.size is not None for batch in batches)
    return Batch(
        time, event, class_index, tuple(numbers), None, thresholds, size if sized else None
    )


def index_classes(names: list[str]) -> tuple[Indices, tuple[str, ...]]:
    """Number a column of class names in sorted order."""
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    if len(names) < 2 or len(numbers) > 256:
        return np.array([numbers[name] for name in names], np.int32), tuple(numbers)
    found = bytearray(itemgetter(*names)(numbers))  # several times as fast as that loop
    return np.frombuffer(found, np.uint8).astype(np.int32), tuple(numbers)
