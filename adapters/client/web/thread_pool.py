"""Lets the requests of Starlette's `def` routes wait for a thread outside the app.

Such a request takes a thread several times, and may hold a database connection in between. If more
are let in than there are threads, those that wait for a connection can take every thread, while
those that have one wait for a thread. Then nothing is served until the connections' pool times out.
"""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any

LOOK_EVERY = 0.01  # seconds


class ThreadTurns:
    """A semaphore as large as anyio's `limiter`, which grows while threads stay unused."""

    def __init__(self, limiter: Any) -> None:
        self.limiter = limiter
        self._inside, self._were_free = 0, 0
        self._waiting: deque[asyncio.Future[None]] = deque()
        self._is_looking = False

    def locked(self) -> bool:
        return bool(self._waiting) or self._inside >= self.limiter.total_tokens

    async def acquire(self) -> bool:
        if not self.locked():
            self._inside += 1
            return True
        self._waiting.append(turn := asyncio.get_running_loop().create_future())
        self._look_soon()
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.release()
            with suppress(ValueError):
                self._waiting.remove(turn)
            raise
        return True

    def release(self) -> None:
        self._inside -= 1
        self._let_in(self.limiter.total_tokens - self._inside)

    def _let_in(self, count: float) -> None:
        while self._waiting and count >= 1:
            if not (turn := self._waiting.popleft()).done():
                turn.set_result(None)
                self._inside, count = self._inside + 1, count - 1

    def _look_soon(self) -> None:
        if self._waiting and not self._is_looking:
            self._is_looking = True
            asyncio.get_running_loop().call_later(LOOK_EVERY, self._look)

    def _look(self) -> None:
        """If threads are free twice in a row, some requests inside are awaiting other things."""
        free = self.limiter.available_tokens
        self._let_in(unused := min(free, self._were_free))
        self._were_free, self._is_looking = free - unused if self._waiting else 0, False
        self._look_soon()
