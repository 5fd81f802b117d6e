"""Whether far more jobs are offered than usually are.

In such a surge a pile-up needs no other cause: that the jobs have become slower at the same moment
would be a coincidence. A queue's first jobs count as a surge too, since it has never been seen to
keep up with them.
"""

import math

RECENT_OFFERS, USUAL_OFFERS = 50.0, 3000.0  # over which the two rates are averaged
FIRST_JOBS = 400.0  # The surge of the start fades while so many are served.
MIN_USUAL_WEIGHT = 0.05  # of a surge's offers in the usual rate, so that only a lasting rise counts
NOISE_DEVIATIONS = 1.5  # standard deviations, by which the recent offers may be high by chance
MIN_SURGE_FACTOR, FULL_SURGE_FACTOR = 1.1, 1.8  # on the usual rate


class OfferRate:
    """Offers and seconds, which fade over so many offers."""

    def __init__(self, memory: float) -> None:
        self._memory, self.offers, self.seconds = memory, 0.0, 0.0

    def add(self, offers: float, seconds: float) -> None:
        kept = math.exp(-offers / self._memory)
        self.offers, self.seconds = kept * self.offers + offers, kept * self.seconds + seconds


class Surge:
    def __init__(self) -> None:
        self._recent, self._usual = OfferRate(RECENT_OFFERS), OfferRate(USUAL_OFFERS)

    def add(self, offers: float, seconds: float, served: float) -> float:
        """Take the next offers, and the jobs `served` so far. Returns the surge, from 0 to 1."""
        weight = max(1 - self._rise(), MIN_USUAL_WEIGHT)
        self._recent.add(offers, seconds)
        self._usual.add(weight * offers, weight * seconds)
        return max(self._rise(), 1 - min(self._usual.offers, served) / FIRST_JOBS)

    def _rise(self) -> float:
        recent, usual = self._recent, self._usual
        offers = recent.offers - NOISE_DEVIATIONS * math.sqrt(recent.offers)
        if min(offers, recent.seconds) <= 0:
            return 0.0
        factor = offers / recent.seconds / (usual.offers / usual.seconds)
        rise = math.log(factor / MIN_SURGE_FACTOR, FULL_SURGE_FACTOR / MIN_SURGE_FACTOR)
        return min(max(rise, 0.0), 1.0)
