"""Counts buffers, where the kernel counts segments.

With GSO or GRO a qdisc holds buffers of many segments. Its limit, backlog and drops count buffers,
but its counter of sent packets counts segments. Bytes are the same in both. So we keep a copy
of the backlog, as the bytes and buffers that each reading added to it, and take the bytes sent from
its front. What passes between two readings is never seen in the backlog,
and is counted by the segments that a buffer has had lately.
"""

from collections import deque

from .netlink import Reading

MEMORY_BUFFERS = 200.0  # buffers
# More segments than so many times the buffers, plus so many, show GSO.
MIN_SEGMENTS_FACTOR, MIN_EXTRA_SEGMENTS = 1.1, 4.0


class BufferCounter:
    def __init__(self, first: Reading) -> None:
        self._last, self._sent = first, float(first.sent)
        self._runs = deque[list[float]]()  # bytes and buffers, that came between two readings
        self._bytes = self._count = 0.0  # their sums
        self._segments = self._buffers = 0.0  # fading, of those that were seen in the backlog
        self._note_backlog(first)

    def counted(self, reading: Reading) -> Reading:
        """The next reading, with buffers in place of segments."""
        segments = (reading.sent - self._last.sent) % 2**32
        sent_bytes, self._last = reading.sent_bytes - self._last.sent_bytes, reading
        seen_bytes, seen = self._take(sent_bytes)
        unseen = segments * (1 - seen_bytes / sent_bytes) if sent_bytes > 0 else segments
        kept = (1 - 1 / MEMORY_BUFFERS) ** seen
        self._segments = self._segments * kept + segments - unseen
        self._buffers = self._buffers * kept + seen
        if self._segments <= MIN_SEGMENTS_FACTOR * self._buffers + MIN_EXTRA_SEGMENTS:
            self._sent += segments
        else:
            self._sent += seen + max(unseen * self._buffers / self._segments, unseen >= 0.5)
        self._note_backlog(reading)
        return reading._replace(sent=round(self._sent) % 2**32)

    def _take(self, wanted: float) -> tuple[float, float]:
        """Take up to so many bytes from the backlog's front. Returns them, and their buffers."""
        taken = buffers = 0.0
        while self._runs and taken < wanted:
            run = self._runs[0]
            part = min(wanted - taken, run[0])
            count = run[1] * part / run[0]
            run[0] -= part
            run[1] -= count
            taken += part
            buffers += count
            if run[0] <= 0:
                self._runs.popleft()
        self._bytes, self._count = self._bytes - taken, self._count - buffers
        return taken, buffers

    def _note_backlog(self, reading: Reading) -> None:
        """The counters are not read at one instant, so a difference may be off for one reading."""
        more_bytes, more = reading.queued_bytes - self._bytes, reading.queued - self._count
        if more_bytes > 0 and more > 0:
            self._runs.append([more_bytes, more])
            self._bytes, self._count = reading.queued_bytes, reading.queued
