"""Puts the events of a host's workers in order, as those of one line."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from itertools import chain
from operator import itemgetter
from typing import Any

from ..admission.event_log import columns_of
from ..transport.reporter import Message, new_source

# Seconds that we wait for a worker whose events are behind the others'. Later ones are postdated.
MAX_LAG = 0.5

EventRow = tuple[Any, ...]  # an event, with the fields of admission/event_log.py
_TIME = itemgetter(0)


class OpenJobs:
    """The jobs that have arrived and not left, by the events so far."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, Any, str], int] = {}  # by class, id and route

    def add(self, rows: Iterable[EventRow]) -> None:
        counts = self._counts
        for _, event, class_, _, id, _, route, _ in rows:
            if event == "arrival":
                counts[class_, id, route] = counts.get((class_, id, route), 0) + 1
            elif (
                event not in ("drop", "throttle") and (n := counts.pop((class_, id, route), 1)) > 1
            ):
                counts[class_, id, route] = n - 1

    def rows(self, time: float, event: str, failed: bool = False) -> list[EventRow]:
        """That event for each of them."""
        jobs = Counter(self._counts).elements()
        return [(time, event, class_, 1.0, id, None, route, failed) for class_, id, route in jobs]


class Merge:
    def __init__(self) -> None:
        self._rows: list[EventRow] = []  # not passed on yet
        self._open: dict[int, OpenJobs] = {}  # by worker
        self._known_until: dict[int, float] = {}
        self._until = -math.inf
        self._content: Counter[str] = Counter()
        self._source, self._seq = new_source(), 0

    def add(self, worker: int, rows: list[EventRow], known_until: float) -> None:
        """The worker's later events will not be older than `known_until`."""
        self._open.setdefault(worker, OpenJobs()).add(rows)
        self._known_until[worker] = known_until
        self._rows += rows

    def remove(self, worker: int, now: float) -> None:
        """The requests that a worker had when it died have failed."""
        if jobs := self._open.pop(worker, None):
            self._rows += jobs.rows(now, "departure", failed=True)
            del self._known_until[worker]

    def take(self) -> Message | None:
        """The events up to the time that every worker has reached, if there are any."""
        times = self._known_until.values() or [math.inf]
        until = max(min(times), max(times) - MAX_LAG, self._until)
        self._rows.sort(key=_TIME)
        if not (count := bisect_right(self._rows, until, key=_TIME)):
            return None
        rows, self._rows = self._rows[:count], self._rows[count:]
        message = columns_of(list(chain.from_iterable(rows)), 0.0, sized=False)
        if rows[0][0] < self._until:
            message["time"] = [max(each, self._until) for each in message["time"]]
        self._until = message["time"][-1]
        for (event, class_), n in Counter(map(itemgetter(1, 2), rows)).items():
            self._content[class_] += {"arrival": n, "drop": 0, "throttle": 0}.get(event, -n)
        message |= {"source": self._source, "seq": self._seq, "content": dict(self._content)}
        self._seq += count
        return message
