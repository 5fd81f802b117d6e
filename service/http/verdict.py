"""How a queue is doing, in an operator's words."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from queuetune.estimator.health.checks import Diagnosis, HealthCheck, Level, examine, throughput
from queuetune.estimator.health.routes import RouteState, goes_on
from queuetune.estimator.health.watch import Status
from queuetune.estimator.learning.latency import share_beyond
from queuetune.service.live.queue import LiveQueue
from queuetune.service.terminal import duration, number

from .notices import faults
from .route_words import part_of, sentences

MAX_HEARTBEAT_GAP = 7.0  # seconds. A sender that names its replica sends a message every five.

ADMITS_ALL = "Admit all is on, so nothing protects this queue."


class Headline(NamedTuple):
    level: Level
    text: str
    routes: dict[str, Level]  # those in trouble
    is_current: bool  # whether the queue is heard, so that its figures are of the present


def verdict(queue: LiveQueue, status: Status, gives_way: bool) -> Headline:
    """The routes in trouble, and all else that there is to say at the gravest level."""
    routes: dict[str, Level] = {}
    if absence := _absence(queue):
        level, texts = Level.BAD if queue.silent else Level.WARNING, [absence]
    else:
        found = examine(queue.controller, status)
        warnings = list(_warnings(queue, gives_way))
        level, routes = max(found.level, Level.WARNING if warnings else Level.GOOD), found.routes
        texts = list(_of_findings(queue, status, found)) + warnings * (level == Level.WARNING)
    if queue.overrides.admit_all:
        level, texts = max(level, Level.WARNING), [ADMITS_ALL, *texts]
    return Headline(level, " ".join(texts) or _all_is_well(status), routes, not absence)


def _absence(queue: LiveQueue) -> str | None:
    silence = time.monotonic() - queue.heard_at
    if not queue.timeline.has_figures:
        return "No events have come since the service started."
    if queue.silent or (silence > MAX_HEARTBEAT_GAP and not queue.senders.may_share_a_line):
        why = "The app has stopped, or cannot reach the broker."
        return f"Silent for {duration(round(silence))}. {why}"
    if not (queue.controller.replicas or queue.senders.summary().places):
        return "The app has stopped, or has lost its connection to the broker."
    return None


def _warnings(queue: LiveQueue, gives_way: bool) -> Iterator[str]:
    if gives_way:
        yield "Another queuetune service commands this queue."
    if faults(queue):
        yield "The events have had faults, so the figures may be off."


def _of_findings(queue: LiveQueue, status: Status, found: Diagnosis) -> Iterator[str]:
    """What the named routes account for is not said again of the whole queue."""
    named = [each for each in status.routes if each.name in found.routes]
    yield from sentences(named)
    traffic = status.traffic
    failing = (
        each
        for each in named
        if each.state in (RouteState.HANGS, RouteState.FAILS, RouteState.RECOVERED)
    )
    failed, rejected = sum(r.jobs.failed for r in failing), sum(r.jobs.rejected for r in named)
    is_explained = {
        HealthCheck.STALL: any(each.state == RouteState.HANGS for each in named),
        HealthCheck.SLOWER: bool(named),
        HealthCheck.PILE: bool(named),
        HealthCheck.FAILED: failed > (traffic.failed or 0) * traffic.finished / 2,
        HealthCheck.REJECTED: rejected > (traffic.refused or 0) * traffic.offered / 2,
    }
    for check, level in found.checks.items():
        if level == found.level and not is_explained.get(check):
            yield _sentence(check, queue, status, found)


def _sentence(check: HealthCheck, queue: LiveQueue, status: Status, found: Diagnosis) -> str:
    traffic, deadline = status.traffic, queue.controller.settings.deadline or 0.0
    usual, jobs, now = status.usual_latency or 0.0, f"{status.in_flight:,}", queue.timeline.moment
    take = f"Requests take {duration(traffic.mean_latency or 0)} on average"
    match check:
        case HealthCheck.STALL:
            seconds = duration(round(status.unfinished_for))
            return f"No request has finished for {seconds}, with {jobs} in flight."
        case HealthCheck.TIMED_OUT:
            part = part_of(traffic.timed_out, traffic.finished)
            return f"{part} requests time out, or are given up."
        case HealthCheck.FAILED:
            part = part_of(traffic.failed, traffic.finished)
            if not goes_on(traffic.failed, now.failed, now.finished):
                return f"{part} requests failed, but that has just stopped."
            return f"{part} requests fail. The app's log should say why."
        case HealthCheck.MISSED_DEADLINE:
            part = part_of(share_beyond(traffic.latencies, deadline), traffic.finished)
            return f"{part} requests miss the deadline of {duration(deadline)}."
        case HealthCheck.SLOWER:
            return f"{take}, and usually {duration(usual)}."
        case HealthCheck.PILE:
            normal = max(round(throughput(status) * usual), 1)
            return f"Requests pile up: {jobs} are in flight, where about {normal:,} would be usual."
        case HealthCheck.BEYOND_DEADLINE:
            return f"{take}, which is beyond the deadline."
        case HealthCheck.BEYOND_PRICE:
            price = duration(status.price or 0)
            return f"{take}, which is worse than a rejection at its price of {price}."
        case HealthCheck.REJECTED:
            part = part_of(traffic.refused, traffic.offered)
            if not goes_on(traffic.refused, now.refused, now.offered):
                return f"{part} requests were rejected, but that has just stopped."
            return f"{part} requests are rejected. {_why_rejected(queue, status, found)}"
        case HealthCheck.ALARM:
            return "Alarm: the queue does not behave as expected."
        case HealthCheck.GOAL:
            return "The goal may not be met."


def _why_rejected(queue: LiveQueue, status: Status, found: Diagnosis) -> str:
    controller, latest = queue.controller, queue.timeline.latest
    settings, rate = controller.settings, max(status.traffic.rate, queue.timeline.moment.rate)
    has_knee = latest and latest.window.model.has_knee and not controller.has_limits_by_route
    if HealthCheck.STALL in found.checks or (
        status.standing and not queue.timeline.moment.finished
    ):
        return "Unfinished requests fill the limit."
    if latest and has_knee and rate > latest.window.capacity > 0:
        capacity = number(float(f"{latest.window.capacity:.2g}"))
        return f"More come than the {capacity} per second that the servers seem to manage."
    if settings.shadow or settings.fixed or queue.overrides.pins:
        return "They meet a limit that queuetune may not move."
    if controller.has_limits_by_route:
        return "They are spread over several routes."
    if settings.has_goal:
        return "They meet the limit that your goal sets."
    if HealthCheck.SLOWER in found.checks or HealthCheck.PILE in found.checks:
        return "Slow requests fill the limit. Check what they wait for."
    if controller.tolled:
        return "They would cost more than their rejection. A higher drop cost would admit more."
    return "They meet the limit. A higher drop cost or max would admit more."


def _all_is_well(status: Status) -> str:
    traffic = status.traffic
    if traffic.finished:
        rejected = "under 1% of" if traffic.refused else "no"
        is_known = traffic.mean_latency and status.usual_latency
        if not is_known or any(each.state != RouteState.FINE for each in status.routes):
            return f"Healthy: {rejected} requests are rejected."
        return f"Healthy: latency is as usual, and {rejected} requests are rejected."
    if status.in_flight:
        return f"Working: {status.in_flight:,} in flight, and none has finished lately."
    return "Idle: no requests lately."
