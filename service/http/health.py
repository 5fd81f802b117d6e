"""How a queue is doing, in an operator's words."""

import time
from typing import NamedTuple

from queuetune.estimator import Controller
from queuetune.estimator.core.doubt import ALARMS, GOAL
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.timeline import Traffic
from queuetune.service.terminal import duration, number

SOME, MUCH = 0.01, 0.05  # of the requests refused
RECENT = 300.0  # seconds for which a fault of the stream is shown

_FAULTS = {
    "late_event": "Events came too late for their place. Raise lateness if senders are far apart.",
    "clock_step": "The sender's clock jumped, or it was silent for long.",
    "departure_from_empty": "A job left that had never arrived. Events are missing.",
    "content_mismatch": "The stated content did not match the events. If several processes each "
    "have a line, they must name their replica.",
    "gap": "Events were lost between the queue and this service.",
    "source_restart": "A sender started counting again, probably after a restart.",
}


class Health(NamedTuple):
    level: str  # good, warning or bad
    verdict: str


def health(queue: LiveQueue, traffic: Traffic, gives_way: bool) -> Health:
    """The gravest thing that there is to say."""
    causes, refused = {doubt.cause for doubt in queue.controller.doubts}, traffic.refused or 0
    if queue.silent:
        silence = duration(round(time.monotonic() - queue.heard_at))
        return Health("bad", f"Silent for {silence}. The queue keeps its last limits.")
    if refused >= MUCH:
        return Health("bad", f"{refused:.0%} of requests are refused. {_why(queue, traffic)}")
    if causes.intersection(ALARMS):
        return Health("bad", "Alarm: the queue does not behave as expected.")
    if gives_way:
        return Health("warning", "Another queuetune service commands this queue.")
    if refused >= SOME:
        return Health("warning", f"{refused:.1%} of requests are refused. {_why(queue, traffic)}")
    if GOAL in causes:
        return Health("warning", "The goal may not be met.")
    if faults(queue):
        return Health("warning", "Few requests are refused, but the events have had faults.")
    if not traffic.rate:
        return Health("good", "Idle: no requests lately.")
    return Health("good", f"Healthy: {'under 1% of' if refused else 'no'} requests are refused.")


def _why(queue: LiveQueue, traffic: Traffic) -> str:
    settings, latest = queue.controller.settings, queue.timeline.latest
    if latest and latest.window.model.has_knee and traffic.rate > latest.window.capacity > 0:
        capacity = number(float(f"{latest.window.capacity:.2g}"))
        return f"More come than the {capacity} per second that the servers seem to manage."
    if settings.shadow or settings.fixed or queue.overrides.pins:
        return "They meet a limit that queuetune may not move."
    if queue.controller.tolled and not settings.has_goal:
        return "They would cost more than their refusal. A higher drop cost would admit more."
    if settings.has_goal:
        return "They meet the limit that your goal sets."
    return "They meet the limit. A higher drop cost or max would admit more."


def toll_in_words(controller: Controller) -> str | None:
    if controller.settings.admission != "toll":
        return None
    if controller.tolled and not controller.settings.shadow:
        return "The toll is in force: each job is admitted if it costs less than its refusal."
    if why := controller.why_no_toll:
        return f"There is no toll now, since {why}. The limits decide."
    if controller.settings.shadow:
        return "In shadow mode no toll is sent. These are the jobs that it would have refused."
    return "A toll is offered, but the queue goes by its limits. Does it know the toll?"


def faults(queue: LiveQueue) -> list[dict[str, str]]:
    since = time.monotonic() - RECENT
    texts = {kind: _FAULTS[kind] for kind, at in queue.faulted_at.items() if at > since}
    if queue.rejected_at > since:
        texts["rejected_message"] = f"A message was skipped: {queue.rejected_why}"
    return [{"kind": kind, "text": text} for kind, text in texts.items()]
