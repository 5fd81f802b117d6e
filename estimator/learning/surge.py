"""Whether far more jobs are offered than usually are.

Jobs pile up either because the servers are full or because each job has become slower. During a
surge the model favours the first, since it would be a coincidence if the jobs had slowed down at
the same moment. A queue's first jobs count as a surge too, since we have never seen it keep up.

Coincidences do happen, and the first cut of the limit reveals them. If the servers were full, the
cut shortens the latency and leaves the throughput as it was. If the throughput falls and the
latency stays, there was no line, and the surge is *refuted* as the cause. This test needs jobs of
similar size: cache hits use no server, so any limit lowers their throughput.
"""

import math

from ..core.fading import FadingSums
from .curves import Fit

RECENT_OFFERS, USUAL_OFFERS = 50.0, 3000.0  # offers over which each rate is averaged
FIRST_JOBS = 400.0  # The surge that we assume at the start fades over this many served jobs.
# Offers in a surge enter the usual rate with only this weight, so only a lasting rise moves it.
MIN_USUAL_WEIGHT = 0.05
# This many standard deviations are taken off the recent offers, which may be high by chance.
NOISE_DEVIATIONS = 1.5
# The surge is 0 up to MIN_SURGE_FACTOR times the usual rate, and rises to 1 at FULL_SURGE_FACTOR.
MIN_SURGE_FACTOR, FULL_SURGE_FACTOR = 1.1, 1.8
RECENT_DEPARTURES = 25.0  # over which the throughput and the latency are averaged
# A surge is refuted if the throughput is MIN_THROUGHPUT_FALL times lower than both its peak and the
# offered rate, while the latency is within a factor of MAX_LATENCY_CHANGE of that at the peak.
MIN_THROUGHPUT_FALL, MAX_LATENCY_CHANGE = 1.8, 1.4


class Flow:
    """The recent throughput and latency, beside those at the highest throughput."""

    def __init__(self) -> None:
        self._recent = FadingSums(RECENT_DEPARTURES, 4)
        self._peak = self._latency_at_peak = 0.0

    def shows_no_line(self, fit: Fit, seconds: float) -> bool:
        """Take the next block. Returns whether a limit has only lowered the throughput."""
        self._recent.add(fit.departures, fit.offers, fit.departures, fit.job_seconds, seconds)
        offers, departures, job_seconds, seconds = self._recent.sums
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
        # Each holds offers and seconds.
        self._recent, self._usual = FadingSums(RECENT_OFFERS, 2), FadingSums(USUAL_OFFERS, 2)
        self._flow = Flow()

    def add(self, fit: Fit, seconds: float, served: float, may_refute: bool = True) -> float:
        """Take the next block, and the jobs `served` so far. Returns the surge, from 0 to 1."""
        self.add_offers(fit.offers, seconds)
        if rise := self._rise():
            self.is_refuted |= self._flow.shows_no_line(fit, seconds) and may_refute
        else:
            self.is_refuted, self._flow = False, Flow()
        start = 1 - min(self._usual.sums[0], served) / FIRST_JOBS
        return 0.0 if self.is_refuted else max(rise, start)

    def add_offers(self, offers: float, seconds: float) -> None:
        weight = max(1 - self._rise(), MIN_USUAL_WEIGHT)
        self._recent.add(offers, offers, seconds)
        self._usual.add(weight * offers, weight * offers, weight * seconds)

    def _rise(self) -> float:
        (offers, seconds), (usual_offers, usual_seconds) = self._recent.sums, self._usual.sums
        offers -= NOISE_DEVIATIONS * math.sqrt(offers)
        if min(offers, seconds) <= 0:
            return 0.0
        factor = offers / seconds / (usual_offers / usual_seconds)
        rise = math.log(factor / MIN_SURGE_FACTOR, FULL_SURGE_FACTOR / MIN_SURGE_FACTOR)
        return min(max(rise, 0.0), 1.0)
