"""Whether far more jobs are offered than usually are.

In a surge, a pile-up needs no other cause: that the jobs have become slower at the same moment
would be a coincidence. Without one, slower jobs are the likely cause. A queue's first jobs count as
a surge too, since it has never been seen to keep up with them.
"""

import math

import numpy as np

RECENT_OFFERS, USUAL_OFFERS = 50.0, 3000.0  # over which the two rates are averaged
FIRST_OFFERS = 400.0  # over which the surge of the start fades
MIN_USUAL_WEIGHT = 0.05  # of a surge's offers in the usual rate, so that only a lasting rise counts
NOISE_DEVIATIONS = 1.5  # standard deviations, by which the recent offers may be high by chance
MIN_SURGE_FACTOR, FULL_SURGE_FACTOR = 1.1, 1.8  # on the usual rate


class Surge:
    STORED = {"sums": "_sums"}

    def __init__(self) -> None:
        self._sums = np.zeros((2, 2))  # [recent or usual, offers or seconds], fading

    def add(self, offers: float, seconds: float) -> float:
        """Take the offers of the next so many seconds. Returns the surge, from 0 to 1."""
        weights = np.array([[1.0], [max(1 - self._rise(), MIN_USUAL_WEIGHT)]])
        kept = np.exp(-offers * weights / [[RECENT_OFFERS], [USUAL_OFFERS]])
        self._sums = self._sums * kept + weights * (offers, seconds)
        return max(self._rise(), 1 - float(self._sums[1, 0]) / FIRST_OFFERS)

    def _rise(self) -> float:
        (recent, recent_seconds), (usual, usual_seconds) = self._sums.tolist()
        recent -= NOISE_DEVIATIONS * math.sqrt(recent)
        if min(recent, recent_seconds) <= 0:
            return 0.0
        factor = recent / recent_seconds / (usual / usual_seconds)
        rise = math.log(factor / MIN_SURGE_FACTOR, FULL_SURGE_FACTOR / MIN_SURGE_FACTOR)
        return min(max(rise, 0.0), 1.0)
