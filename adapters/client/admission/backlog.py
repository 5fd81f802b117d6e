"""The line in front of a WSGI app, rebuilt from how long each request has waited.

That line is the server's listen backlog or its thread pool's queue, where no middleware sees it.
But requests leave it in order. So when one has its turn, we know all that had happened here when it
came. Our `Line` therefore runs on a clock that is behind by the wait: it gets each request at the
time of its arrival, and each end only when that clock has passed it. It rejects the requests that
found it full, and its events are those of any other queue.

That clock slows down as the line grows, and the tuning would learn of a sudden slowdown late. So a
request is also rejected once waits have stayed above the longest that the price allows. A line
behind one slow request clears before that.
"""

import threading
from collections import deque
from typing import NamedTuple

from .line import JobId, Line
from .tenants import Tenant
from .toll import Key

IDLE_AFTER = 0.05  # seconds in which a free worker got no request, so that none can be waiting
ONE_SERVER = {"servers": 1, "exact_servers": True}  # for a line that serves one job at a time


class Ticket(NamedTuple):
    """An admitted job."""

    class_: str
    id: JobId | None
    key: Key
    route: str
    replica: str


class Backlog:
    def __init__(self, line: Line) -> None:
        self._line = line
        self.has_one_worker = False
        self.begin()

    def begin(self) -> None:
        """Start with no requests, also after a fork."""
        self._lock = threading.Lock()
        self._clock = self._active_at = self._worked_at = self._line.clock()
        self._ended: deque[tuple[float, str, bool, Ticket]] = deque()  # later than the clock
        self._running = self._workers = 0  # now, and the most so far
        self._late_since: dict[str, float] = {}  # by class

    @property
    def idle_for(self) -> float:
        """Seconds since any admitted request was in the app."""
        return 0.0 if self._running else self._line.clock() - self._worked_at

    def enter(
        self, class_: str, key: Key, tenant: Tenant, wait: float, max_wait: float, route: str = ""
    ) -> Ticket | None:
        """None if the request is rejected."""
        with self._lock:
            now = self._active_at = self._line.clock()
            self._advance(now - wait)
            is_late = self._stays_late(class_, now, wait, max_wait)
            id = self._line.offer(class_, 1.0, None, key, True, tenant, self._clock, is_late, route)
            if id is not False:
                self._running += 1
                self._workers = max(self._workers, self._running)
                return Ticket(class_, id, key, route, self._line.source)
        self._line.rejection_log.flush()
        return None

    def _stays_late(self, class_: str, now: float, wait: float, max_wait: float) -> bool:
        if wait < max_wait / 2:
            self._late_since.pop(class_, None)
        return wait > max_wait and now - self._late_since.setdefault(class_, now) > max_wait

    def leave(self, ticket: Ticket, event: str, failed: bool = False) -> None:
        with self._lock:
            if ticket.replica is self._line.source:  # Else it is of the parent of a fork.
                self._active_at = self._worked_at = self._line.clock()
                self._running -= 1
                self._ended.append((self._active_at, event, failed, ticket))

    def catch_up(self) -> None:
        """Report the last ends, which no further request has come to report."""
        with self._lock:
            if self._running < self._workers and self._line.clock() - self._active_at > IDLE_AFTER:
                self._advance(self._active_at)

    def _advance(self, time: float) -> None:
        self._clock = max(self._clock, time)
        while self._ended and self._ended[0][0] <= self._clock:
            at, event, failed, (class_, id, key, route, _) = self._ended.popleft()
            self._line.leave(event, class_, 1.0, id, key, at, route, failed)
