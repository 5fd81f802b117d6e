"""The servers behind a log, and each job's service time, from when the jobs came and left.

Theory of operation
-------------------
Behind a line with c servers, the nth job starts when it comes or when the (n - c)th departure frees
a server, whichever is later. So each c splits every latency into a wait and a service. Two things
tell the true one:

- No job can leave while c earlier ones are still inside. On a fine clock that ceiling is sharp, if
  jobs differ in length.
- Jobs that had to wait are served for as long as those that did not. Under too few servers they
  would seem quicker, and under too many slower.

Where no c makes the jobs that found it full clearly slower than the others, the log never
saturated.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core.events import Floats
from queuetune.estimator.core.jit import kernel

MIN_WAITING_JOBS = 5  # jobs that waited
MAX_STRAY_SHARE = 0.1  # of those at a sharp ceiling, that may be seen beyond it
MIN_CEILING_SHARE = 0.2  # of an even share of the jobs that waited, at the ceiling
# Standard errors of the waits, with a sharp ceiling and without.
MIN_SHARP_ERRORS, MIN_BLURRED_ERRORS = 3.0, 5.0
MIN_ROUGH_SLOWDOWN = 0.5  # of a latency; on a rough clock, less can come from the rounding
MIN_LATENCY_SPREAD = 0.4  # their standard deviation, over their mean
# Seconds, or a twentieth of a usual latency: arrivals so close have no sure order.
MAX_ROUNDING = 0.002
MIN_FREE_JOBS = 30  # jobs that surely did not wait, which give a fair mean


class LoggedCapacity(NamedTuple):
    peak: int  # the most jobs at once
    servers: int | None  # None if the log never saturated
    exact: bool = False


def capacity_of(came: Floats, left: Floats, rough: bool) -> LoggedCapacity:
    """The jobs are in order of arrival. On a `rough` clock that order is partly a guess."""
    departures, count = np.sort(left), len(came)
    found = (np.arange(count) - np.searchsorted(departures, came, side="right")).clip(0)
    peak, ranks = int(found.max(initial=0)) + 1, _ranks(came, left)
    at_rank = np.bincount(ranks, minlength=peak + 2)
    beyond = count - at_rank.cumsum()
    latency = left - came

    def split(servers: int) -> _Split:
        waits = np.zeros(count)
        waits[servers:] = (departures[:-servers] - came[servers:]).clip(0)
        return _Split(latency, waits, found >= servers, found <= (servers - 1) // 2)

    ceiling = int(np.argmax(beyond[1:] <= MAX_STRAY_SHARE * at_rank[1:])) + 1
    if not rough and ceiling < peak and (at := split(ceiling)).waited.sum() >= MIN_WAITING_JOBS:
        sharp = at_rank[ceiling] * ceiling >= MIN_CEILING_SHARE * at.waited.sum()
        if (
            sharp
            and at.service_ratio() > (0.5 if ceiling > 1 else 0.7)
            and at.is_evident(MIN_SHARP_ERRORS)
        ):
            return LoggedCapacity(peak, ceiling, exact=True)

    for servers in np.unique(np.geomspace(1, peak, 150).round().astype(int)).tolist():
        if (at := split(servers)).waited.sum() < MIN_WAITING_JOBS:
            break
        # With few unhindered jobs to go by, the ranks must bound it, if only loosely.
        typical, high = np.quantile(ranks[at.waited], [0.75, 0.97])
        others = latency[~at.waited]
        unlike = len(others) < MIN_FREE_JOBS and others.std() > MIN_LATENCY_SPREAD * others.mean()
        if servers < typical:
            continue
        if at.service_ratio() * (1 + 0.5 / servers) >= 1 or (unlike and servers >= high):
            evident = at.is_evident(MIN_BLURRED_ERRORS, MIN_ROUGH_SLOWDOWN if rough else 0.0)
            return LoggedCapacity(peak, servers if evident else None)
    return LoggedCapacity(peak, None)


class _Split(NamedTuple):
    latency: Floats
    waits: Floats
    waited: NDArray[np.bool_]
    free: NDArray[np.bool_]  # those that surely did not, even on a rough clock

    def service_ratio(self) -> float:
        """The service time of the jobs that waited, over that of the others."""
        others = self.free if self.free.sum() >= MIN_FREE_JOBS else ~self.waited
        service = (self.latency - self.waits)[self.waited].mean()
        return float(service / max(self.latency[others].mean(), 1e-300))

    def is_evident(self, errors: float, slower: float = 0.0) -> bool:
        """Whether those jobs really took longer, and by much of their supposed waits."""
        usual = self.latency[~self.waited].mean()
        longer = self.latency[self.waited].mean() - usual
        variance = (self.latency - self.waits).var()
        error = np.sqrt(variance / self.waited.sum() + variance / (~self.waited).sum())
        return bool(
            longer > max(errors * error, self.waits[self.waited].mean() / 2, slower * usual)
        )


def _ranks(came: Floats, left: Floats) -> NDArray[np.int64]:
    """Each job's rank: one more than the jobs that clearly came before it and left after it."""
    earlier = np.searchsorted(came, came - min(MAX_ROUNDING, np.quantile(left - came, 0.5) / 20))
    places = np.searchsorted(np.sort(left), left, side="right")
    ranks = np.empty(len(left), np.int64)
    _count_later(earlier, places, np.zeros(len(left) + 1, np.int64), ranks)
    return ranks


@kernel
def _count_later(
    earlier: NDArray[np.intp],
    places: NDArray[np.intp],
    tree: NDArray[np.int64],
    ranks: NDArray[np.int64],
) -> None:
    """`tree` is Fenwick's, of the places of the earlier jobs."""
    added = 0
    for n in range(len(places)):
        while added < earlier[n]:
            at, added = places[added], added + 1
            while at < len(tree):
                tree[at] += 1
                at += at & -at
        ranks[n], at = added + 1, places[n]
        while at > 0:
            ranks[n] -= tree[at]
            at -= at & -at


def servers_at_waits(began: Floats, left: Floats, waited: NDArray[np.bool_]) -> int:
    """How many jobs were usually in service when a wait ended, in a log that states the waits."""
    at = began[waited]
    running = np.searchsorted(np.sort(began), at, "right") - np.searchsorted(
        np.sort(left), at, "right"
    )
    return max(int(np.quantile(running, 0.75, method="higher")), 1)


@kernel
def serve_in_order(came: Floats, left: Floats, free_at: Floats, service: Floats) -> None:
    """Fills in `service`. `free_at` has a time for each server, in rising order, and keeps that."""
    for n in range(len(came)):
        service[n] = max(left[n] - max(came[n], free_at[0]), 0.0)
        place = 0
        while place + 1 < len(free_at) and free_at[place + 1] < left[n]:
            free_at[place] = free_at[place + 1]
            place += 1
        free_at[place] = max(left[n], free_at[place])
