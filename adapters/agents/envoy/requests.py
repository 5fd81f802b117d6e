"""The events of one Envoy process in order of time, checked against its own counts.

Each of Envoy's threads sends its entries by itself, so they are held for a moment and sorted.
Entries can be lost, and requests may have begun before we did. If Envoy's count of active requests
differs from ours at several polls in a row, ours is set right, and the service sees the jump.
"""

import heapq
import itertools
from collections import deque

from queuetune.adapters.client.transport.reporter import LARGEST_BATCH, Message, new_source
from queuetune.adapters.client.web.routes import NO_ROUTE, Routes

from .config import Entry

HOLD_SECONDS = 0.08  # seconds; four times the interval at which Envoy sends
LASTING_POLLS = 5  # at which the counts must all differ the same way
KEPT_EVENTS = 100_000  # while the broker is away
CLASS = "default"


class RequestEvents:
    def __init__(self, now: float, active: int) -> None:
        self.replica = new_source()
        self.starts = self.corrections = 0  # so far
        self._held: list[tuple[float, int, Entry | int]] = []  # a heap of entries and polls
        self._inside: dict[str, int | None] = {}  # each one's number; None if it is exempt
        self._unnamed = active  # that are in flight, and whose start we did not see
        self._surpluses: deque[int] = deque(maxlen=LASTING_POLLS)
        self._events: deque[tuple[float, str, int | None, str | None]] = deque(maxlen=KEPT_EVENTS)
        self._began = self._released = now
        self._numbers, self._count, self._routes = itertools.count(), 0, Routes()

    def add(self, time: float, news: Entry | int) -> None:
        """An entry, or Envoy's count of active requests."""
        if time >= self._began:
            heapq.heappush(self._held, (time, next(self._numbers), news))

    def release(self, now: float) -> None:
        while (
            self._held and not now - HOLD_SECONDS < self._held[0][0] < now + 1
        ):  # The clock may step.
            time, number, news = heapq.heappop(self._held)
            self._released = max(self._released, time) if time > self._released - 1 else time
            if isinstance(news, int):
                self._compare(news)
            elif news.is_start:
                self._start(news, number)
            else:
                self._end(news, number)

    def _start(self, entry: Entry, number: int) -> None:
        self.starts += 1
        self._inside[entry.id] = None if entry.is_exempt else number
        if not entry.is_exempt:
            self._tell("arrival", number, self._routes.label(entry.method, entry.path))

    def _end(self, entry: Entry, number: int) -> None:
        """Report a request's end.

        With no status, the client has gone or Envoy has given up, and the app may work on.
        """
        event = "departure" if entry.status else "abandon"
        if entry.id in self._inside:
            if (job := self._inside.pop(entry.id)) is not None:
                self._tell(event, job, None)
        elif entry.is_overflow and not entry.is_exempt:
            self._tell("drop", number, self._routes.label(entry.method, entry.path))
        elif entry.status and self._unnamed:  # Without a status it may never have connected.
            self._unnamed -= 1
            self._tell(event, None, None)
        if entry.status not in (0, *NO_ROUTE) and not self._routes.label(entry.method, entry.path):
            self._routes.learn(entry.method, entry.path)

    def _tell(self, event: str, job: int | None, hint: str | None) -> None:
        self._events.append((self._released, event, job, hint))
        self._count += 1

    def _compare(self, active: int) -> None:
        self._surpluses.append(len(self._inside) + self._unnamed - active)
        surplus = max(min(self._surpluses), 0) + min(max(self._surpluses), 0)
        if surplus and len(self._surpluses) == LASTING_POLLS:
            self._surpluses.clear()
            self.corrections += 1
            for oldest in list(self._inside)[: max(surplus - self._unnamed, 0)]:
                del self._inside[oldest]
            self._unnamed = max(self._unnamed - surplus, 0)

    def take(self) -> Message:
        message: Message = {"source": self.replica, "replica": self.replica}
        message["seq"] = self._count - len(self._events)
        events = [self._events.popleft() for _ in range(min(len(self._events), LARGEST_BATCH))]
        for n, key in enumerate(("time", "event", "id", "hint")):
            message[key] = [each[n] for each in events]
        if not self._events:
            named = sum(each is not None for each in self._inside.values())
            message["content"] = {CLASS: named + self._unnamed}
        return message
