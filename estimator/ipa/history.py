"""The offered jobs that the scan has noted, until the simulation takes them."""

import numpy as np

from ..core.events import Event
from ..core.state import Records, State


class History:
    def __init__(self, state: State) -> None:
        self._state = state

    def __len__(self) -> int:
        return int(self._state.queue["history_end"]) - self.start

    @property
    def start(self) -> int:
        """The number of its first job."""
        return int(self._state.queue["history_start"])

    def take(self, everything: bool = False) -> Records:
        """The OFFERs up to the first job that is still in the queue.

        If that would leave the ring more than half full, unfinished jobs come along.
        """
        queue, ring = self._state.queue, self._state.rings.history
        start, count = self.start % len(ring), len(self)
        # As bytes, since numpy copies records field by field.
        parts = ring[start : start + count], ring[: max(start + count - len(ring), 0)]
        offers = np.frombuffer(bytearray().join(part.tobytes() for part in parts), ring.dtype)
        unfinished = (offers["fate"] == Event.ARRIVAL).nonzero()[0]
        if len(unfinished):
            offers["wait"][unfinished] = queue["elapsed"] - offers["time"][unfinished]
            if not everything:
                offers = offers[: max(unfinished[0], count - len(ring) // 2)]
        queue["history_start"] += len(offers)
        return offers

    def latest(self, most: int) -> Records:
        """The last OFFERs, taken or not. Those from before a restart are gone."""
        ring, end = self._state.rings.history, int(self._state.queue["history_end"])
        offers: Records = ring.take(np.arange(max(end - min(most, len(ring)), 0), end), mode="wrap")
        known: Records = offers[offers["time"] > 0]
        return known

    def forget(self) -> None:
        self._state.queue["history_start"] = self._state.queue["history_end"]
