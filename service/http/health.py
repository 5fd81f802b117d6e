"""How a queue is doing, in an operator's words. It is healthy only if no check finds anything."""

import time
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from queuetune.estimator.core.doubt import ALARMS, GOAL
from queuetune.estimator.core.routes import route_in_words
from queuetune.estimator.learning.latency import share_beyond
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.timeline import Traffic
from queuetune.service.terminal import duration, number

WARNING_SHARE, BAD_SHARE = 0.01, 0.05  # of the requests: rejected, timed out or late
WARNING_SLOWDOWN, BAD_SLOWDOWN = 3.0, 10.0  # factors on the usual latency
# However unusual, a latency below these shares of the price is no more than good, or a warning.
WARNING_PRICE_SHARE, BAD_PRICE_SHARE = 0.01, 0.25
MIN_STALL_SECONDS, MIN_STALLED_JOBS = 5.0, 3  # Fewer jobs may just be long ones.
MAX_NAMED_ROUTES = 3
FAULT_SHOWN_FOR = 300.0  # seconds

ADMITS_ALL = "Admit all is on, so nothing protects this queue."

_FAULTS = {
    "late_event": "Events came too late for their place. Raise lateness if senders are far apart.",
    "clock_step": "The sender's clock jumped, or it was silent for long.",
    "departure_from_empty": "A job left that had never arrived. Events are missing.",
    "content_mismatch": "The stated jobs in flight did not match the events.",
    "gap": "Events were lost between the queue and this service.",
    "source_restart": "A sender started counting again, probably after a restart.",
}
_NAME_REPLICAS = " If several processes each have a line, they must name their replica."


class Level(IntEnum):
    GOOD = 0
    WARNING = 1
    BAD = 2


class Health(NamedTuple):
    level: Level
    verdict: str


def health(queue: LiveQueue, traffic: Traffic, gives_way: bool) -> Health:
    """All that there is to say at the gravest level."""
    if queue.silent:
        silence = duration(round(time.monotonic() - queue.heard_at))
        found = [Health(Level.BAD, f"Silent for {silence}. The queue keeps its last limits.")]
    elif not queue.timeline.has_figures:
        found = [Health(Level.WARNING, "No events have come since the service started.")]
    else:
        found = [*_of_requests(queue, traffic), *_of_tuning(queue, gives_way)]
    level = max((each.level for each in found), default=Level.GOOD)
    texts = [each.verdict for each in found if each.level == level]
    if queue.overrides.admit_all:
        return Health(max(level, Level.WARNING), " ".join([ADMITS_ALL, *texts]))
    return Health(level, " ".join(texts) or _all_is_well(queue, traffic))


def _of_requests(queue: LiveQueue, traffic: Traffic) -> Iterator[Health]:
    deadline = queue.controller.settings.deadline
    yield from _stall(queue, traffic)
    yield from _share(traffic.timed_out, "of requests time out, or are given up.")
    yield from _share(traffic.failed, "of requests fail.")
    if deadline:
        late = share_beyond(traffic.latencies, deadline)
        yield from _share(late, f"of requests miss the deadline of {duration(deadline)}.")
    yield from _slowness(queue, traffic)
    yield from _share(traffic.refused, f"of requests are rejected. {_why(queue, traffic)}")


def _share(share: float | None, text: str) -> Iterator[Health]:
    if share and share >= BAD_SHARE:
        yield Health(Level.BAD, f"{share:.0%} {text}")
    elif share and share >= WARNING_SHARE:
        yield Health(Level.WARNING, f"{share:.1%} {text}")


def _stall(queue: LiveQueue, traffic: Traffic) -> Iterator[Health]:
    seconds, usual = queue.timeline.unfinished_for, queue.usual_latency.seconds
    patience = min(BAD_SLOWDOWN * usual, queue.controller.settings.overdue_after)
    if seconds > max(MIN_STALL_SECONDS, patience):
        jobs = queue.timeline.in_flight
        is_bad = usual and (jobs >= MIN_STALLED_JOBS or traffic.refused)
        text = f"No request has finished for {duration(round(seconds))}, with {jobs:,} in flight."
        yield Health(Level.BAD if is_bad else Level.WARNING, text)


def _slowness(queue: LiveQueue, traffic: Traffic) -> Iterator[Health]:
    if not (mean := traffic.mean_latency):
        return
    usual, price, settings = queue.usual_latency.seconds, price_of(queue), queue.controller.settings
    text = f"Requests take {duration(mean)} on average"
    slowdown = mean / usual if usual else 1.0
    if slowdown >= WARNING_SLOWDOWN and mean > WARNING_PRICE_SHARE * (price or 0):
        is_bad = slowdown >= BAD_SLOWDOWN and mean > BAD_PRICE_SHARE * (price or 0)
        is_bad |= mean > min(price or settings.overdue_after, settings.overdue_after)
        yield Health(
            Level.BAD if is_bad else Level.WARNING, f"{text}, and usually {duration(usual)}."
        )
    elif settings.deadline and mean > settings.deadline:
        yield Health(Level.BAD, f"{text}, which is beyond the deadline.")
    elif price and mean > price:
        is_bad = mean > WARNING_SLOWDOWN * price
        text += f", which is worse than a rejection at its price of {duration(price)}."
        yield Health(Level.BAD if is_bad else Level.WARNING, text)


