"""Pauses: a process stands still for a moment, as for its garbage collector.

All its jobs then take longer, though none has waited for another, and no limit would have helped.
We can tell a pause from a line because a pause has no events at all, while jobs still arrive at a
line.
"""

# A gap between events is a pause only if it is longer than MIN_PAUSE_GAPS mean gaps, and shorter
# than MAX_PAUSE_SECONDS.
MIN_PAUSE_GAPS, MAX_PAUSE_SECONDS = 25.0, 1.0
GAP_MEMORY = 100  # events
# Jobs that come and go in waves leave long gaps too, but each is about as long as the last. So a
# pause must also be MIN_PAUSE_FACTOR times the longest recent gap. That gap is multiplied by
# LONGEST_GAP_KEPT at each event, so that it is forgotten in time.
MIN_PAUSE_FACTOR, LONGEST_GAP_KEPT = 2.0, 0.998


class Pauses:
    """Watches the times of one replica's events, for gaps of up to `max_seconds`."""

    def __init__(self, max_seconds: float = MAX_PAUSE_SECONDS) -> None:
        self._max_seconds = max_seconds
        self._events, self._time, self._mean_gap, self._longest_gap = 0, 0.0, 0.0, 0.0

    def within(self, times: list[float]) -> dict[int, float]:
        """Take the next events. Returns the seconds of each pause, by the event that ends it."""
        events, mean, longest, found = self._events, self._mean_gap, self._longest_gap, {}
        before = self._time if events or not times else times[0]
        for index, time in enumerate(times):
            gap, before = time - before if time > before else 0.0, time
            is_long = gap > MIN_PAUSE_FACTOR * longest and gap > MIN_PAUSE_GAPS * mean
            if is_long and gap < self._max_seconds and events > GAP_MEMORY:
                found[index] = gap
            events, longest = events + 1, LONGEST_GAP_KEPT * longest
            if gap > longest:
                longest = gap
            mean += (gap - mean) / (events if events < GAP_MEMORY else GAP_MEMORY)
        self._events, self._time, self._mean_gap, self._longest_gap = events, before, mean, longest
        return found
