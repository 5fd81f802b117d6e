"""The commands that a change of mode calls for, with no wait for a window.

active, paused   Our limits are in force.
shadow           The queue has its own limits back. Ours are only advice.
admit_all        It has no limits. Ours are only advice.
"""

from queuetune.estimator import Decision
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD

from .queue import LiveQueue


def may_be_due(queue: LiveQueue) -> bool:
    """Quick enough to ask of every queue, every second."""
    is_withheld = queue.controller.settings.shadow
    return queue.has_new_settings or bool(
        is_withheld and (queue.command or queue.obeying or queue.overrides.admit_all)
    )


def decisions_due(queue: LiveQueue, may_restore: bool) -> list[Decision]:
    """`may_restore` is false while the limits in force may be another service's."""
    controller, last = queue.controller, queue.command
    was_admitting_all = bool(last and last.admit_all)
    owed, queue.has_new_settings = controller.owed_decision(), False
    if queue.overrides.admit_all:
        if was_admitting_all and last and last.thresholds.keys() >= set(controller.classes):
            return []
        queue.note_own_limits(controller.in_force)
        unlimited = dict.fromkeys(queue.known_classes, HIGHEST_THRESHOLD)
        return [controller.impose(unlimited, "the operator admits all")]
    if controller.settings.shadow:
        if not (was_admitting_all or (may_restore and queue.is_commanded)):
            return []
        return [controller.impose(queue.untuned, "shadow mode: the queue has its own limits back")]
    if was_admitting_all:
        advice = owed.thresholds if owed else controller.advice
        limits = queue.untuned | {name: n for name, n in advice.items() if n < HIGHEST_THRESHOLD}
        owed = controller.impose(limits, "the operator no longer admits all")
    decisions, pins = [owed] if owed else [], queue.overrides.pins
    sent = (last.thresholds if last else {}) | (owed.thresholds if owed else {})
    # A shared total is split anew at the next window. Any other pin need not wait for one.
    if not (pins.items() <= sent.items() or controller.settings.total):
        queue.note_own_limits({name: controller.in_force.get(name, 0) for name in pins})
        listed = ", ".join(f"{key} at {value}" for key, value in pins.items())
        decisions.append(controller.impose(pins, f"the operator pinned {listed}"))
    return decisions
