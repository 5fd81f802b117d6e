"""Whether a web log's requests stood in one line, as a simulation of it would assume.

The overlap of any requests seems to show some number of servers. But an app's routes may use
different pools or none, and one may stand in the line several times. So that number is believed
only if it explains the latencies of every route.
"""

from dataclasses import dataclass, replace

import numpy as np

from queuetune.adapters.traces.jobs.spool import SERVED, TURNED_AWAY
from queuetune.adapters.traces.trace import Trace
from queuetune.estimator.control_loop import MAX_FAILED_SHARE
from queuetune.estimator.core.events import Flags, Floats

from .spells import (
    FAILED,
    FAILED_SLOWLY,
    HUNG,
    SLOWER,
    TIMED_OUT_IN_LINE,
    WAITED,
    RoutePast,
    pasts_of,
)

MIN_JOBS = 8  # of a route, to tell whether it waits
# A route's delay behind full servers, over the wait that the line would have given it. It may miss
# these bounds by so many standard errors.
MIN_DELAY, MAX_DELAY, ERRORS = 0.4, 1.6, 3.0
MAX_SERVICE_FACTOR = 1.6  # on the calm latencies. Longer service times in a line still hold waits.

FAULT = "jobs hung or failed, and a simulation would take them for served work"
NO_LINE = "no route was seen to wait in a line, so the log cannot show a capacity"
UNEXPLAINED = "one line of equal servers does not explain the routes' latencies"


@dataclass(frozen=True)
class Review:
    log: Trace
    pasts: dict[int, RoutePast]
    why_not: str  # Empty if one line explains the whole log.
    bystanders: tuple[int, ...]  # the routes that plainly did not wait while others did
    line: Trace | None = None  # the log without those, if one line explains only that


def review_of(log: Trace, price: float = 0.0) -> Review | None:
    """None unless the file is a log with routes or failures."""
    if not log.logged or not (log.routes[1:] or any(r["failed"].any() for r in log.requests())):
        return None
    pasts = pasts_of(log.requests(), price)
    review = Review(log, pasts, _why_not_one_line(log, pasts), _bystanders(log, pasts))
    if review.why_not != UNEXPLAINED or not review.bystanders:
        return review
    waiting = {number: past for number, past in pasts.items() if number not in review.bystanders}
    line = log.of_routes(list(waiting))
    if _why_not_one_line(line, waiting) or not _serves_as_usual(line, waiting):
        return review
    return replace(review, line=line)


def _why_not_one_line(log: Trace, pasts: dict[int, RoutePast]) -> str:
    def any_had(*kinds: str) -> bool:
        return any(past.had(*kinds) for past in pasts.values())

    assert log.logged
    _, servers, is_exact = log.logged.capacity
    has_waits, is_rough = any_had(WAITED), bool(log.logged.server_range)
    has_line = servers and (
        has_waits or (len(pasts) == 1 and (is_rough or any_had(TIMED_OUT_IN_LINE)))
    )
    errors = (s for past in pasts.values() for s in past.spells if s.what == FAILED)
    if sum(spell.jobs for spell in errors) > MAX_FAILED_SHARE * log.jobs:
        return FAULT
    if any_had(FAILED_SLOWLY) or (any_had(HUNG, TIMED_OUT_IN_LINE) and not has_line):
        return FAULT
    if len(pasts) == 1:  # Where nothing happened, the simulation can only say that all went well.
        holds = has_line or is_exact or not any_had(WAITED, SLOWER)
    elif servers and (has_waits or is_exact) and not is_rough:
        holds = _delays_all_alike(log, servers) and _serves_as_usual(log, pasts)
    else:
        holds = False
    return "" if holds else UNEXPLAINED if has_waits else NO_LINE


def _delays_all_alike(log: Trace, servers: int) -> bool:
    """Whether each route was slower, when the servers were full, by the wait that they imply.

    Most requests must also be of routes on which that delay is beyond doubt.
    """
    size = len(log.routes)
    sums = np.zeros((4, 2, size))  # by whether they were full, and then by route
    for requests in log.requests():
        inside = requests[requests["fate"] != TURNED_AWAY]
        came, latency, waits = inside["came"], inside["latency"], np.zeros(len(inside))
        # The nth request starts when the (n - servers)th departure frees a server.
        waits[servers:] = (np.sort(came + latency)[:-servers] - came[servers:]).clip(0)
        cells, is_served = inside["route"] + size * (waits > 0), inside["fate"] == SERVED
        for row, terms in zip(sums, (1, latency, latency**2, waits), strict=True):
            row += np.bincount(cells, terms * (is_served & ~inside["failed"]), 2 * size).reshape(
                2, -1
            )
    is_told = sums[0].min(axis=0) >= MIN_JOBS
    jobs, *totals = sums[..., is_told]
    mean, square, (_, wait) = totals / jobs
    delay, error = mean[1] - mean[0], ERRORS * np.sqrt(((square - mean**2) / jobs).sum(0).clip(0))
    fits = (delay + error > MIN_DELAY * wait) & (delay - error < MAX_DELAY * wait)
    return bool(fits.all() and 2 * jobs[:, delay > error].sum() > sums[0].sum())


def _serves_as_usual(log: Trace, pasts: dict[int, RoutePast]) -> bool:
    """Whether the service times that the line implies, in its waits, are the calm latencies."""
    calm = np.zeros(len(log.routes))
    calm[list(pasts)] = [past.calm_mean for past in pasts.values()]
    implied = expected = 0.0
    for rows in log.served_chunks():
        during = _in_waits(rows["time"], pasts)
        implied += rows["size"][during].sum()
        expected += calm[rows["route"][during]].sum()
    return expected / MAX_SERVICE_FACTOR**2 <= implied <= MAX_SERVICE_FACTOR * expected


def _bystanders(log: Trace, pasts: dict[int, RoutePast]) -> tuple[int, ...]:
    """The routes that never waited, and were mostly answered before the others' waits were over."""
    waits = [
        spell.latency - past.calm_mean
        for past in pasts.values()
        for spell in past.spells
        if spell.what == WAITED
    ]
    if not waits:
        return ()
    votes, quick = np.zeros(len(log.routes)), np.median(waits) / 2
    for requests in log.requests():
        during = requests[_in_waits(requests["came"], pasts) & (requests["fate"] == SERVED)]
        votes += np.bincount(during["route"], np.sign(quick - during["latency"]), len(votes))
    return tuple(each for each in np.flatnonzero(votes > 0).tolist() if not pasts[each].had(WAITED))


def _in_waits(came: Floats, pasts: dict[int, RoutePast]) -> Flags:
    during = np.zeros(len(came), bool)
    for spell in (each for past in pasts.values() for each in past.spells if each.what == WAITED):
        during[slice(*came.searchsorted([spell.since, spell.until]))] = True
    return during
