"""Stamps in whole seconds or minutes, which would make a burst of every tick's jobs."""

from collections.abc import Iterable, Iterator

import numpy as np

from queuetune.estimator.core.events import Floats
from queuetune.estimator.core.state import Records

TICKS = {60.0: "minute", 1.0: "second"}
# A short table of small numbers may well be exact.
MIN_EPOCH_TIME, MIN_TELLING_ROWS = 3e8, 200
MIN_SHARED_STAMPS = 0.1  # of the rows, that have the stamp of the one before


class Clock:
    def __init__(self) -> None:
        self._ticks = list(TICKS)
        self._rows = self._shared = 0
        self._is_wall = False

    def watch(self, stamps: Floats) -> None:
        self._ticks = [
            tick
            for tick in self._ticks
            if not (stamps[:9] % tick).any() and not (stamps % tick).any()
        ]
        if self._ticks:
            self._rows += len(stamps)
            self._shared += len(stamps) - len(np.unique(stamps))
            self._is_wall = bool(stamps[0] > MIN_EPOCH_TIME)

    @property
    def tick(self) -> float:
        """Zero if the stamps are fine, or are taken as exact."""
        ticks = self._ticks if self._rows >= MIN_TELLING_ROWS else self._ticks[-1:] * self._is_wall
        return max(ticks, default=0.0)

    def makes_bursts(self, rate: float, mean_size: float) -> bool:
        crowded = rate * self.tick >= 1 or mean_size < self.tick
        return crowded and self._shared >= MIN_SHARED_STAMPS * self._rows


def spread(chunks: Iterable[Records], tick: float, evenly: bool) -> Iterator[Records]:
    """Sorted rows, each moved to a place within its tick. They keep their order.

    Arrivals get random places, as Poisson ones have. Ends get even ones, which are the best guess
    of the true ones: subtracting each job's duration then restores the randomness.
    """
    luck = np.random.default_rng(0)
    for rows in _whole_ticks(chunks):
        time = rows["time"]
        first, last = np.searchsorted(time, time), np.searchsorted(time, time, "right")
        if evenly:
            rows["time"] = time + tick * (np.arange(len(time)) - first + 0.5) / (last - first)
        else:
            rows["time"] = np.sort(time + tick * luck.random(len(time)))
        yield rows


def _whole_ticks(chunks: Iterable[Records]) -> Iterator[Records]:
    held: list[Records] = []
    for rows in chunks:
        cut = int(np.searchsorted(rows["time"], rows["time"][-1]))
        if cut:
            yield np.concatenate([*held, rows[:cut]])
            held = []
        held.append(rows[cut:])
    yield np.concatenate(held)
