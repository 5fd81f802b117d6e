"""Whether far more jobs are offered than usually are.

In a surge, a pile-up needs no other cause: that the jobs have become slower at the same moment
would be a coincidence. Without one, slower jobs are the likely cause.
"""

import math

import numpy as np

RECENT_OFFERS, USUAL_OFFERS = 50.0, 3000.0  # over which the two rates are averaged
NOISE_DEVIATIONS = 1.5  # standard deviations, by which the recent offers may be high by chance
MIN_SURGE_FACTOR, FULL_SURGE_FACTOR = 1.1, 1.8  # on the usual rate


class Surge:
    STORED = {"sums": "_sums"}

    def __init__(self) -> None:
        self._sums = np.zeros((2, 2))  # [recent or usual, offers or seconds], fading

    def add(self, offers: float, seconds: float) -> float:
        """Take the offers of the next so many seconds. Returns the surge, from 0 to 1."""
        kept = np.exp([[-offers / RECENT_OFFERS], [-offers / USUAL_OFFERS]])
        self._sums = self._sums * kept + (offers, seconds)
        (recent, recent_seconds), (usual, usual_seconds) = self._sums.tolist()
        recent -= NOISE_DEVIATIONS * math.sqrt(recent)
        if min(recent, recent_seconds) <= 0:
            return 0.0
        factor = recent / recent_seconds / (usual / usual_seconds)
        surge = math.log(factor / MIN_SURGE_FACTOR, FULL_SURGE_FACTOR / MIN_SURGE_FACTOR)
        return min(max(surge, 0.0), 1.0)
