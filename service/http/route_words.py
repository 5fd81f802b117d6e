"""Names the routes in trouble, with what is going on there and what to do about it."""

from collections.abc import Iterator, Sequence

from queuetune.estimator.core.routes import route_in_words
from queuetune.estimator.health.routes import MEDIAN_FACTOR, RouteJobs, RouteState, RouteStatus
from queuetune.service.terminal import duration

MAX_NAMED, MAX_STATES = 3, 2  # routes in a sentence, and kinds of trouble in a verdict
MIN_FOR_PERCENT = 20  # requests

# For one route, and for several.
_VERBS = {
    RouteState.HANGS: ("hangs", "hang"),
    RouteState.FAILS: ("fails", "fail"),
    RouteState.YIELDS: ("yields to", "yield to"),
    RouteState.WAITS: ("waits in a line", "wait in a line"),
    RouteState.SLOWER: ("is slower", "are slower"),
    RouteState.PILES_UP: ("piles up", "pile up"),
    RouteState.REJECTED: ("meets a limit", "meet a limit"),
    RouteState.RECOVERED: ("has just recovered", "have just recovered"),
    RouteState.FINE: ("", ""),
}


def part_of(part: float | None, whole: int) -> str:
    """Such as `12% of`, or `2 of 7` where a percentage would have too little behind it."""
    part = part or 0.0
    if whole < MIN_FOR_PERCENT:
        return f"{round(part * whole)} of {whole}"
    return f"{part:.0%} of" if part >= 0.05 else f"{part:.1%} of"


def state_in_words(route: RouteStatus, several: bool = False) -> str:
    verb = _VERBS[route.state][several]
    return verb if route.yields_to is None else f"{verb} {route_in_words(route.yields_to)}"


def sentences(routes: Sequence[RouteStatus]) -> Iterator[str]:
    """Routes in the same state share a sentence. The advice is for the gravest."""
    groups: dict[RouteState, list[RouteStatus]] = {}
    for route in routes:
        if route.state != RouteState.RECOVERED or routes[0].state == RouteState.RECOVERED:
            groups.setdefault(route.state, []).append(route)
    for place, group in enumerate(list(groups.values())[:MAX_STATES]):
        facts = ", and ".join(_facts(group))
        yield f"{_subject(group)}{': ' * bool(facts)}{facts}."
        if not place and (advice := _advice(group, routes)):
            yield advice


def _listed(routes: Sequence[RouteStatus]) -> str:
    names = [route_in_words(each.name) for each in routes]
    if len(names) > MAX_NAMED:
        names[MAX_NAMED - 1 :] = [f"{len(names) - MAX_NAMED + 1} more routes"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _subject(group: list[RouteStatus]) -> str:
    if [each.name for each in group] == [""]:
        return f"Jobs without a route {state_in_words(group[0], several=True)}"
    if len({each.yields_to for each in group}) > 1:
        return f"{_listed(group)} yield to other routes"
    return f"{_listed(group)} {state_in_words(group[0], len(group) > 1)}"


def _facts(group: list[RouteStatus]) -> Iterator[str]:
    first, jobs = group[0], RouteJobs(*map(sum, zip(*(each.jobs for each in group), strict=True)))
    in_flight, is_past = sum(each.in_flight for each in group), first.state == RouteState.RECOVERED
    if first.state in (RouteState.HANGS, RouteState.PILES_UP) and in_flight:
        yield f"{in_flight:,} {'request is' if in_flight == 1 else 'requests are'} in flight"
    elif first.state in (RouteState.HANGS, RouteState.FAILS, RouteState.RECOVERED) and jobs.failed:
        which = "admitted requests" if jobs.rejected else "requests"
        yield f"{_of_its(jobs.failed_share, jobs.finished, group)} {which} ended in an error"
    elif first.state in (RouteState.WAITS, RouteState.SLOWER) and first.slowdown >= MEDIAN_FACTOR:
        now, usual = duration(first.latency or 0), duration(first.usual_latency or 0)
        yield f"{'the first' if group[1:] else 'it'} takes {now} instead of {usual}"
    if jobs.rejected and first.state in (RouteState.HANGS, RouteState.PILES_UP) and in_flight:
        yield f"{part_of(jobs.rejected_share, jobs.offered)} new ones are rejected"
    elif jobs.rejected:
        part = _of_its(jobs.rejected_share, jobs.offered, group)
        yield f"{part} requests {'were' if is_past else 'are'} rejected"


def _of_its(part: float | None, whole: int, group: list[RouteStatus]) -> str:
    whose = " their" if group[1:] or not group[0].name else " its"
    return part_of(part, whole) + whose * (whole >= MIN_FOR_PERCENT)


def _advice(group: list[RouteStatus], troubled: Sequence[RouteStatus]) -> str:
    calls = "they call" if group[1:] or not group[0].name else "it calls"
    surging = [each for each in troubled if each.is_surging]
    match group[0].state:
        case RouteState.FAILS:
            return "The app's log should say why."
        case RouteState.YIELDS | RouteState.WAITS if surging:
            where = f" to {_listed(surging)}" * (len(surging) == 1 < len(troubled))
            return f"More requests than usual come{where}. To serve them all, add capacity."
        case RouteState.YIELDS | RouteState.WAITS:
            return f"The load is as usual, so look for a slowdown in what {calls}."
        case RouteState.HANGS | RouteState.SLOWER | RouteState.PILES_UP:
            return f"Check what {calls}, such as an API or a database."
    return ""
