"""A block of evidence for the capacity model: time and departures, by the jobs in flight.

The scan fills one block for each replica. The model takes it at the end of a window, or sooner if
the jobs in flight reach a new peak.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.events import Floats
from ..core.jit import Record, inline
from ..core.state import MAX_JOBS

# There is a bin for each number of jobs up to the first, and then so many for each doubling.
EXACT_BINS, BINS_PER_DOUBLING = 32, 12
PEAK_MEMORY = 1000  # departures
NEW_PEAK_FACTOR, NEW_PEAK_JOBS = 1.25, 2  # by which the jobs in flight must pass that peak
MAX_PEAK_FACTOR = 2.0  # on the peak, to which that mark may fall; chance often passes a lower one
MAX_QUICK_FACTOR = 1.5  # on the usual service time; no incident has touched a quicker job

_BEYOND = np.arange(BINS_PER_DOUBLING * math.log2(MAX_JOBS / EXACT_BINS) + 1)
IN_FLIGHT = np.r_[1:EXACT_BINS, EXACT_BINS * 2 ** (_BEYOND / BINS_PER_DOUBLING)]  # of each bin

BLOCK = np.dtype(
    [
        ("began", "f8"),  # on the queue's clock `elapsed`
        ("first", "i8"),  # jobs in flight then
        ("offers", "i8"),
        ("rejections", "i8"),
        ("departures", "i8"),
        ("work", "f8"),  # seconds, summed over the servers that the scan takes to be busy
        ("peak", "f8"),  # the most jobs in flight lately
        ("max_departures", "i8"),  # at these two, the scan pauses for the model
        ("max_in_flight", "f8"),
        ("bins", "f8", (2, len(IN_FLIGHT))),  # the seconds, and the jobs that left
        ("ages", "f8", 2),  # the Ages when it began; NaN if jobs have come or gone unseen
        ("latencies", "f8", 6),  # see `add_latency`
    ]
)


class Ages(NamedTuple):
    """Sums over the jobs in flight, from which each curve works out the service they have had."""

    seconds: float = 0.0
    seconds_per_job: float = 0.0  # the same, each over the mean jobs in flight since the job came


class Latencies(NamedTuple):
    """Of the jobs with ids that left in a block of each replica."""

    jobs: float
    quick_jobs: float  # that took no longer than usual
    logs: float  # the sum of the latencies' logarithms, and that of their squares
    squares: float
    in_flight: float  # at one replica during their lives, as a geometric mean
    found: float  # the same when they came, with themselves
    replicas: int


class Block(NamedTuple):
    seconds: Floats  # for each of IN_FLIGHT
    departures: Floats  # the same; a job counts by the work that is usual for its class or hint
    first: int  # jobs in flight at its start, and at its end
    last: int
    offers: int  # admitted or not
    latencies: Floats = np.zeros(6)
    rejections: int = 0
    first_ages: Ages = Ages()
    last_ages: Ages = Ages()


def latencies_of(blocks: Sequence[Block]) -> Latencies:
    jobs, quick, logs, squares, *others = sum((b.latencies for b in blocks), np.zeros(6)).tolist()
    in_flight, found = (math.exp(each / (jobs or 1)) for each in others)
    return Latencies(jobs, quick, logs, squares, in_flight, found, len(blocks))


@inline
def _bin_of(jobs: int) -> int:
    if jobs <= EXACT_BINS:
        return jobs - 1
    beyond = round(BINS_PER_DOUBLING * math.log2(jobs / EXACT_BINS))
    return min(EXACT_BINS - 1 + beyond, len(IN_FLIGHT) - 1)


@inline
def add_time(block: Record, in_flight: int, busy: int, seconds: float) -> None:
    block.work += busy * seconds
    block.bins[0][_bin_of(in_flight)] += seconds


@inline
def add_departure(block: Record, in_flight: int, weight: float) -> None:
    """`in_flight` includes the job that leaves."""
    block.bins[1][_bin_of(in_flight)] += weight
    block.departures += 1
    block.peak = max(block.peak * (1 - 1 / PEAK_MEMORY), in_flight)
    block.max_in_flight = min(block.max_in_flight, MAX_PEAK_FACTOR * block.peak + NEW_PEAK_JOBS)


@inline
def add_latency(
    block: Record, latency: float, job_seconds: float, found: int, usual: float
) -> None:
    """A job with an id, which `found` so many in flight, was served.

    All jobs together were in flight for `job_seconds` meanwhile. The block keeps the sums that
    `Latencies` is made of, in its order.
    """
    if latency <= 0:
        return
    log = math.log(latency)
    block.latencies[0] += 1
    block.latencies[1] += latency < MAX_QUICK_FACTOR * usual
    block.latencies[2] += log
    block.latencies[3] += log * log
    block.latencies[4] += math.log(max(job_seconds / latency, 1.0))
    block.latencies[5] += math.log(found + 1)


@inline
def add_arrival(block: Record, in_flight: int) -> bool:
    """Returns whether so many jobs in flight are a new peak."""
    block.peak = max(block.peak, in_flight)
    if in_flight <= block.max_in_flight:
        return False
    block.max_in_flight = NEW_PEAK_FACTOR * block.peak + NEW_PEAK_JOBS
    return True


@inline
def set_aside(block: Record) -> None:
    """A job no longer counts as in flight, though it has not left."""
    block.first, block.ages[0] = max(block.first - 1, 0), math.nan


def take(block: Record, now: float, in_flight: int, ages: Ages) -> Block:
    """Close the open block, and begin the next."""
    seconds, departures = block["bins"].copy()
    first, offers, rejections = int(block["first"]), int(block["offers"]), int(block["rejections"])
    latencies, before = block["latencies"].copy(), Ages(*block["ages"].tolist())
    before = ages if math.isnan(before.seconds) else before
    taken = Block(
        seconds, departures, first, in_flight, offers, latencies, rejections, before, ages
    )
    for name in "bins", "latencies", "offers", "rejections", "departures", "work":
        block[name] = 0
    block["began"], block["first"], block["ages"] = now, in_flight, ages
    return taken
