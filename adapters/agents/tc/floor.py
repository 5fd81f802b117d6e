"""The lowest limit of a bfifo that does no harm: room for two of its largest buffers.

A bfifo rejects a buffer that would not fit, even while it is empty, and its counters never show
the size of what it rejected.
"""

import math

from .netlink import Reading

MEMORY_SECONDS = 60.0  # seconds
# What comes between two readings more seconds apart may be many buffers.
MAX_READING_GAP = 0.002


class ByteFloor:
    def __init__(self, first: Reading, frame: int, buffer: int) -> None:
        self._last, self._frame, self._buffer = first, frame, buffer
        self._largest = [frame, frame]  # in the last stretch of time and in this one
        self._turn_at = -math.inf

    def after(self, reading: Reading) -> int:
        last, self._last = self._last, reading
        if reading.time > self._turn_at:
            self._largest = [self._largest[1], self._frame]
            self._turn_at = reading.time + MEMORY_SECONDS
        came = reading.sent_bytes + reading.queued_bytes - last.sent_bytes - last.queued_bytes
        size = reading.queued_bytes // (reading.queued or 1)
        if reading.time - last.time < MAX_READING_GAP:
            size = max(size, came // max(reading.queued - last.queued, 1))
        room = min(last.limit, reading.limit) - last.queued_bytes - came
        if reading.dropped != last.dropped and room >= max(self._largest):
            size = self._buffer  # What was rejected must be larger than any that we have seen.
        self._largest[1] = max(self._largest[1], min(size, self._buffer))
        return 2 * max(self._largest)
