"""The throughput curves that a queue may have, and what each makes of a block.

With c servers and n jobs in flight, min(n, c) servers are busy. It does not matter whether the
other jobs wait in line or all share the servers. Jobs may also get in each other's way, so that the
throughput falls as (n / c) to the power of minus the *contention*. Replicas have c servers each, or
all have c servers in common, as behind one database. That is their *layout*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..core.capacity import MAX_COUNTED_SERVERS
from ..core.events import Floats
from ..core.state import MAX_JOBS
from .blocks import IN_FLIGHT, Block

# An array that broadcasts to [layout, variation, contention, servers]. filter.py has the
# variations.
Grid: TypeAlias = NDArray[Any]

OWN, SHARED = range(2)  # the layouts
CONTENTIONS = np.array([0.0, 0.2, 0.5])
SERVERS = np.r_[1 : MAX_COUNTED_SERVERS + 1, np.rint(2 ** np.arange(4, 13.1, 0.25)), MAX_JOBS]

_JOBS = IN_FLIGHT[:, np.newaxis, np.newaxis]
_SLOWED = np.maximum(_JOBS / SERVERS, 1) ** -CONTENTIONS[:, np.newaxis]
_BUSY = (np.minimum(_JOBS, SERVERS) * _SLOWED).reshape(len(IN_FLIGHT), -1)  # [bin, curve]
_LOG_BUSY = np.log(_BUSY)
_BIN_EDGES = np.sqrt(IN_FLIGHT[1:] * IN_FLIGHT[:-1])


class Fit(NamedTuple):
    offers: int
    departures: float
    job_seconds: float
    work: Grid  # the seconds of service that the block had
    log_busy: Grid  # the sum, over its departures, of the logarithm of the busy servers


def fit(blocks: Sequence[Block]) -> Fit:
    """Fit the curves to one block of each replica. With a single one, there is only one layout."""
    seconds = np.array([each.seconds for each in blocks])
    departures = np.array([each.departures for each in blocks])
    work, log_busy = own = _on_curves(seconds.sum(axis=0), departures.sum(axis=0))
    if len(blocks) > 1:
        work, log_busy = map(np.concatenate, zip(own, _shared(seconds, departures), strict=True))
    offers, job_seconds = sum(each.offers for each in blocks), float((seconds @ IN_FLIGHT).sum())
    return Fit(offers, float(departures.sum()), job_seconds, work, log_busy)


def _on_curves(seconds: Floats, departures: Floats) -> tuple[Grid, Grid]:
    used = (seconds + departures).nonzero()[0]
    bins = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    shape = 1, 1, len(CONTENTIONS), len(SERVERS)
    work, log_busy = seconds[bins] @ _BUSY[bins], departures[bins] @ _LOG_BUSY[bins]
    return work.reshape(shape), log_busy.reshape(shape)


def _shared(seconds: Floats, departures: Floats) -> tuple[Grid, Grid]:
    """Fit the curves of shared servers. The arguments are [replica, bin].

    A replica gets the same share of the throughput as it has of the jobs in flight.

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
