"""From a log's latencies to its servers, and to service times without the waiting."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core.events import Floats
from queuetune.estimator.core.state import Records

from .overlap import (
    LoggedCapacity,
    capacity_of,
    serve_in_order,
    servers_at_waits,
)
from .spool import SERVED, TIMED_OUT, TURNED_AWAY, Spool

MIN_STATED_WAIT_SHARE = 0.05  # of all latency; if stated waits are more, they show the line
MIN_DRAWN_FROM = 100  # served jobs, to draw the sizes of rejected ones from
# With this share of timeouts, work that nobody waited for may have held the servers. So only the
# jobs with no such request before them show service times, if there are so many of those.
MIN_TIMEOUT_SHARE, MIN_CLEAN_JOBS = 0.02, 30
TIMEOUT_SHADOW = 2.0  # usual timeouts after such a request came, for which it may delay others
MIN_TELLING_JOBS = 10  # that found the fewest others, and that had to wait
MIN_FREE_JOBS = 3  # for a mean latency; fewer give noise
# The true servers, over those found from so few jobs. Their latencies may still hold some waiting.
MIN_ROUGH_SHARE, MAX_ROUGH_SHARE = 0.5, 1.5


@dataclass(frozen=True)
class Logged:
    """What a log shows of the queue that wrote it."""

    capacity: LoggedCapacity
    takes_waits_out: bool  # whether the logged durations held them
    refused: int
    timed_out: int
    server_range: tuple[int, int] | None = None  # where timeouts hide the exact number
    shadow: float = 0.0  # seconds after a request that timed out, in which no job shows its service

    @property
    def servers(self) -> int:
        """The servers that the log shows, or else so many that no job waits."""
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
    stated = wait.sum() > MIN_STATED_WAIT_SHARE * (wait + size).sum()
    is_served, server_range, shadow = busiest["fate"] == SERVED, None, 0.0
    has_timeouts = len(busiest) and 1 - is_served.mean() >= MIN_TIMEOUT_SHARE and is_served.any()
    if has_timeouts := bool(has_timeouts and may_wait_within and not stated):
        shadow = TIMEOUT_SHADOW * float(np.median(size[~is_served]))
        shadow *= _is_clean(busiest, shadow).sum() >= MIN_CLEAN_JOBS
    if servers or not len(busiest):
        capacity = LoggedCapacity(peak, servers, exact=True)
    elif stated:
        waited = wait >= wait.mean()
        capacity = LoggedCapacity(peak, servers_at_waits(came + wait, came + wait + size, waited))
    elif may_wait_within:
        # A job that timed out may have left from the line, and so overtaken none at a server.
        kept, left = _is_clean(busiest, shadow) | (not is_served.any()), came + wait + size
        capacity = capacity_of(came[kept], left[kept], rough)
        if has_timeouts and not (capacity.exact and shadow):
            capacity, server_range = _roughly(came, left, kept, capacity._replace(peak=peak))
    else:
        capacity = LoggedCapacity(peak, None)
    capacity = capacity._replace(peak=max(peak, 1))
    takes_out = bool(may_wait_within and capacity.servers and not stated)
    return Logged(
        capacity, takes_out, int(fates[TURNED_AWAY]), int(fates[TIMED_OUT]), server_range, shadow
    )


def _is_clean(rows: Records, shadow: float, last_timeout: float = -np.inf) -> NDArray[np.bool_]:
    """The served jobs that came over `shadow` seconds after any that timed out."""
    timeouts = np.where(rows["fate"] == TIMED_OUT, rows["time"], last_timeout)
    is_clean: NDArray[np.bool_] = rows["time"] - np.maximum.accumulate(timeouts) >= shadow
    is_clean &= rows["fate"] == SERVED
    return is_clean


def _roughly(
    came: Floats, left: Floats, kept: NDArray[np.bool_], seen: LoggedCapacity
) -> tuple[LoggedCapacity, tuple[int, int]]:
    """By Little's law: the pace at which a line was served, times a latency with no line."""
    found = (np.arange(len(came)) - np.searchsorted(np.sort(left), came, "right"))[kept]
    latency, order = (left - came)[kept], left[kept].argsort()
    fewest = np.sort(found)[min(MIN_TELLING_JOBS, len(found)) - 1]
    is_free = found <= fewest
    unhindered = float(latency[is_free].mean())
    gaps = np.diff(left[kept][order])
    has_waited = (latency[order][1:] > np.maximum(gaps, 2 * unhindered)) & ~is_free[order][1:]
    is_line = latency[found >= np.quantile(found, 0.75)].mean() > 2 * unhindered
    if not is_line or has_waited.sum() < MIN_TELLING_JOBS or not gaps[has_waited].any():
        return seen._replace(exact=False), (1, max(seen.peak, 1))
    gap = float(gaps[has_waited].mean())
    shown = seen.servers if seen.exact else None
    servers = shown or _jobs_at_once(found[is_free], latency[is_free] / gap)
    low, high = max(int(servers * MIN_ROUGH_SHARE), 1), math.ceil(servers * MAX_ROUGH_SHARE)
    return LoggedCapacity(seen.peak, max(round(servers), 1)), (low, max(high, seen.servers or 0))


def _jobs_at_once(found: NDArray[np.intp], in_gaps: Floats) -> float:
    """The mean latency of the jobs that found a server free, in gaps between departures.

    That is the number of servers. Jobs that found as many ahead had to wait, and are left out.
    """
    while MIN_FREE_JOBS <= (is_free := found < in_gaps.mean()).sum() < len(found):
        found, in_gaps = found[is_free], in_gaps[is_free]
    return float(in_gaps.mean())


def as_served(chunks: Iterable[Records], logged: Logged) -> Iterator[Records]:
    """Each size becomes a service time, and each wait the rest of the latency."""
    free_at, luck = np.full(logged.servers, -np.inf), np.random.default_rng(0)
    last_timeout = -np.inf
    for rows in (each.copy() for each in chunks):
        rows["size"][rows["fate"] == TURNED_AWAY] = np.nan
        is_unknown = np.isnan(rows["size"]) & (rows["fate"] != SERVED)
        if logged.takes_waits_out:
            known = ~np.isnan(rows["size"])
            came, latency = rows["time"][known], (rows["wait"] + rows["size"])[known]
            service = np.empty(len(came))
            serve_in_order(came, came + latency, free_at, service)
            rows["size"][known], rows["wait"][known] = service, latency - service
            is_unknown = ~_is_clean(rows, logged.shadow, last_timeout)
            last_timeout = rows["time"][rows["fate"] == TIMED_OUT].max(initial=last_timeout)
        rows["size"][is_unknown], rows["fate"][is_unknown] = np.nan, TURNED_AWAY
        rows["wait"][np.isnan(rows["size"])] = np.nan
        _draw_sizes(rows, luck)
        yield rows


def _draw_sizes(rows: Records, luck: np.random.Generator) -> None:
    """A job whose service was not seen gets the size of another, if possible with its hint."""
    served, refused = rows[~np.isnan(rows["size"])], np.flatnonzero(rows["fate"] == TURNED_AWAY)
    if len(served) >= MIN_DRAWN_FROM:
        served, hints = served[served["hint"].argsort(kind="stable")], rows["hint"][refused]
        first, last = (np.searchsorted(served["hint"], hints, side) for side in ("left", "right"))
        first, last = np.where(last > first, (first, last), [[0], [len(served)]])
        rows["size"][refused] = served["size"][luck.integers(first, last)]
