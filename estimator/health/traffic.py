"""A queue's running counts, and the figures of the span between two of them."""

from typing import NamedTuple

import numpy as np

from ..learning import latency

# Without ids, the mean latency is the jobs in flight over the throughput. That holds only while
# the line turns over: as many jobs must have finished as are in flight, or at least so many.
MIN_TURNOVER = 20
MAX_UNMEASURED_SHARE = 0.01  # of the finished jobs, for a mean

_BIN_SECONDS = latency.MIN_LATENCY * np.exp((np.arange(latency.BINS) + 0.5) * latency.BIN_WIDTH)


class TrafficCounts(NamedTuple):
    """The counts of all classes together, since the watch began."""

    at: float  # on the watcher's clock
    seconds: float  # of event time
    job_seconds: float  # zero where they are not known
    offered: int
    refused: int
    finished: int
    timed_out: int
    failed: int
    in_flight: int
    set_aside: int  # further jobs in flight, that are taken for leaked
    latencies: latency.Histogram
    by_hint: dict[tuple[str, str], tuple[int, int]]  # offered and rejected, under a toll


class Traffic(NamedTuple):
    """All of one span."""

    span: float  # seconds
    offered: int
    refused: float | None  # the share of those
    finished: int  # jobs that left, in time or not
    timed_out: float | None  # the share of those whose clients had given up
    failed: float | None  # the share of those that ended in an error
    mean_latency: float | None  # of the finished jobs
    latencies: latency.Histogram  # if jobs have ids
    unmeasured: float  # the share that had been set aside, and so is missing from those
    refused_by_hint: dict[tuple[str, str], float]

    @classmethod
    def between(cls, first: TrafficCounts, last: TrafficCounts) -> "Traffic":
        offered, finished = last.offered - first.offered, last.finished - first.finished
        by_hint = {}
        for hint, (hinted, refused) in last.by_hint.items():
            hinted_before, refused_before = first.by_hint.get(hint, (0, 0))
            if hinted > hinted_before and refused >= refused_before:
                by_hint[hint] = (refused - refused_before) / (hinted - hinted_before)
        span = last.seconds - first.seconds
        latencies, unmeasured = last.latencies - first.latencies, 0.0
        if latencies.any() and (first.set_aside or last.set_aside):
            unmeasured = share(finished - int(latencies.sum()), finished) or 0.0
        return cls(
            span if span > 0 else max(last.at - first.at, 0.0),
            offered,
            share(last.refused - first.refused, offered),
            finished,
            share(last.timed_out - first.timed_out, finished),
            share(last.failed - first.failed, finished),
            _mean_latency(first, last) if unmeasured <= MAX_UNMEASURED_SHARE else None,
            latencies,
            unmeasured,
            by_hint,
        )

    @property
    def rate(self) -> float:
        """Offered jobs per second."""
        return self.offered / self.span if self.span else 0.0

    @property
    def percentiles(self) -> dict[int, float]:
        """Without those that lie among the slowest jobs, if these were not measured."""
        found = latency.percentiles(self.latencies).items()
        return {key: seconds for key, seconds in found if key <= 100 * (1 - self.unmeasured)}


def share(part: int, whole: int) -> float | None:
    return min(part / whole, 1.0) if whole > 0 else None


def _mean_latency(first: TrafficCounts, last: TrafficCounts) -> float | None:
    finished, measured = last.finished - first.finished, last.latencies - first.latencies
    if (count := int(measured.sum())) > finished / 2:
        return float(measured @ _BIN_SECONDS) / count
    job_seconds = last.job_seconds - first.job_seconds
    turns_over = finished >= min(max(first.in_flight, last.in_flight, 1), MIN_TURNOVER)
    return job_seconds / finished if turns_over and job_seconds > 0 else None
