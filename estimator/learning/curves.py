"""The throughput curves that a queue may have, and what each makes of a block.

With c servers and n jobs in flight, min(n, c) jobs' worth of work is done at once. The others wait
in line, or all share the servers, as on one processor or in one batch. Sharing jobs may also get
in each other's way, so that throughput falls as (n / c) to the power of minus the contention.
Replicas have c servers each, or all have c servers in common, as behind one database.

Arrays over the curves are [layout, 1, discipline, servers]. Axis 1 is for variations.py.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..core.capacity import MAX_COUNTED_SERVERS
from ..core.events import Floats
from ..core.state import MAX_JOBS
from .blocks import IN_FLIGHT, Ages, Block, Latencies

Grid: TypeAlias = NDArray[Any]  # broadcasts to [layout, variation, discipline, servers]

OWN, SHARED = range(2)  # the layouts
LINE = 0  # The other disciplines share the servers.
CONTENTIONS = np.array([0.0, 0.0, 0.2, 0.5])  # of each discipline
SERVERS = np.r_[1 : MAX_COUNTED_SERVERS + 1, np.rint(2 ** np.arange(4, 13.1, 0.25)), MAX_JOBS]

_JOBS = IN_FLIGHT[:, np.newaxis, np.newaxis]
_SLOWED = np.maximum(_JOBS / SERVERS, 1) ** -CONTENTIONS[:, np.newaxis]
_BUSY = (np.minimum(_JOBS, SERVERS) * _SLOWED).reshape(len(IN_FLIGHT), -1)  # [bin, curve]
_LOG_BUSY = np.log(_BUSY)
_IS_LINE = np.arange(len(CONTENTIONS))[:, np.newaxis] == LINE
_MOST_IN_SERVICE = np.where(_IS_LINE, SERVERS, np.inf)
# With n jobs for each server, their age times n to this power is the service that they have had.
# In a line, only the first have had any.
_SERVED_POWER = -(1 + CONTENTIONS[:, np.newaxis] + _IS_LINE)
_LOG_SERVERS = np.log(SERVERS)
_LOG_POWERS = np.log(IN_FLIGHT)[:, np.newaxis] ** np.arange(3)
_BIN_EDGES = np.sqrt(IN_FLIGHT[1:] * IN_FLIGHT[:-1])


class Fit(NamedTuple):
    departures: float
    work: Floats  # the seconds of service that the block had
    log_busy: Floats  # the sum, over its departures, of the logarithm of the busy servers
    more_in_service: Floats  # jobs at its end than at its start
    # The same, of the seconds of service that jobs in flight have had. None if no ages show it.
    more_unfinished: Floats | None
    misfit: float  # see `_misfit`


def fit(blocks: Sequence[Block]) -> Fit:
    """Fit the curves to one block of each replica. With a single one, there is only one layout."""
    if len(blocks) == 1:
        one = blocks[0]
        work, log_busy = _on_curves(one.seconds, one.departures)
        more = _more(one.first, one.last), _more_unfinished(blocks, work)
        misfit = _misfit(one.seconds, one.departures)
        return Fit(float(one.departures.sum()), work, log_busy, *more, misfit)
    rows = ((each.seconds, each.departures, each.first, each.last) for each in blocks)
    seconds, departures, firsts, lasts = map(np.array, zip(*rows, strict=True))
    summed = seconds.sum(axis=0), departures.sum(axis=0)
    own = _on_curves(*summed)
    work, log_busy = map(np.concatenate, zip(own, _shared(seconds, departures), strict=True))
    each = _more(firsts.reshape(-1, 1, 1), lasts.reshape(-1, 1, 1))
    jobs = np.array([[each.sum(axis=0)], [_more(firsts.sum(), lasts.sum())]])
    unfinished, misfit = _more_unfinished(blocks, work), _misfit(*summed)
    return Fit(float(departures.sum()), work, log_busy, jobs, unfinished, misfit)


def log_overload(latencies: Latencies) -> Floats:
    """The logarithm of the jobs for each server that held these jobs up, or zero.

    In a line they are those that a job found, and otherwise all that were in flight with it. The
    result is [layout, discipline, servers].
    """
    jobs = np.where(_IS_LINE, latencies.found, latencies.in_flight)
    logs = np.log(np.multiply.outer(_sharers(latencies.replicas), jobs))
    overload: Floats = np.maximum(logs - _LOG_SERVERS, 0)
    return overload


def _misfit(seconds: Floats, departures: Floats) -> float:
    """By how many standard deviations jobs left at higher numbers in flight than any curve expects.

    Endless servers expect the highest.
    """
    work, logs, squares = ((seconds * IN_FLIGHT) @ _LOG_POWERS).tolist()
    count, seen, _ = (departures @ _LOG_POWERS).tolist()
    mean = logs / (work or 1)
    variance = count * (squares / (work or 1) - mean * mean)
    return float((seen - count * mean) / math.sqrt(variance)) if variance > 1e-9 else 0.0


def _sharers(replicas: int) -> list[int]:
    """For each layout, the replicas that have servers in common. A single one has one layout."""
    return [1, replicas][:replicas]


def _more_unfinished(blocks: Sequence[Block], work: Floats) -> Floats | None:
    """The `work` stays in flight, but for the service of the jobs that left.

    That was at most their latency. So in a stall all of it stays, whatever the ages suggest.
    """
    before = Ages(*map(sum, zip(*(each.first_ages for each in blocks), strict=True)))
    after = Ages(*map(sum, zip(*(each.last_ages for each in blocks), strict=True)))
    if before == after:
        return None
    sharers = _sharers(len(blocks))
    by_ages = np.array([[_unfinished(after, n) - _unfinished(before, n)] for n in sharers])
    job_seconds = sum(each.seconds for each in blocks) @ IN_FLIGHT
    latency_of_left = max(job_seconds - (after.seconds - before.seconds), 0.0)
    more: Floats = np.minimum(np.maximum(by_ages, work - latency_of_left), work)
    return more


def _unfinished(ages: Ages, shared_by: int) -> Floats:
    in_flight = shared_by * ages.seconds / (ages.seconds_per_job or 1)
    served: Floats = ages.seconds * np.maximum(in_flight / SERVERS, 1) ** _SERVED_POWER
    return served


def _more(first: Floats | int, last: Floats | int) -> Floats:
    more: Floats = np.minimum(last, _MOST_IN_SERVICE) - np.minimum(first, _MOST_IN_SERVICE)
    return more


def _on_curves(seconds: Floats, departures: Floats) -> tuple[Floats, Floats]:
    used = (seconds + departures).nonzero()[0]
    bins = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    shape = 1, 1, len(CONTENTIONS), len(SERVERS)
    work, log_busy = seconds[bins] @ _BUSY[bins], departures[bins] @ _LOG_BUSY[bins]
    return work.reshape(shape), log_busy.reshape(shape)


def _shared(seconds: Floats, departures: Floats) -> tuple[Floats, Floats]:
    """Each replica has its jobs' part of the throughput. The arguments are [replica, bin].

    The other replicas count with their mean over the block, so that clocks need not agree.
    """
    means = seconds @ IN_FLIGHT / np.maximum(seconds.sum(axis=1), 1e-300)
    used = replica, own = (seconds + departures).nonzero()
    total = IN_FLIGHT[own] + (means.sum() - means)[replica]
    part, bins = IN_FLIGHT[own] / total, np.searchsorted(_BIN_EDGES, total)
    work, log_busy = _on_curves(
        np.bincount(bins, seconds[used] * part, len(IN_FLIGHT)).astype(float),
        np.bincount(bins, departures[used], len(IN_FLIGHT)).astype(float),
    )
    return work, log_busy + departures[used] @ np.log(part)
