"""Routes that share a bottleneck cooperate: each pays for the harm that it does to the others.

By its own limit alone, each route would keep the line that is best for itself. That is the papers'
user-centric game. The system-centric optimum adds the cross gradient: what one more place for this
route costs the others.

In a full line that is served in order, that gradient can be read from the line itself. One more
place gives a route no more of the servers, so the wait must grow until its throughput is as before.
The other routes' waiting jobs grow in proportion, and the work that it does get is taken from
their rejected jobs. So the *harm* is the others' jobs that wait, plus the price of the rejections
of those routes that would have made better use of the servers.

A place is *worth* the price of one rejection for each job that passes through it. It is worth least
to the routes with the longest jobs, so these yield first.
"""

import heapq
from collections.abc import Sequence

from .route import Route, Surroundings

MAX_HARM_SHARE = 0.5  # of a place's worth. A line is then about as long as for one route alone.
LIGHTER_FACTOR = 1.5  # by which a route's jobs must be shorter, to make better use of the servers
MAX_TURNS = 3  # times that one job may stand in the line, as with several queries
# Routes whose latencies have all grown by about one factor have a slow dependency, which no cap can
# help. A wait is the same for all, so it stretches a light route far more than a heavy one.
MAX_LIKE_STRETCH = 3.0
MAX_JOB_PRICES = 5.0  # A route that usually takes longer is taken to be one of long polls.
# A route that brings no more work than usual rejects nothing while one that does is giving way,
# unless its jobs wait for so many prices.
MAX_SPARED_PRICES = 2.0
MAX_VICTIMS = 16  # These stand for the others, which bounds the time among many routes.


def typical_wait(routes: Sequence[Route]) -> float:
    """A low one of the late routes' waits, since some stand in the line several times."""
    waits = sorted(each.latency.wait for each in routes if each.latency.is_late)
    return waits[len(waits) // 3] if waits else 0.0


def share_out(routes: Sequence[Route], around: Surroundings) -> None:
    """Move each route's caps."""
    # No cap on another route can help one whose jobs hang or fail.
    cut = {each.name for each in routes if each.breaker.fault}
    working = (each for each in routes if each.latency.usual and each.name not in cut)
    suffering = [each for each in working if _suffering(each) > 1e-3]
    victims = heapq.nlargest(MAX_VICTIMS, suffering, key=_suffering)
    scale = sum(map(_suffering, suffering)) / sum(map(_suffering, victims)) if victims else 1.0
    for route in routes:
        if route.share.yields_to in cut:
            route.share.withdraw()
        if route.latency.usual and (victims or route.share.caps):
            _move_caps(route, [each for each in victims if each is not route], scale, around)
    is_relief_near = any(
        each.share.caps and each.load.is_surging and each.jobs.total() > 1 for each in routes
    )
    for route in routes:
        route.share.is_spared = (
            is_relief_near
            and not route.load.is_surging
            and route.latency.wait < MAX_SPARED_PRICES * route.price
        )


def _move_caps(route: Route, others: Sequence[Route], scale: float, around: Surroundings) -> None:
    latency, wait = route.latency, typical_wait(others)
    is_known = wait or route.share.caps
    job_seconds = max(latency.usual, latency.present - MAX_TURNS * wait if is_known else 0.0)
    victims = [each for each in others if _may_delay(route, each)]
    for class_ in route.classes:
        worth = around.prices[class_] / job_seconds
        harms = {each.name: _harm(route, each, worth, around) for each in victims}
        if any(harms.values()):
            route.share.yields_to = max(harms, key=harms.__getitem__)
        harm = scale * sum(harms.values())
        route.share.move(
            class_, route.jobs[class_], job_seconds, harm, MAX_HARM_SHARE * max(worth, 1.0)
        )


def _harm(route: Route, victim: Route, worth: float, around: Surroundings) -> float:
    """What the victim loses each second to the route, whose places have this worth.

    Rejections are blamed only on a route that has been seen in a line itself.
    """
    price = min(around.prices[name] for name in victim.classes)
    if price / victim.latency.usual > LIGHTER_FACTOR * worth:
        return _suffering(victim) if route.share.has_waited else _waiting_jobs(victim)
    return _waiting_jobs(victim) * route.latency.is_late


def _waiting_jobs(route: Route) -> float:
    latency = route.latency
    return route.jobs.total() * latency.wait / latency.present if latency.is_late else 0.0


def _suffering(route: Route) -> float:
    return _waiting_jobs(route) + route.load.loss


def _may_delay(route: Route, victim: Route) -> bool:
    """A line forms only if somebody brings more work, so one of the two must show that."""
    if route.latency.usual > MAX_JOB_PRICES * route.price:
        return route.load.is_surging and not victim.load.is_surging
    if route.load.is_surging or victim.load.is_surging:
        return True
    is_alike = (
        1 / MAX_LIKE_STRETCH < victim.latency.stretch / route.latency.stretch < MAX_LIKE_STRETCH
    )
    return not is_alike and bool(route.latency.is_late or route.is_crowded or route.share.caps)
