"""Uses each source's sequence numbers to remove duplicates and to notice gaps."""

from .events import Batch

MOST_SOURCES = 4096  # of one queue; beyond that, the one silent for longest is forgotten


class Ordering:
    def __init__(self) -> None:
        self.duplicates = 0  # events
        self._next: dict[str, int] = {}

    def admit(self, batch: Batch, source: str, seq: int) -> tuple[Batch | None, bool]:
        """The part of the batch that is new, if any, and whether events are missing before it."""
        expected = self._next.pop(source, seq)
        self._next[source] = max(expected, seq + len(batch))
        if len(self._next) > MOST_SOURCES:
            del self._next[next(iter(self._next))]
        if seq >= expected:
            return batch, seq > expected
        seen = expected - seq
        self.duplicates += min(seen, len(batch))
        return (batch[seen:] if seen < len(batch) else None), False
