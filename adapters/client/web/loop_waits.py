"""How long an ASGI request has waited for a busy event loop.

It waits in two places. The loop runs all tasks that are ready in one go, so a request has waited at
least since the first request of its round began. And a loop that accepts one connection in each
round, as uvloop does, leaves the others in the listen backlog.
"""

import asyncio
from collections.abc import Sequence

from ..admission.backlog import Backlog
from .line_marks import LineMarks
from .listeners import Listener

USUAL_LAG = 0.04  # seconds. A healthy loop has rounds of this length, so only the rest is a wait.
LOOK_EVERY = 0.005  # seconds, while the backlog is empty


class LoopWaits:
    def __init__(self, backlog: Backlog, listeners: Sequence[Listener]) -> None:
        self._backlog, self.listeners, self._marks = backlog, listeners, LineMarks()
        self._loop: asyncio.AbstractEventLoop | None = None  # while its round goes on
        self._task: object = None  # of the last request
        self._round_began = self._looked_at = self._waiting = 0.0

    def next(self, loop: asyncio.AbstractEventLoop) -> float:
        """Call this once for each request, when it reaches the middleware."""
        now, wait = self._backlog.clock(), 0.0
        if self._waiting or now - self._looked_at > LOOK_EVERY:
            self._looked_at, self._waiting = now, self._own_share_of_backlog()
            wait = self._marks.wait_at_turn(now, self._waiting)
            if self._loop is not loop:
                self._loop, self._round_began = loop, now
                loop.call_soon(self._end_round)
        # One task that makes request after request, as a test's client does, has waited for none.
        if (task := asyncio.current_task(loop)) is self._task:
            self._round_began = now
        self._task = task
        if self._loop is loop:
            wait = max(wait, now - self._round_began)
        return wait - USUAL_LAG if wait > USUAL_LAG else 0.0

    def _end_round(self) -> None:
        self._loop = None

    def _own_share_of_backlog(self) -> float:
        waiting, seats = sum(each.waiting for each in self.listeners), self._backlog.seats
        return waiting / seats.workers if waiting and seats else waiting

    def may_wait(self) -> bool:
        """Whether a request may be waiting now. Any thread may ask."""
        if (loop := self._loop) and self._backlog.clock() - self._round_began > USUAL_LAG:
            return loop.is_running()
        return bool(self._waiting and self._own_share_of_backlog())
