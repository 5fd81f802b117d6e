"""What job ids show in a surge: whether jobs hold each other up.

In a pile-up the quick jobs keep leaving, so the departures hide a knee for a long time. But even a
quick job then takes far longer than usual, and in a surge slower jobs are an unlikely cause. So a
curve is refuted as far as the latencies are longer than it can explain. Shorter ones refute none,
since the long jobs have not left yet.
"""

import math

import numpy as np

from ..core.capacity import Capacity
from ..core.events import Floats
from . import curves
from .blocks import Latencies
from .curves import CONTENTIONS, LINE

MEMORY_JOBS, MIN_USUAL_JOBS = 3000.0, 50.0  # over which the usual latencies are averaged
MAX_USUAL_SURGE = 0.3  # in which latencies still count as usual; chance alone gives so much
# Of the logarithm of a latency: what any curve may leave unexplained, and the variance of that.
MAX_FREE_GAP, GAP_VARIANCE = 0.2, 0.03


class SurgeLatency:
    STORED = {"usual": "_usual"}

    def __init__(self) -> None:
        self._usual = np.zeros(3)  # fading sums over the jobs: 1, the log latency, and its square

    def add(self, latencies: Latencies, before: Capacity, surge: float) -> Floats | float:
        """Take a block's latencies. Returns the log-likelihood against each curve."""
        if not latencies.jobs:
            return 0.0
        has_line = before.has_knee and latencies.in_flight >= before.median_servers
        if surge < MAX_USUAL_SURGE and not (has_line or before.is_slow):
            self._usual *= math.exp(-latencies.jobs / MEMORY_JOBS)
            self._usual += latencies.jobs, latencies.logs, latencies.squares
            return 0.0
        if not surge or self._usual[0] < MIN_USUAL_JOBS:
            return 0.0
        _, mean, square = (self._usual / self._usual[0]).tolist()
        overload = curves.log_overload(latencies)
        explained = overload * (1 + CONTENTIONS[:, np.newaxis])
        # In a line, even a quick job waits for whole service times.
        turn = max(before.usual_service_time / math.exp(mean), 1.0)
        explained[:, LINE] = np.log1p(turn * np.expm1(overload[:, LINE]))
        gap = np.maximum(latencies.logs / latencies.jobs - mean - MAX_FREE_GAP - explained, 0)
        variance = (square - mean * mean) / latencies.jobs + GAP_VARIANCE + before.wander**2
        return np.expand_dims(surge / (2 * variance) * gap * gap, 1)
