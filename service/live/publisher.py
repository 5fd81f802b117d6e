"""What leaves for the queues. A command is on the disk before it is on the wire."""

from typing import Protocol, cast

from queuetune.adapters.client import limits
from queuetune.adapters.client.topics import GRADIENT, THRESHOLDS, topic
from queuetune.adapters.protocol.messages import Command, FeedbackTables, encode, gradient_message
from queuetune.estimator import Batch, Decision, Report
from queuetune.service.logs import log

from .queue import LiveQueue

_REMEMBERED = {"version", "time", "thresholds", "reason"}  # of each decision


class Outlet(Protocol):
    def publish(self, topic: str, payload: bytes) -> None: ...
    def retain(self, topic: str, payload: bytes) -> None: ...


class Disk(Protocol):
    """It deals with its own failures, since tuning goes on without it."""

    def save(self, queue: LiveQueue) -> None: ...
    def record(self, queue: LiveQueue, batch: Batch) -> None: ...


class Publisher:
    def __init__(self, outlet: Outlet, disk: Disk) -> None:
        self._outlet, self._disk = outlet, disk

    def reports(self, queue: LiveQueue, reports: list[Report], now: float) -> None:
        if decisions := [report.decision for report in reports if report.decision]:
            self.save_and_command(queue, decisions, now)
        for report in reports:
            message = gradient_message(report, queue.controller)
            self._outlet.publish(topic(queue.name, GRADIENT), encode(message))

    def save_and_command(self, queue: LiveQueue, decisions: list[Decision], now: float) -> None:
        """In the other order, a crash could give one version to two different commands."""
        commands = [_next_command(queue, decision, now) for decision in decisions]
        self._disk.save(queue)
        for command in commands:
            self._outlet.retain(topic(queue.name, THRESHOLDS), command.encode())
            log.info("thresholds", queue=queue.name, **command.model_dump(include=_REMEMBERED))

    def repeat_command(self, queue: LiveQueue) -> None:
        if queue.command and not queue.controller.settings.shadow:
            self._outlet.retain(topic(queue.name, THRESHOLDS), queue.command.encode())


def _next_command(queue: LiveQueue, decision: Decision, now: float) -> Command:
    last, settings = queue.command, queue.controller.settings
    # The clock keeps versions growing even when neither broker nor state remembers the last.
    version = max(int(now * 1000), last.version + 1 if last else 0)
    thresholds = (last.thresholds if last else {}) | decision.thresholds
    if len(thresholds) > limits.CLASSES or settings.total:
        thresholds = decision.thresholds
    command = queue.command = Command(
        version=version,
        time=decision.time,
        thresholds=thresholds,
        reason=decision.reason,
        feedback=cast(FeedbackTables, decision.feedback) or None,
        mode=settings.mode,
    )
    queue.counts["commands"] += 1
    queue.decisions.append({"at": now, **command.model_dump(include=_REMEMBERED)})
    return command
