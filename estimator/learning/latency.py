"""Each class's recent latencies, as two histograms that take turns."""

import math

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core.jit import Record, inline

SHORTEST, BIN_WIDTH, BINS = 1e-6, 0.05, 560  # seconds, and on the scale of their logarithm
TURN = 2000  # jobs
PERCENTILES = 50, 90, 99

LATENCIES = np.dtype([("jobs", "i8"), ("counts", "u2", (2, BINS))])


@inline
def add_latency(latencies: Record, seconds: float) -> None:
    counts = latencies.counts[latencies.jobs // TURN % 2]
    if latencies.jobs % TURN == 0:
        for b in range(BINS):
            counts[b] = 0
    counts[int(min(math.log(max(seconds / SHORTEST, 1.0)) / BIN_WIDTH, BINS - 1))] += 1
    latencies.jobs += 1


def percentiles(histogram: NDArray[np.int64]) -> dict[int, float]:
    """Of one class's last 2,000 to 4,000 jobs, within 2.5%."""
    counts = histogram.cumsum()
    places = np.searchsorted(counts, np.array(PERCENTILES) / 100 * counts[-1])
    seconds = SHORTEST * np.exp((places + 0.5) * BIN_WIDTH)
    return dict(zip(PERCENTILES, seconds.tolist(), strict=True))
