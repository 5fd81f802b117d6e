"""The requests that each worker of a host has admitted, in memory that all those workers see.

A worker writes only its own seats, so nothing is locked, and its death can leave nothing half done.
Classes and routes appear as marks, which each worker works out from their names.
"""

import functools
import hashlib
import heapq
import mmap
import struct
from collections.abc import Iterator

MAX_WORKERS = 256
MAX_SEATS = 4096  # of one worker. The others do not see its further requests.

# A seat has the marks of a class and of a route, and the time at which its request began. Once that
# has ended, it has the marks backwards and the time of the end.
_SEAT = struct.Struct("8s8sd")
_TIME = struct.Struct("d")
_CLASS_AT, _ROUTE_AT, _TIME_AT = 0, 8, 16
_TABLES = 5  # of one number for each worker, ahead of the seats
_SEATS_AT = _TABLES * MAX_WORKERS * _TIME.size
SIZE = _SEATS_AT + MAX_WORKERS * MAX_SEATS * _SEAT.size  # Only the pages in use take memory.


@functools.lru_cache(4096)
def mark_of(*names: str) -> bytes:
    return hashlib.blake2b(repr(names).encode(), digest_size=8).digest()


class Seats:
    """One worker's view. Its owner locks it. Without `memory`, the worker is alone."""

    def __init__(self, memory: mmap.mmap | None = None, worker: int = 0) -> None:
        self._memory, self._worker = memory or mmap.mmap(-1, SIZE), worker
        numbers = memoryview(self._memory)[:_SEATS_AT].cast("d")
        # For each worker: its running requests, its taken seats, the bytes up to the last of those,
        # the time before which none of its waiting requests came, and its process id. In place of
        # a last id stands the number of workers that have been here at once.
        self._running, self._taken, self._extents, self._clocks, self._pids = (
            numbers[n * MAX_WORKERS : (n + 1) * MAX_WORKERS] for n in range(_TABLES)
        )
        self._free: list[int] = []  # a heap of the seats within our extent
        self._start = _start_of(worker)

    # The workers

    def add_worker(self, pid: int) -> int | None:
        """Gives a process its number, unless all are in use. Only the leader calls this."""
        pids = self._pids[:-1].tolist()
        if 0 not in pids:
            return None
        self._pids[worker := pids.index(0)] = pid
        self._pids[-1] = max(self._pids[-1], worker + 1)
        return worker

    def remove_worker(self, worker: int) -> None:
        start, extent = _start_of(worker), int(self._extents[worker])
        self._running[worker] = self._taken[worker] = self._extents[worker] = self._pids[worker] = 0
        self._memory[start : start + extent] = bytes(extent)

    @property
    def _span(self) -> int:
        return int(self._pids[-1]) or 1

    @property
    def workers(self) -> int:
        return max(self._span - self._pids[: self._span].tolist().count(0), 1)

    def show_clock(self, time: float) -> None:
        self._clocks[self._worker] = time

    @property
    def latest_clock(self) -> float:
        return max(self._clocks[: self._span])

    # Our own requests

    def take(self, class_: str, route: str, now: float) -> int | None:
        if self._free:
            seat = heapq.heappop(self._free)
        elif (extent := int(self._extents[self._worker])) < MAX_SEATS * _SEAT.size:
            seat = self._start + extent
            self._extents[self._worker] += _SEAT.size
        else:
            return None
        _SEAT.pack_into(self._memory, seat, mark_of(class_), mark_of(class_, route), now)
        self._taken[self._worker] += 1
        self._running[self._worker] += 1
        return seat

    def end(self, seat: int, class_: str, route: str, now: float) -> None:
        """The request is over, but those that wait and came earlier have found it here."""
        marks = mark_of(class_)[::-1], mark_of(class_, route)[::-1]
        _SEAT.pack_into(self._memory, seat, *marks, now)
        self._running[self._worker] -= 1

    def free(self, seat: int) -> None:
        _SEAT.pack_into(self._memory, seat, b"", b"", 0.0)
        self._taken[self._worker] -= 1
        heapq.heappush(self._free, seat)
        if not self._taken[self._worker]:
            self._free, self._extents[self._worker] = [], 0

    # Everybody's

    @property
    def running(self) -> int:
        return int(sum(self._running[: self._span]))

    @property
    def taken_by_others(self) -> int:
        """An upper bound on `found_elsewhere`, which is far quicker to get."""
        return int(sum(self._taken[: self._span]) - self._taken[self._worker])

    def found_elsewhere(self, came: float, class_: str, route: str | None = None) -> int:
        """How many of the other workers' requests of this class, or route, were there by then."""
        mark = mark_of(class_) if route is None else mark_of(class_, route)
        offset = _CLASS_AT if route is None else _ROUTE_AT
        found = 0
        for worker, seats in self._copies():
            if worker != self._worker:
                found += seats.count(mark)
                found += sum(ended > came for ended in _times_of(seats, mark[::-1], offset))
        return found

    def began(self, class_: str, route: str) -> list[float]:
        """When each running request of this route began, in all workers."""
        mark = mark_of(class_, route)
        return [time for _, seats in self._copies() for time in _times_of(seats, mark, _ROUTE_AT)]

    def _copies(self) -> Iterator[tuple[int, bytes]]:
        for worker, extent in enumerate(self._extents[: self._span].tolist()):
            if extent:
                start = _start_of(worker)
                yield worker, self._memory[start : start + int(extent)]


def _start_of(worker: int) -> int:
    return _SEATS_AT + worker * MAX_SEATS * _SEAT.size


def _times_of(seats: bytes, mark: bytes, offset: int) -> Iterator[float]:
    at = seats.find(mark)
    while at >= 0:
        yield _TIME.unpack_from(seats, at - offset + _TIME_AT)[0]
        at = seats.find(mark, at + len(mark))
