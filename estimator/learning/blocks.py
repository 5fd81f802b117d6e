"""A block of evidence for the capacity model: time and departures, by the jobs in flight.

The scan fills one block for each replica. The model takes it at the end of a window, or sooner if
the jobs in flight reach a new peak.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.events import Floats
from ..core.jit import Record, inline
from ..core.state import MAX_JOBS

# Each number of jobs in flight up to EXACT_BINS has a bin of its own. Beyond that, each doubling
# has BINS_PER_DOUBLING bins.
EXACT_BINS, BINS_PER_DOUBLING = 32, 12
PEAK_MEMORY = 1000  # departures
# The jobs in flight are at a new peak beyond NEW_PEAK_FACTOR times the last one, plus
# NEW_PEAK_JOBS.
NEW_PEAK_FACTOR, NEW_PEAK_JOBS = 1.25, 2

_BEYOND = np.arange(BINS_PER_DOUBLING * math.log2(MAX_JOBS / EXACT_BINS) + 1)
IN_FLIGHT = np.r_[1:EXACT_BINS, EXACT_BINS * 2 ** (_BEYOND / BINS_PER_DOUBLING)]  # of each bin

BLOCK = np.dtype(
    [
        ("began", "f8"),  # on the queue's clock `elapsed`
        ("offers", "i8"),
        ("departures", "i8"),
        ("work", "f8"),  # seconds, summed over the servers that the scan takes to be busy
        ("peak", "f8"),  # the most jobs in flight lately
        # at this or at `max_in_flight`, the scan stops to update the model
        ("max_departures", "i8"),
        ("max_in_flight", "f8"),
        ("bins", "f8", (2, len(IN_FLIGHT))),  # the seconds, and the jobs that left
    ]
)


class Block(NamedTuple):
    seconds: Floats  # for each of IN_FLIGHT
    departures: Floats  # the same; a job counts by the work that is usual for its class or hint
    offers: int  # admitted or not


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
    block.max_in_flight = min(block.max_in_flight, 2 * block.peak + NEW_PEAK_JOBS)


@inline
def add_arrival(block: Record, in_flight: int) -> bool:
    """Returns whether so many jobs in flight are a new peak."""
    block.peak = max(block.peak, in_flight)
    if in_flight <= block.max_in_flight:
        return False
    block.max_in_flight = NEW_PEAK_FACTOR * block.peak + NEW_PEAK_JOBS
    return True


def take(block: Record, now: float) -> Block:
    """Close the open block, and begin the next."""
    seconds, departures = block["bins"].copy()
    taken = Block(seconds, departures, int(block["offers"]))
    for name in "bins", "offers", "departures", "work":
        block[name] = 0
    block["began"] = now
    return taken
