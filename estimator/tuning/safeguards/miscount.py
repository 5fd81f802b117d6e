"""Detect a queue that rejects jobs while none is in flight, and lift its limits.

It must be counting jobs that it never reported, as a proxy may count exempt streams. No estimate
from its events can allow for those. So each limit gets a floor, which doubles until jobs get in,
and then once more.
"""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ...core.doubt import Doubt
from ...core.events import Event, Floats
from ...core.state import grown
from ...core.window import MIN_WINDOW_ARRIVALS, Window

# A floor is dropped this long after the last such rejection. If the fault lasts, it soon returns.
FLOOR_SECONDS = 600.0


class Miscount:
    def __init__(self) -> None:
        self.floor = np.zeros(0)  # for each class; empty while the queue is not known to miscount
        self._seconds_left = 0.0

    @property
    def floors(self) -> dict[str, Floats]:
        return (
            {"jobs were rejected while none was in flight": self.floor} if len(self.floor) else {}
        )

    def add(self, window: Window, limits: Callable[[], Mapping[str, int]]) -> None:
        """`limits` gives those that the queue should have. One of zero is meant to reject all."""
        if _only_rejects(window):
            self._raise_floor(window, limits())
        elif len(self.floor):
            if self._seconds_left == FLOOR_SECONDS:  # Jobs get in again, but perhaps only just.
                self.floor = 2 * self.floor
            self._seconds_left -= max(window.duration, 1e-9)
            self.floor = self.floor if self._seconds_left > 0 else np.zeros(0)

    def _raise_floor(self, window: Window, limits: Mapping[str, int]) -> None:
        shut = (window.count(Event.DROP) > 0) * [limits.get(name, 0) for name in window.classes]
        if window.count(Event.DROP)[shut > 0].sum() >= MIN_WINDOW_ARRIVALS:
            floor = grown(self.floor, len(shut) - len(self.floor))
            raised = 2.0 * shut + (shut > 0) * math.ceil(window.model.median_servers)
            self.floor, self._seconds_left = np.maximum(floor, raised), FLOOR_SECONDS

    def doubts(self) -> Iterator[Doubt]:
        if len(self.floor):
            yield Doubt(
                "miscount",
                "Jobs were rejected while none was in flight, so the queue counts jobs that it "
                "does not report. The limits are raised. Look at the log of its agent.",
            )


def _only_rejects(window: Window) -> bool:
    if any(window.job_seconds.tolist()) or window.damaged:
        return False
    has_jobs = window.content.any() or window.leaked.any() or window.count(Event.ARRIVAL).any()
    return not has_jobs
