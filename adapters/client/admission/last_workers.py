"""Keeps a late route from taking the last workers, where each request holds a worker or a thread.

When something that a route calls begins to hang, that route can take every worker within a second.
Then no request is left that a gate could reject. So this rule does not wait for the tuning.
"""

import time
from typing import NamedTuple

from .backlog import Backlog

WHY = "its requests are late, and the last workers are kept for the other routes"

MAX_LONE_SECONDS = 60.0  # without any other route's request. Then nobody needs the workers.
# A late route leaves this share of the workers to the others. If it serves nothing, it leaves that.
KEPT_SHARE, KEPT_SHARE_IN_A_HANG = 0.25, 0.5
MAX_SILENT_GAPS = 2.0  # A route is suspect after serving nothing for so many of its usual gaps.
PAUSE = 0.005  # seconds between two looks at a suspect route


class Pool(NamedTuple):
    """The workers that may take this request: a host's processes, or one process's threads."""

    size: int
    spans_host: bool


def is_turned_away(backlog: Backlog, pool: Pool, class_: str, route: str, max_wait: float) -> bool:
    """A route may fill the pool sooner than its requests can be called late.

    So the very last worker waits, for up to `max_wait`, until the route has either served a request
    or turned out late.
    """
    give_up_at = backlog.clock() + max_wait
    while (verdict := _verdict(backlog, pool, class_, route, max_wait)) is None:
        if backlog.clock() > give_up_at:
            return False
        time.sleep(PAUSE)
    return verdict


def _verdict(backlog: Backlog, pool: Pool, class_: str, route: str, max_wait: float) -> bool | None:
    """None if it is too soon to tell."""
    now, seats = backlog.clock(), backlog.seats
    busy = seats.running if seats and pool.spans_host else backlog.running
    free = pool.size - busy - 1  # if this request is admitted
    if not seats or free >= max(int(KEPT_SHARE_IN_A_HANG * pool.size), 1):
        return False
    began = seats.began(class_, route)
    held = len(began) if pool.spans_host else backlog.running_on(route)
    if not 0 < held >= min(2, pool.size - 1) or now - backlog.times.mixed_at > MAX_LONE_SECONDS:
        return False
    mean, late_after, served_at = backlog.times.of(route) or (0.0, max_wait, 0.0)
    if 2 * sum(now - each > late_after for each in began) >= len(began):
        return now - served_at > late_after or free < max(int(KEPT_SHARE * pool.size), 1)
    is_silent = now - served_at > MAX_SILENT_GAPS * mean / len(began)
    return None if is_silent and held >= pool.size - 1 else False
