"""What an operator would miss of a queue after an upgrade. Every later release can read it.

To store more, add a field with a default, here or in one of the two summaries. To rename a field or
change its meaning, raise FORMAT_VERSION and add a reader to old_formats.py.
"""

from typing import Any, NamedTuple

from pydantic import BaseModel

from queuetune.adapters.protocol.messages import Command
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import LostEvents
from queuetune.estimator.core.state import GAP
from queuetune.estimator.learning.usual import UsualTime
from queuetune.estimator.summary import Summary

from .overrides import Overrides
from .queue import FIRST_LATENCIES, LiveQueue
from .senders import Senders, SendersSummary

FORMAT_VERSION = 4


class QueueRecord(BaseModel):
    format: int = FORMAT_VERSION
    loop: Summary
    command: Command | None
    overrides: Overrides
    decisions: list[dict[str, Any]] = []
    own_limits: dict[str, int] = {}
    names: list[str] = []  # of the classes, with those that have had no event
    counts: dict[str, int] = {}
    cost: float = 0.0
    served_abandons: dict[str, int] = {}
    usual_latency: float = 0.0  # seconds; zero while unknown
    senders: SendersSummary = SendersSummary()


class Learnt(NamedTuple):
    """The objects with which a queue goes on exactly. Only the same release can read them back."""

    loop: ControlLoop
    senders: Senders
    usual_latency: UsualTime


def record_of(queue: LiveQueue) -> QueueRecord:
    return QueueRecord(
        loop=queue.controller.summary(),
        command=queue.command,
        overrides=queue.overrides,
        decisions=list(queue.decisions),
        own_limits=queue.own_limits,
        names=sorted(queue.names),
        counts=queue.counts,
        cost=queue.cost,
        served_abandons=queue.served_abandons,
        usual_latency=queue.usual_latency.seconds if queue.usual_latency.is_settled else 0.0,
        senders=queue.senders.summary(),
    )


def queue_of(name: str, record: QueueRecord, learnt: Learnt | None) -> LiveQueue:
    """Without what it had `learnt`, the queue goes on from the record alone."""
    queue = LiveQueue(name, learnt.loop if learnt else _loop_of(record), record.overrides)
    queue.command, queue.cost, queue.names = record.command, record.cost, set(record.names)
    queue.own_limits, queue.served_abandons = record.own_limits, record.served_abandons
    queue.decisions.extend(record.decisions)
    queue.counts |= record.counts
    if learnt:
        queue.senders, queue.usual_latency = learnt.senders, learnt.usual_latency
    else:
        queue.senders.resume(record.senders)
        if record.usual_latency:
            queue.usual_latency.add(record.usual_latency, FIRST_LATENCIES, 0.0)
        queue.has_new_settings = bool(record.loop.before_probe)  # The probe ends at once.
    queue.start_timeline()
    queue.timeline.note_gap()
    return queue


def _loop_of(record: QueueRecord) -> ControlLoop:
    command, start = record.command, record.loop.settings.start
    commanded = command.thresholds if command and not command.restore else ()
    untuned = {name: record.own_limits.get(name, start(name)) for name in commanded}
    loop = ControlLoop.resumed(record.loop, untuned)
    loop.routes.assume((command and command.routes) or {})
    if record.senders.is_merging:  # The events that were held back have gone with the cache.
        loop.note_loss(LostEvents(GAP))
    return loop
