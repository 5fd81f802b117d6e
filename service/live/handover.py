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
    if queue.has_new_settings or queue.overrides.admit_all:
        return True
    return queue.controller.settings.shadow and queue.is_commanded


def decisions_due(queue: LiveQueue, restores: bool) -> list[Decision]:
    """`restores` says whether shadow mode has commanded limits to take back."""
    controller, last, in_force = queue.controller, queue.command, queue.controller.in_force
    was_admitting_all = bool(last and last.admit_all)
    owed, queue.has_new_settings = controller.owed_decision(), False
    queue.note_own_limits(in_force)
    if queue.overrides.admit_all:
        if last and was_admitting_all and last.thresholds.keys() >= set(controller.classes):
            return []
        unlimited = dict.fromkeys(queue.known_classes, HIGHEST_THRESHOLD)
        return [controller.impose(unlimited, "the operator admits all")]
    if controller.settings.shadow:
        if not (was_admitting_all or restores):
            return []
        return [controller.impose(queue.untuned, "shadow mode: the queue has its own limits back")]
    if was_admitting_all:
        advice = owed.thresholds if owed else controller.advice
        limits = queue.untuned | {name: n for name, n in advice.items() if n < HIGHEST_THRESHOLD}
        owed = controller.impose(limits, "the operator no longer admits all")
    decisions, pins = [owed] if owed else [], queue.overrides.pins
    sent = (last.thresholds if last and last.has_our_limits else {}) | (
        owed.thresholds if owed else {}
    )
    # A shared total is split anew at the next window. Any other pin need not wait for one.
    if not (pins.items() <= sent.items() or controller.settings.total):
        listed = ", ".join(f"{key} at {value}" for key, value in pins.items())
        decisions.append(controller.impose(pins, f"the operator pinned {listed}"))
    return decisions