def price_of(queue: LiveQueue) -> float | None:
    """The latency that is as bad as a rejection, for the most patient class."""
    latest = queue.timeline.latest
    if not latest or queue.controller.settings.has_goal or not latest.prices.hold.all():
        return None
    return max((latest.prices.drop / latest.prices.hold).tolist(), default=0.0) or None


def _of_tuning(queue: LiveQueue, gives_way: bool) -> Iterator[Health]:
    causes = {doubt.cause for doubt in queue.controller.doubts}
    if causes.intersection(ALARMS):
        yield Health(Level.BAD, "Alarm: the queue does not behave as expected.")
    if gives_way:
        yield Health(Level.WARNING, "Another queuetune service commands this queue.")
    if GOAL in causes:
        yield Health(Level.WARNING, "The goal may not be met.")
    if faults(queue):
        yield Health(Level.WARNING, "The events have had faults, so the figures may be off.")


def _all_is_well(queue: LiveQueue, traffic: Traffic) -> str:
    if traffic.mean_latency is not None:
        rejected = "under 1% of" if traffic.refused else "no"
        return f"Healthy: latency is as usual, and {rejected} requests are rejected."
    if jobs := queue.timeline.in_flight:
        return f"Working: {jobs:,} in flight, and none has finished lately."
    return "Idle: no requests lately."


def _why(queue: LiveQueue, traffic: Traffic) -> str:
    settings, latest = queue.controller.settings, queue.timeline.latest
    if limited := [
        (name, each) for name, each in queue.controller.routes.in_force.items() if each["why"]
    ]:
        shown = [
            f"{route_in_words(name)} is limited, since {each['why']}."
            for name, each in limited[:MAX_NAMED_ROUTES]
        ]
        more = len(limited) - len(shown)
        return " ".join(shown) + f" So are {more} more routes." * (more > 0)
    if queue.controller.has_limits_by_route and not (
        settings.shadow or settings.fixed or queue.overrides.pins
    ):
        return "No route has a limit just now."
    if latest and latest.window.model.has_knee and traffic.rate > latest.window.capacity > 0:
        capacity = number(float(f"{latest.window.capacity:.2g}"))
        return f"More come than the {capacity} per second that the servers seem to manage."
    if settings.shadow or settings.fixed or queue.overrides.pins:
        return "They meet a limit that queuetune may not move."
    if queue.controller.tolled and not settings.has_goal:
        return "They would cost more than their rejection. A higher drop cost would admit more."
    if settings.has_goal:
        return "They meet the limit that your goal sets."
    return "They meet the limit. A higher drop cost or max would admit more."


def toll_decides(queue: LiveQueue) -> bool:
    """A pinned class goes by its pin, even if that travels in a toll."""
    controller = queue.controller
    return controller.tolled and not queue.overrides.pins.keys() >= set(controller.classes)


def toll_in_words(queue: LiveQueue) -> str | None:
    controller = queue.controller
    if controller.settings.admission != "toll":
        return None
    if toll_decides(queue):
        if controller.settings.shadow:
            return "The queue still goes by the last toll that it was sent."
        return "The toll is in force: each job is admitted if it costs less than its rejection."
    if controller.settings.shadow:
        why = controller.why_no_toll and f"There would be none now, since {controller.why_no_toll}."
        return f"No toll is sent. {why or 'These are the jobs that it would have rejected.'}"
    if queue.overrides.pins.keys() >= set(controller.classes):
        return "The pinned limits decide, and not the toll."
    if why := controller.why_no_toll:
        return f"There is no toll now, since {why}. The limits decide."
    return "A toll is offered, but the queue goes by its limits. Does it know the toll?"


def faults(queue: LiveQueue) -> list[dict[str, str]]:
    since = time.monotonic() - FAULT_SHOWN_FOR
    texts = {kind: _FAULTS[kind] for kind, at in queue.faulted_at.items() if at > since}
    if "content_mismatch" in texts and queue.senders.may_share_a_line:
        texts["content_mismatch"] += _NAME_REPLICAS
    if queue.rejected_at > since:
        texts["rejected_message"] = f"A message was skipped: {queue.rejected_why}"
    return [{"kind": kind, "text": text} for kind, text in texts.items()]
