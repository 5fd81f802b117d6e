"""What leaves for the queues. A command is on the disk before it is on the wire."""

import time
from typing import Protocol, cast

from queuetune.adapters.brokers.outbox import Shorten
from queuetune.adapters.client import limits
from queuetune.adapters.client.transport.topics import GRADIENT, RECEIPT, THRESHOLDS, topic
from queuetune.adapters.protocol.gradients import gradient_message, matrices_fit, shorten_gradient
from queuetune.adapters.protocol.messages import Command, FeedbackTables, encode, shorten_command
from queuetune.estimator import Batch, Decision, Report
from queuetune.service.logs import log

from .peers import Peers
from .queue import REMEMBERED, LiveQueue

MIN_RECEIPT_GAP = 0.05  # seconds
# We count on from no version as high as this, so that ours never run out of their 53 bits.
ODD_VERSION = 2**52
LOGGED = REMEMBERED | {"routes", "min"}  # of each command


class Outlet(Protocol):
    @property
    def largest(self) -> int:
        """The bytes that a message may have."""

    def publish(self, topic: str, payload: bytes, shorten: Shorten | None = None) -> None: ...
    def retain(self, topic: str, payload: bytes, shorten: Shorten | None = None) -> None: ...

    def forget(self, topic: str) -> None:
        """Do not send again what was retained on this topic."""


class Disk(Protocol):
    """Stores commands. It deals with its own failures, since tuning goes on without it."""

    def save(self, queue: LiveQueue) -> None: ...
    def save_commands(self, queue: LiveQueue, commands: list[Command], now: float) -> None: ...
    def record(self, queue: LiveQueue, batch: Batch) -> None: ...

    def save_controls(self, queues: list[LiveQueue], admits_all: bool) -> None:
        """Store all or nothing. This one does raise InputError if it fails."""


class Publisher:
    """There are no `peers` in a fleet, whose workers must make the very same commands."""

    def __init__(self, outlet: Outlet, disk: Disk, peers: Peers | None = None) -> None:
        self._outlet, self._disk, self.peers = outlet, disk, peers
        self._told_short = False

    def gives_way(self, queue: LiveQueue) -> bool:
        return bool(queue.commanded_by and self.peers and self.peers.goes_first(queue.commanded_by))

    def may_be_overruled(self, queue: LiveQueue) -> bool:
        """Whether an older service commands the queue, or may be about to."""
        is_ours = queue.command and queue.command.service == self._sender
        return self.gives_way(queue) or bool(self.peers and self.peers.has_older and not is_ours)

    def save_controls(self, queues: list[LiveQueue], admits_all: bool) -> None:
        self._disk.save_controls(queues, admits_all)

    def reports(self, queue: LiveQueue, reports: list[Report], now: float) -> None:
        if self.gives_way(queue):
            return
        decisions = [report.decision for report in reports if report.decision]
        if decisions and not queue.controller.settings.shadow:  # There, handover.py commands.
            window = next(report.window for report in reports if report.decision)
            queue.note_own_limits(dict(zip(window.classes, window.in_force.tolist(), strict=True)))
            commands = self._next_commands(queue, decisions, now)
            self._disk.save_commands(queue, commands, now)
            self._send(queue, commands)
        for report in reports:
            matrices = matrices_fit(report.window.classes, self._outlet.largest)
            if not (matrices or self._told_short):
                self._told_short = True
                log.warning("gradient messages are too large for their matrices", queue=queue.name)
            payload = encode(gradient_message(report, queue.controller, matrices))
            self._outlet.publish(topic(queue.name, GRADIENT), payload, shorten_gradient)

    def receipt(self, queue: LiveQueue) -> None:
        """One answers all the replicas that ask at about the same time."""
        if time.monotonic() - queue.receipt_at > MIN_RECEIPT_GAP:
            queue.receipt_at = time.monotonic()
            controller = queue.controller
            keys = controller.settings.model_dump(exclude_defaults=True, exclude={"threshold"})
            receipt = encode({"settings": keys, "max_waits": controller.max_waits})
            self._outlet.publish(topic(queue.name, RECEIPT), receipt, lambda *_: [b"{}"])

    def save_and_command(self, queue: LiveQueue, decisions: list[Decision], now: float) -> None:
        """Store a command and then send it, so that a crash cannot give one version to two."""
        commands = self._next_commands(queue, decisions, now)
        self._disk.save(queue)
        self._send(queue, commands)

    def _next_commands(
        self, queue: LiveQueue, decisions: list[Decision], now: float
    ) -> list[Command]:
        return [_next_command(queue, decision, now, self._sender) for decision in decisions]

    @property
    def _sender(self) -> str | None:
        return self.peers.name if self.peers else None

    def _send(self, queue: LiveQueue, commands: list[Command]) -> None:
        for command in commands:
            self._outlet.retain(topic(queue.name, THRESHOLDS), command.encode(), shorten_command)
            fields = command.model_dump(include=LOGGED, exclude_none=True)
            log.info("thresholds", queue=queue.name, **fields)

    def repeat_command(self, queue: LiveQueue) -> None:
        if queue.command and not (
            queue.controller.settings.shadow and queue.command.has_our_limits
        ):
            # Under our own name, or its echo would look like another service's.
            payload = queue.command.model_copy(update={"service": self._sender}).encode()
            self._outlet.retain(topic(queue.name, THRESHOLDS), payload, shorten_command)

    def forget(self, name: str, clear: bool = False) -> None:
        """Forget a queue. With `clear`, the broker forgets its last command too."""
        if clear:
            self._outlet.retain(topic(name, THRESHOLDS), b"")
        self._outlet.forget(topic(name, THRESHOLDS))


def _next_command(queue: LiveQueue, decision: Decision, now: float, sender: str | None) -> Command:
    last, settings = queue.command, queue.controller.settings
    # The clock keeps versions growing even when neither broker nor state remembers the last.
    following = last.version + 1 if last else 0
    version = max(int(now * 1000), following if following < ODD_VERSION else 0)
    thresholds = (last.thresholds if last and last.has_our_limits else {}) | decision.thresholds
    if len(thresholds) > limits.CLASSES or settings.total:
        thresholds = decision.thresholds
    command = Command(
        version=version,
        time=decision.time,
        thresholds=thresholds,
        reason=decision.reason,
        feedback=None if settings.shadow else cast(FeedbackTables, decision.feedback) or None,
        toll=decision.toll,
        routes=None if settings.shadow else decision.routes or None,
        min=None if settings.shadow else settings.min or None,
        mode=settings.mode,
        service=sender,
        # In shadow mode there are only the two commands of handover.py.
        restore=(settings.shadow and not queue.overrides.admit_all) or None,
        admit_all=queue.overrides.admit_all or None,
    )
    queue.add_command(command, now)
    queue.add_action("queuetune", command.reason)
    return command
