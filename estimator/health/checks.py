"""What is wrong with a queue, and how gravely. It is healthy only if no check finds anything."""

import math
from collections.abc import Iterator
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from ..control_loop import ControlLoop
from ..core.doubt import ALARMS, GOAL
from ..core.settings import Settings
from ..learning.latency import share_beyond
from .routes import MIN_COUNT, MIN_PILE, RouteState, RouteStatus
from .traffic import share
from .watch import Status

WARNING_SHARE, BAD_SHARE = 0.01, 0.05  # of the requests: rejected, failed, timed out or late
BAD_ROUTE_SHARE = 0.5  # of one route's requests that fail, however small a part of all it has
WARNING_SLOWDOWN, BAD_SLOWDOWN = 3.0, 10.0  # factors on the usual latency
# However unusual, a latency below these shares of the price is no more than good, or a warning.
WARNING_PRICE_SHARE, BAD_PRICE_SHARE = 0.01, 0.25
MIN_STALL_SECONDS = 5.0


class Level(IntEnum):
    GOOD = 0
    WARNING = 1
    BAD = 2


class HealthCheck(Enum):
    STALL = auto()
    TIMED_OUT = auto()
    FAILED = auto()
    MISSED_DEADLINE = auto()
    SLOWER = auto()
    PILE = auto()
    BEYOND_DEADLINE = auto()
    BEYOND_PRICE = auto()
    REJECTED = auto()
    ALARM = auto()
    GOAL = auto()


class Diagnosis(NamedTuple):
    checks: dict[HealthCheck, Level]  # those that have found something
    routes: dict[str, Level]  # likewise, the gravest first

    @property
    def level(self) -> Level:
        return max((*self.checks.values(), *self.routes.values()), default=Level.GOOD)


def examine(controller: ControlLoop, status: Status) -> Diagnosis:
    settings, traffic = controller.settings, status.traffic
    causes = {doubt.cause for doubt in controller.doubts}
    late = share_beyond(traffic.latencies, settings.deadline) if settings.deadline else None
    by_route = controller.has_limits_by_route
    checks = [
        (HealthCheck.STALL, _stall(status, settings)),
        (HealthCheck.TIMED_OUT, _of_share(traffic.timed_out, traffic.finished)),
        (HealthCheck.FAILED, _of_share(traffic.failed, traffic.finished)),
        (HealthCheck.MISSED_DEADLINE, _of_share(late, traffic.finished)),
        *(() if by_route and _routes_tell_latency(status) else _slowness(status, settings)),
        (HealthCheck.REJECTED, _of_share(traffic.refused, traffic.offered)),
        (HealthCheck.ALARM, Level.BAD if causes.intersection(ALARMS) else Level.GOOD),
        (HealthCheck.GOAL, Level.WARNING if GOAL in causes else Level.GOOD),
    ]
    # A queue with one line is judged as a whole, but for what only its route can show.
    routes = [
        (each.name, _of_route(each, status.price, settings))
        for each in status.routes
        if by_route or each.state in (RouteState.HANGS, RouteState.FAILS, RouteState.RECOVERED)
    ]
    routes.sort(key=lambda pair: -pair[1])
    return Diagnosis(
        {check: level for check, level in checks if level},
        {name: level for name, level in routes if level},
    )


def _of_share(part: float | None, jobs: int) -> Level:
    if not part or part < WARNING_SHARE:
        return Level.GOOD
    return Level.BAD if part >= BAD_SHARE and round(part * jobs) >= MIN_COUNT else Level.WARNING


def _stall(status: Status, settings: Settings) -> Level:
    patience = min(BAD_SLOWDOWN * (status.usual_latency or 0), settings.overdue_after)
    if status.unfinished_for <= max(MIN_STALL_SECONDS, patience):
        return Level.GOOD
    is_bad = status.usual_latency and (status.in_flight >= MIN_COUNT or status.traffic.refused)
    return Level.BAD if is_bad else Level.WARNING


def _routes_tell_latency(status: Status) -> bool:
    """The mean of all routes moves with their mix, so it counts only if most are too rare."""
    told = (each for each in status.routes if each.usual_latency and each.has_many_jobs)
    return sum(each.jobs.offered for each in told) >= status.traffic.offered / 2


def _slowness(status: Status, settings: Settings) -> Iterator[tuple[HealthCheck, Level]]:
    mean, usual, price = status.traffic.mean_latency or 0.0, status.usual_latency, status.price
    if level := _of_slowdown(mean, usual, price, settings):
        yield HealthCheck.SLOWER, level
    elif settings.deadline and mean > settings.deadline:
        yield HealthCheck.BEYOND_DEADLINE, Level.BAD
    elif price and mean > price:
        yield (
            HealthCheck.BEYOND_PRICE,
            Level.BAD if mean > WARNING_SLOWDOWN * price else Level.WARNING,
        )
    elif _is_piled(status):
        yield HealthCheck.PILE, Level.WARNING


def _is_piled(status: Status) -> bool:
    """The latency of the finished jobs says nothing of those that stay."""
    usual = throughput(status) * (status.usual_latency or 0)  # jobs in flight, by Little's law
    return usual > 0 and status.standing >= max(
        WARNING_SLOWDOWN * usual + 3 * math.sqrt(usual), MIN_PILE
    )


def throughput(status: Status) -> float:
    """Jobs per second that are admitted or finish, whichever is more."""
    traffic = status.traffic
    admitted = traffic.offered * (1 - (traffic.refused or 0))
    return max(admitted, traffic.finished) / traffic.span if traffic.span else 0.0


def _of_slowdown(
    seconds: float, usual: float | None, price: float | None, settings: Settings
) -> Level:
    slowdown = seconds / usual if usual else 1.0
    if slowdown < WARNING_SLOWDOWN or seconds <= WARNING_PRICE_SHARE * (price or 0):
        return Level.GOOD
    is_bad = slowdown >= BAD_SLOWDOWN and seconds > BAD_PRICE_SHARE * (price or 0)
    is_bad |= seconds > min(price or math.inf, settings.overdue_after)
    return Level.BAD if is_bad else Level.WARNING


def _of_route(route: RouteStatus, price: float | None, settings: Settings) -> Level:
    jobs, level = route.jobs, Level.WARNING
    match route.state:
        case RouteState.FINE:
            return Level.GOOD
        case RouteState.HANGS:
            return Level.BAD
        case RouteState.FAILS:
            lost = share(jobs.failed + jobs.rejected, jobs.finished + jobs.rejected) or 0
            return Level.BAD if lost >= BAD_ROUTE_SHARE else Level.WARNING
        case RouteState.WAITS | RouteState.SLOWER if jobs.rejected < MIN_COUNT:
            level = Level.GOOD
    if route.latency and route.has_many_jobs:
        return max(level, _of_slowdown(route.latency, route.usual_latency, price, settings))
    return level
