"""Each class's recent latencies, as two histograms that take turns."""

import math

import numpy as np
from numpy.typing import NDArray

from ..core.events import Floats
from ..core.jit import Record, inline

# The bins begin at MIN_LATENCY seconds, and each is BIN_WIDTH wide in the natural logarithm.
MIN_LATENCY, BIN_WIDTH, BINS = 1e-6, 0.05, 560
JOBS_PER_HISTOGRAM = 2000  # Then the older histogram is emptied and takes the next jobs.
PERCENTILES = 50, 90, 99

Histogram = NDArray[np.int64]  # for each bin
LATENCIES = np.dtype([("jobs", "i8"), ("counts", "u2", (2, BINS))])


@inline
def add_latency(latencies: Record, totals: Histogram, seconds: float) -> None:
    """`totals` is one more histogram, which is never emptied."""
    counts = latencies.counts[latencies.jobs // JOBS_PER_HISTOGRAM % 2]
    if latencies.jobs % JOBS_PER_HISTOGRAM == 0:
        for b in range(BINS):
            counts[b] = 0
    place = int(min(math.log(max(seconds / MIN_LATENCY, 1.0)) / BIN_WIDTH, BINS - 1))
    counts[place] += 1
    totals[place] += 1
    latencies.jobs += 1


def add_latencies(latencies: Record, totals: Histogram, seconds: Floats) -> None:
    """The same for many jobs at once, outside a kernel."""
    logs = np.log(np.maximum(seconds / MIN_LATENCY, 1.0))
    places = np.minimum(logs / BIN_WIDTH, BINS - 1).astype(np.intp)
    while len(places):
        turn, filled = divmod(int(latencies["jobs"]), JOBS_PER_HISTOGRAM)
        part, places = places[: JOBS_PER_HISTOGRAM - filled], places[JOBS_PER_HISTOGRAM - filled :]
        counts = np.bincount(part, minlength=BINS)
        latencies["counts"][turn % 2] = latencies["counts"][turn % 2] * (filled > 0) + counts
        totals += counts
        latencies["jobs"] += len(part)


def share_beyond(histogram: Histogram, seconds: float) -> float:
    is_beyond = MIN_LATENCY * np.exp((np.arange(BINS) + 0.5) * BIN_WIDTH) > seconds
    return float(histogram @ is_beyond / max(histogram.sum(), 1))


def percentiles(histogram: Histogram) -> dict[int, float]:
    """The latency at each of PERCENTILES, to within 2.5%. Empty if there are no jobs."""
    counts = histogram.cumsum()
    if not counts[-1]:
        return {}
    places = np.searchsorted(counts, np.array(PERCENTILES) / 100 * counts[-1])
    seconds = MIN_LATENCY * np.exp((places + 0.5) * BIN_WIDTH)
    return dict(zip(PERCENTILES, seconds.tolist(), strict=True))
