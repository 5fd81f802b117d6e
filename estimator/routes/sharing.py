"""Routes that share a bottleneck cooperate: each pays for the harm that it does to the others.

By its own limit alone, each route would keep the line that is best for itself. That is the papers'
user-centric game. The system-centric optimum adds the cross gradient: what one more place for this
route costs the others.

In a full line that is served in order, that gradient can be read from the line itself. One more
place for this route adds no server, so it lengthens the wait for all. The other routes then have
more jobs waiting, and any work that this route gains is lost to them as rejections. So we take as
its *harm* the other routes' waiting jobs, plus the price of the rejections of those routes that
would have made better use of the servers.

A place is *worth* the price of one rejection for each job that passes through it. It is worth least
to the routes with the longest jobs, so these yield first.
"""

import heapq
from collections.abc import Sequence

from .route import Route, Surroundings

# A cap falls while the harm is over this share of a place's worth. The shared line is then about as
# long as it would be for one route alone.
MAX_HARM_SHARE = 0.5
# Another route makes better use of the servers if its places are worth this many times as much.
LIGHTER_FACTOR = 1.5
# A job may stand in the line several times, as when it makes several queries. So up to this many of
# the others' waits are taken off its latency, to find how long its own work takes.
MAX_TURNS = 3
# A line adds the same wait to every job, so it multiplies a light route's latency far more than a
# heavy one's. If two routes' latencies have grown by factors that are within this ratio of each
# other, the cause is a slow dependency instead, and a cap on one would not help the other.
MAX_LIKE_STRETCH = 3.0
# A route whose jobs usually take over this many times the price is taken to serve long polls. It is
# blamed for a line only while it surges and its victim does not.
MAX_JOB_PRICES = 5.0
# While a surging route is being capped, the line will soon clear. So routes under their usual load
# reject nothing meanwhile, unless their jobs wait for this many times the price.
MAX_SPARED_PRICES = 2.0
# Only this many routes, those that suffer most, are examined, and their harm is scaled up to stand
# for all. That bounds the time that a look takes among many routes.
MAX_VICTIMS = 16


def typical_wait(routes: Sequence[Route]) -> float:
    """The line's wait. We take a low one of the late routes', as some stand in it repeatedly."""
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
    """Whether the route may be the cause of the victim's trouble.

    A line forms when somebody brings more work, so a surge of either is enough. Without one, the
    route must be in trouble too, and the two must not simply have slowed down alike.
    """
    if route.latency.usual > MAX_JOB_PRICES * route.price:
        return route.load.is_surging and not victim.load.is_surging
    if route.load.is_surging or victim.load.is_surging:
        return True
    is_alike = (
        1 / MAX_LIKE_STRETCH < victim.latency.stretch / route.latency.stretch < MAX_LIKE_STRETCH
    )
    return not is_alike and bool(route.latency.is_late or route.is_crowded or route.share.caps)
