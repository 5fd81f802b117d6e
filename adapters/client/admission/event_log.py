"""The latest events of a line, until each of its readers has had them."""

from typing import Any

from ..transport.reporter import LARGEST_BATCH, Message
from .toll import hint_of

FIELDS = 8  # of an event: its time, kind, class, size, id, hint, route, and whether the job failed
SERVED_ABANDON = "served abandon"  # The job had its service, but nobody was left to answer.


class EventLog:
    """Its owner locks it, and appends to `fields` directly, since every job does that twice.

    One flat list is cheap for the garbage collector.
    """

    def __init__(self, buffer: int) -> None:
        self.fields: list[Any] = []
        self._kept = FIELDS * buffer
        self.most = FIELDS * (buffer + buffer // 8 + 1)  # beyond this, call `forget_oldest`
        self._first = 0  # the number of the first event that is kept
        self._next: dict[str, int] = {}  # for each reader

    def add_reader(self, reader: str) -> None:
        """Add a reader, which begins with the oldest event that is kept."""
        self._next[reader] = self._first

    def remove_reader(self, reader: str) -> None:
        self._next.pop(reader, None)

    def forget_oldest(self) -> None:
        self._forget(max(len(self.fields) - self._kept, 0) // FIELDS)

    def _forget(self, events: int) -> None:
        del self.fields[: FIELDS * events]
        self._first += events

    def read(self, reader: str) -> tuple[int, list[Any], bool]:
        """The number of the reader's next event, a batch from there, and whether that is all."""
        self.forget_oldest()
        number = max(self._next.get(reader, 0), self._first)
        start = FIELDS * (number - self._first)
        batch = self.fields[start : start + FIELDS * LARGEST_BATCH]
        is_all = start + len(batch) == len(self.fields)
        self._next[reader] = number + len(batch) // FIELDS
        self._forget(max(min(self._next.values()) - self._first, 0))
        return number, batch, is_all


def columns_of(fields: list[Any], epoch: float, sized: bool) -> Message:
    """Some events as a message has them. `epoch` is added to their times."""
    times, kinds, classes, sizes, ids, keys, routes, failed = (
        fields[n::FIELDS] for n in range(FIELDS)
    )
    columns: Message = {}
    if SERVED_ABANDON in kinds:
        columns["served"] = [id for id, k in zip(ids, kinds, strict=True) if k == SERVED_ABANDON]
        kinds = ["abandon" if each == SERVED_ABANDON else each for each in kinds]
    columns |= {"time": [each + epoch for each in times], "event": kinds, "class": classes}
    if sized:
        columns["size"] = sizes
    if ids.count(None) < len(ids):
        columns["id"] = ids
    if hints := {key: hint_of(key) for key in set(keys) - {None}}:
        columns["hint"] = list(map(hints.get, keys))
    if any(routes):
        columns["route"] = [each or None for each in routes]
    if any(failed):
        columns["failed"] = list(map(bool, failed))
    return columns
