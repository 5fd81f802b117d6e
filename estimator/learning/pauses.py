"""Pauses: a process stands still for a moment, as for its garbage collector.

All its jobs then take longer, though none has waited for another, and no limit would have helped.
A pause has no events at all, where a line still has arrivals.
"""

# A pause lasts for so many mean gaps between events, and for at most so many seconds.
MIN_PAUSE_GAPS, MAX_PAUSE_SECONDS = 25.0, 1.0
GAP_MEMORY = 100  # events
# Jobs that come and go in waves leave long gaps too, but each is about as long as the last. So a
# pause must be this factor on the longest gap, of which this share is kept with each event.
MIN_PAUSE_FACTOR, LONGEST_GAP_KEPT = 2.0, 0.998


class Pauses:
    """Watches the times of one replica's events."""

    def __init__(self) -> None:
        self._events, self._time, self._mean_gap, self._longest_gap = 0, 0.0, 0.0, 0.0

    def before(self, time: float) -> float:
        """Take the next event. Returns the seconds of the pause that it ends, or zero."""
        gap = time - self._time if self._events and time > self._time else 0.0
        is_pause = (
            MIN_PAUSE_GAPS * self._mean_gap < gap < MAX_PAUSE_SECONDS
            and gap > MIN_PAUSE_FACTOR * self._longest_gap
            and self._events > GAP_MEMORY
        )
        self._events, self._time = self._events + 1, time
        self._longest_gap = max(gap, LONGEST_GAP_KEPT * self._longest_gap)
        self._mean_gap += (gap - self._mean_gap) / min(self._events, GAP_MEMORY)
        return gap if is_pause else 0.0
