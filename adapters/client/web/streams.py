"""Which responses count until they end, where the middleware has no line and was not told.

A language model does its work while it streams, so that must count. A feed of notifications only
keeps a connection open, and thousands of those must not fill the limit. They are told apart by
their route: work is finished by the application, and comes in parts that follow each other closely.

A few streams of a new route are counted on trial. If one outlasts that, no more are, until the
route has shown itself to be work after all.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Hashable

MAX_ON_TRIAL, TRIAL_SECONDS = 4, 5.0  # streams of one route at once, and how long each counts
MAX_WORK_GAP = 0.5  # mean seconds between the parts of a body


class Streams:
    """The caller bounds the number of routes."""

    def __init__(self) -> None:
        self._is_work: dict[Hashable, bool] = {}
        self._on_trial: Counter[Hashable] = Counter()

    def is_work(self, route: Hashable) -> bool:
        return self._is_work.get(route, False)

    def begin_trial(
        self, route: Hashable, release: Callable[[], None]
    ) -> Callable[[], None] | None:
        """Calls `release` at once or when the trial is over. Returns what ends the trial early."""
        if route in self._is_work or self._on_trial[route] >= MAX_ON_TRIAL:
            release()
            return None

        def outlasted() -> None:
            self._is_work.setdefault(route, False)
            release()

        try:
            timer = asyncio.get_running_loop().call_later(TRIAL_SECONDS, outlasted)
        except RuntimeError:  # The server runs on trio.
            release()
            return None
        self._on_trial[route] += 1

        def end() -> None:
            timer.cancel()
            self._on_trial[route] -= 1

        return end

    def note_finished(self, route: Hashable, gaps: int, seconds: float) -> None:
        """The application has ended a body, with so many gaps between its first and last part."""
        self._is_work[route] = self.is_work(route) or seconds <= MAX_WORK_GAP * gaps
