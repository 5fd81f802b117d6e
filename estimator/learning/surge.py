"""Whether far more jobs are offered than usually are.

In such a surge a pile-up needs no other cause: that the jobs have become slower at the same moment
would be a coincidence. A queue's first jobs count as a surge too, since it has never been seen to
keep up with them.

Yet coincidences happen, and a limit shows them. In front of full servers it shortens the latency
and keeps the throughput. If it lowers the throughput and keeps the latency, there was no line.
That holds only among like jobs: cache hits need no server, so any limit lowers their throughput.
"""

import math

import numpy as np

from .curves import Fit

RECENT_OFFERS, USUAL_OFFERS = 50.0, 3000.0  # over which the two rates are averaged
FIRST_JOBS = 400.0  # The surge of the start fades while so many are served.
MIN_USUAL_WEIGHT = 0.05  # of a surge's offers in the usual rate, so that only a lasting rise counts
NOISE_DEVIATIONS = 1.5  # standard deviations, by which the recent offers may be high by chance
MIN_SURGE_FACTOR, FULL_SURGE_FACTOR = 1.1, 1.8  # on the usual rate
RECENT_DEPARTURES = 25.0  # over which the throughput and the latency are averaged
# A surge is refuted if the throughput falls by the first factor, while jobs are rejected and the
# latency stays within the second.
MIN_THROUGHPUT_FALL, MAX_LATENCY_CHANGE = 1.8, 1.4


class OfferRate:
    """Offers and seconds, which fade over so many offers."""

    def __init__(self, memory: float) -> None:
        self._memory, self.offers, self.seconds = memory, 0.0, 0.0

    def add(self, offers: float, seconds: float) -> None:
        kept = math.exp(-offers / self._memory)
        self.offers, self.seconds = kept * self.offers + offers, kept * self.seconds + seconds


class Flow:
    """The recent throughput and latency, beside those at the highest throughput."""

    def __init__(self) -> None:
        self._sums = np.zeros(4)
        self._peak = self._latency_at_peak = 0.0

    def shows_no_line(self, fit: Fit, seconds: float) -> bool:
        """Take the next block. Returns whether a limit has only lowered the throughput."""
        kept = math.exp(-fit.departures / RECENT_DEPARTURES)
        self._sums = kept * self._sums + (fit.offers, fit.departures, fit.job_seconds, seconds)
        offers, departures, job_seconds, seconds = self._sums.tolist()
        if departures < RECENT_DEPARTURES / 2 or not (seconds and job_seconds):
            return False
        throughput, latency = departures / seconds, job_seconds / departures
        if throughput > self._peak:
            self._peak, self._latency_at_peak = throughput, latency
        is_flat = 1 / MAX_LATENCY_CHANGE < latency / self._latency_at_peak < MAX_LATENCY_CHANGE
        return is_flat and MIN_THROUGHPUT_FALL * throughput < min(self._peak, offers / seconds)


class Surge:
    def __init__(self) -> None:
        self.is_refuted = False  # as the cause of the present pile-up
        self._recent, self._usual = OfferRate(RECENT_OFFERS), OfferRate(USUAL_OFFERS)
        self._flow = Flow()

    def add(self, fit: Fit, seconds: float, served: float, may_refute: bool = True) -> float:
        """Take the next block, and the jobs `served` so far. Returns the surge, from 0 to 1."""
        weight = max(1 - self._rise(), MIN_USUAL_WEIGHT)
        self._recent.add(fit.offers, seconds)
        self._usual.add(weight * fit.offers, weight * seconds)
        if rise := self._rise():
            self.is_refuted |= self._flow.shows_no_line(fit, seconds) and may_refute
        else:
            self.is_refuted, self._flow = False, Flow()
        start = 1 - min(self._usual.offers, served) / FIRST_JOBS
        return 0.0 if self.is_refuted else max(rise, start)

    def _rise(self) -> float:
        recent, usual = self._recent, self._usual
        offers = recent.offers - NOISE_DEVIATIONS * math.sqrt(recent.offers)
        if min(offers, recent.seconds) <= 0:
            return 0.0
        factor = offers / recent.seconds / (usual.offers / usual.seconds)
        rise = math.log(factor / MIN_SURGE_FACTOR, FULL_SURGE_FACTOR / MIN_SURGE_FACTOR)
        return min(max(rise, 0.0), 1.0)
