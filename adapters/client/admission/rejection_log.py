"""Warns when a gate begins to reject a route's jobs, without flooding the log."""

import logging
import math
from collections import deque
from contextlib import suppress

log = logging.getLogger("queuetune")

QUIET_SECONDS = 60.0  # without a rejection, after which a route's next one is news again
MAX_WARNINGS = 20  # in that time, of all routes together
MAX_ROUTES = 1000  # that are remembered as being rejected


class RejectionLog:
    """Its owner locks it, except to `flush`: a log's handler may be slow, or use the gate."""

    def __init__(self, queue: str) -> None:
        self._queue = queue
        self._rejected_at: dict[str, float] = {}  # last, for each route that we have warned of
        self._period_began, self._warnings = -math.inf, 0
        self._unwritten: deque[str] = deque()

    def is_news(self, route: str, now: float) -> bool:
        """Note a rejection. If it is news, call `add`."""
        if now - self._rejected_at.get(route, -math.inf) < QUIET_SECONDS:
            self._rejected_at[route] = now
            return False
        if now - self._period_began >= QUIET_SECONDS:
            self._period_began, self._warnings = now, 0
            routes = self._rejected_at.items()
            self._rejected_at = {each: at for each, at in routes if now - at < QUIET_SECONDS}
        return self._warnings <= MAX_WARNINGS

    def add(self, route: str, now: float, why: str) -> None:
        if self._warnings < MAX_WARNINGS and len(self._rejected_at) < MAX_ROUTES:
            self._warnings += 1
            self._rejected_at[route] = now
            self._unwritten.append(f"rejecting {route or 'jobs'}: {why}")
        else:
            self._warnings = MAX_WARNINGS + 1
            self._unwritten.append("rejecting on more routes, which are too many to name")

    def flush(self) -> None:
        while self._unwritten:
            with suppress(IndexError):  # Another thread has taken the last one.
                log.warning("%s: %s", self._queue, self._unwritten.popleft())
