"""What the page says of a queue's toll, and of faults in its events."""

import time

from queuetune.service.live.queue import LiveQueue

FAULT_SHOWN_FOR = 300.0  # seconds

_FAULTS = {
    "late_event": "Events came too late for their place. Raise lateness if senders are far apart.",
    "clock_step": "The sender's clock jumped, or it was silent for long.",
    "departure_from_empty": "A job left that had never arrived. Events are missing.",
    "content_mismatch": "The stated jobs in flight did not match the events.",
    "gap": "Events were lost between the queue and this service.",
    "source_restart": "A sender started counting again, probably after a restart.",
}
_NAME_REPLICAS = " If several processes each have a line, they must name their replica."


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
