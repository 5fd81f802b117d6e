"""From a log's latencies to its servers, and to service times without the waiting."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from queuetune.estimator.core.state import Records
from queuetune.estimator.learning.overlap import (
    LoggedCapacity,
    capacity_of,
    serve_in_order,
    servers_at_waits,
)

from .spool import SERVED, TIMED_OUT, TURNED_AWAY, Spool

STATED = 0.05  # of all latency; if stated waits are more, they show the line
ENOUGH = 100  # served jobs, to draw the sizes of refused ones from


@dataclass(frozen=True)
class Logged:
    """What a log shows of the queue that wrote it."""

    capacity: LoggedCapacity
    takes_waits_out: bool  # whether the logged durations held them
    refused: int
    timed_out: int

    @property
    def servers(self) -> int:
        """Where no limit has shown, so many that no job waits."""
        return self.capacity.servers or self.capacity.peak


def _inside(rows: Records) -> Records:
    inside: Records = rows[(rows["fate"] != TURNED_AWAY) & ~np.isnan(rows["size"])]
    return inside


def study(spool: Spool, may_wait_within: bool, rough: bool, servers: int | None) -> Logged:
    """The capacity is read from the part of the log that held the most jobs at once."""
    busiest, peak, fates, ends = np.zeros(0, spool.dtype), 0, np.zeros(3, int), np.zeros(0)
    for rows in spool.chunks():
        fates += np.bincount(rows["fate"], minlength=3)
        if len(rows := _inside(rows)):
            came, earlier = rows["time"], len(ends)
            ends = np.sort(np.r_[ends, came + rows["wait"] + rows["size"]])
            inside = earlier + 1 + np.arange(len(rows)) - np.searchsorted(ends, came, "right")
            if inside.max() > peak and 4 * len(rows) > len(busiest):
                busiest = rows
            peak, ends = max(peak, int(inside.max())), ends[ends > came[-1]]

    came, wait, size = (busiest[name].astype(np.float64) for name in ("time", "wait", "size"))
    came -= came[:1].sum()
    stated = wait.sum() > STATED * (wait + size).sum()
    if servers or not len(busiest):
        capacity = LoggedCapacity(peak, servers, exact=True)
    elif stated:
        waited = wait >= wait.mean()
        capacity = LoggedCapacity(peak, servers_at_waits(came + wait, came + wait + size, waited))
    elif may_wait_within:
        # A job that timed out may have left from the line, and so overtaken none at a server.
        kept = busiest["fate"] == SERVED
        kept |= not kept.any()
        capacity = capacity_of(came[kept], (came + wait + size)[kept], rough)
    else:
        capacity = LoggedCapacity(peak, None)
    capacity = capacity._replace(peak=max(peak, 1))
    takes_out = bool(may_wait_within and capacity.servers and not stated)
    return Logged(capacity, takes_out, int(fates[TURNED_AWAY]), int(fates[TIMED_OUT]))


def as_served(chunks: Iterable[Records], logged: Logged) -> Iterator[Records]:
    """Each size becomes a service time, and each wait the rest of the latency."""
    free_at, luck = np.full(logged.servers, -np.inf), np.random.default_rng(0)
    for rows in (each.copy() for each in chunks):
        rows["size"][rows["fate"] == TURNED_AWAY] = np.nan
        known = ~np.isnan(rows["size"])
        if logged.takes_waits_out:
            came, latency = rows["time"][known], (rows["wait"] + rows["size"])[known]
            service = np.empty(len(came))
            serve_in_order(came, came + latency, free_at, service)
            rows["size"][known], rows["wait"][known] = service, latency - service
            never_began = (rows["fate"] == TIMED_OUT) & (rows["size"] == 0)
            rows["size"][never_began], rows["fate"][never_began] = np.nan, TURNED_AWAY
        rows["wait"][np.isnan(rows["size"])] = np.nan
        _draw_sizes(rows, luck)
        yield rows


def _draw_sizes(rows: Records, luck: np.random.Generator) -> None:
    """A refused job gets the size of a served one, with the same hint if there is any."""
    served, refused = rows[~np.isnan(rows["size"])], np.flatnonzero(rows["fate"] == TURNED_AWAY)
    if len(served) >= ENOUGH:
        served, hints = served[served["hint"].argsort(kind="stable")], rows["hint"][refused]
        first, last = (np.searchsorted(served["hint"], hints, side) for side in ("left", "right"))
        first, last = np.where(last > first, (first, last), [[0], [len(served)]])
        rows["size"][refused] = served["size"][luck.integers(first, last)]
