"""Shadow mode's evidence in a team's terms: rejections and latency, now and under the advice."""

from typing import NamedTuple, Self

import numpy as np

from ..core.events import DROP, THROTTLE, Floats
from ..core.state import Records
from ..simulation import waits

MIN_JOBS = 100  # before anything is said
MERGED_BINS = 5  # of waits.py, which keeps a checkpoint small

_SECONDS = waits.MIN_WAIT * np.exp(
    np.arange(MERGED_BINS / 2, waits.BINS, MERGED_BINS) * waits.BIN_WIDTH
)


class Experience(NamedTuple):
    refused: float  # share
    mean_latency: float
    median: float | None  # None where the events do not tell each job's latency
    p99: float | None


class Forecast(NamedTuple):
    jobs: int
    real: Experience
    advised: Experience


class Comparison:
    """Arrays have a row for the real queue, and one for the simulated."""

    def __init__(self) -> None:
        self._offers = np.zeros((2, 2))  # all, and the rejected
        self._latencies = np.zeros((2, len(_SECONDS)))

    def add(self, real: Records, offered: int, admitted: float, latencies: Floats) -> None:
        """Take the real queue's OFFERs, and what the simulated one made of the same jobs."""
        is_rejected = (real["fate"] == DROP) | (real["fate"] == THROTTLE)
        counts = np.zeros(waits.BINS)
        waits.count_waits(real["wait"][~is_rejected].astype(float), counts)
        self._offers += (len(real), is_rejected.sum()), (offered, offered - admitted)
        self._latencies += np.array([counts, latencies]).reshape(2, -1, MERGED_BINS).sum(axis=2)

    def __add__(self, other: Self) -> "Comparison":
        both = Comparison()
        both._offers = self._offers + other._offers
        both._latencies = self._latencies + other._latencies
        return both

    def forecast(self, knows_tail: bool) -> Forecast | None:
        if self._offers[0, 0] < MIN_JOBS or not self._latencies.any(axis=1).all():
            return None

        def outcome(offers: Floats, counts: Floats) -> Experience:
            places = counts.cumsum().searchsorted(np.array([0.5, 0.99]) * counts.sum())
            median, p99 = _SECONDS[places].tolist() if knows_tail else (None, None)
            mean = float(counts @ _SECONDS / counts.sum())
            return Experience(float(offers[1] / offers[0]), mean, median, p99)

        return Forecast(int(self._offers[0, 0]), *map(outcome, self._offers, self._latencies))
