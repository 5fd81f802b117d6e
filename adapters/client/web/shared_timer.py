"""One timer for all of a middleware's requests, since a timer for each would double its cost."""

import asyncio
from collections.abc import Callable

EVERY = 0.025  # seconds


class SharedTimer:
    """Makes each call after one to two periods, unless it is cancelled before."""

    def __init__(self) -> None:
        self._new: set[Callable[[], None]] = set()
        self._old: set[Callable[[], None]] = set()
        self._loop: asyncio.AbstractEventLoop | None = None  # that has our timer

    def call_later(self, call: Callable[[], None]) -> None:
        """Under trio it is never made."""
        if (loop := asyncio._get_running_loop()) is not self._loop:
            self._loop, self._new, self._old = loop, set(), set()
            if loop:
                loop.call_later(EVERY, self._sweep, loop)
        if loop:
            self._new.add(call)

    def cancel(self, call: Callable[[], None]) -> None:
        self._new.discard(call)
        self._old.discard(call)

    def _sweep(self, loop: asyncio.AbstractEventLoop) -> None:
        if loop is not self._loop:
            return
        due, self._old, self._new = self._old, self._new, set()
        if self._old:
            loop.call_later(EVERY, self._sweep, loop)
        else:
            self._loop = None
        for call in due:
            call()
