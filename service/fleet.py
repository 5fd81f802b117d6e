"""All queues of one process: payloads in, payloads out. It knows no transport."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol, cast

import structlog
from pydantic import ValidationError

from queuetune.adapters import limits
from queuetune.adapters.errors import InputError, quoted
from queuetune.adapters.messages import (
    BadMessage,
    Command,
    FeedbackTables,
    decode_command,
    decode_events,
    encode,
    gradient_message,
)
from queuetune.adapters.recording import Recorder
from queuetune.adapters.topics import GRADIENT, THRESHOLDS, topic
from queuetune.estimator import Controller, Decision, Settings
from queuetune.estimator.ordering import Released

from .checkpoint import pack, unpack
from .config import Config
from .control import Control
from .logs import Throttle
from .queue import LiveQueue

log = structlog.get_logger()

_REMEMBERED = {"version", "time", "thresholds", "reason"}  # of each decision
_STARTS = {"threshold", "gain", "level"}  # settings that a checkpoint has overtaken


class Outlet(Protocol):
    def publish(self, topic: str, payload: bytes) -> None: ...
    def retain(self, topic: str, payload: bytes) -> None: ...


class Fleet:
    def __init__(self, config: Config, outlet: Outlet) -> None:
        self.queues: dict[str, LiveQueue] = {}
        self.commands: dict[str, Command] = {}
        self.rejected: Counter[tuple[str, str]] = Counter()  # by queue and reason
        self.unsaved: dict[str, None] = {}  # queues that changed since their checkpoint, in order
        self.reload_failed = self.state_failing = False
        self.recorder: Recorder | None = None
        self.save_now: Callable[[str], None] = lambda _: None  # called before a command leaves
        self._config, self._outlet = config, outlet
        self._log = Throttle()

    def on_events(self, name: str, payload: bytes, now: float | None = None) -> None:
        with self._guarded(name):
            events = decode_events(payload, sized=self._config.settings(name).unit == "size")
            queue = self.queues.get(name) or self._take_up(name)
            now = time.time() if now is None else now
            self._feed(queue, queue.take(events, now), now)

    def tick(self, now: float) -> None:
        """Stop waiting for late events."""
        for queue in self.queues.values():
            queue.check_silence()
            with self._guarded(queue.name):
                if released := queue.ordering.expire(now):
                    self._feed(queue, released, time.time())

    @contextmanager
    def _guarded(self, name: str) -> Iterator[None]:
        try:
            yield
        except BadMessage as error:
            self.reject(name, error.reason, str(error))
        except Exception:  # A defect of ours must not stop the other queues.
            self.reject(name, "internal_error", "please report this", exc_info=True)

    def _feed(self, queue: LiveQueue, released: Released, now: float) -> None:
        name, estimator = queue.name, queue.controller.estimator
        self.unsaved[name] = None
        reports = []
        for piece in released:
            if isinstance(piece, int):
                estimator.note_loss(piece)
                continue
            if self.recorder:
                self.recorder.add(name, piece, estimator.content)
            reports += queue.feed(piece)
        self._command(queue, [report.decision for report in reports if report.decision], now)
        for report in reports:
            message = gradient_message(report, queue.controller)
            self._outlet.publish(topic(name, GRADIENT), encode(message))

    def checkpoint(self, name: str) -> bytes:
        self.unsaved.pop(name, None)
        return pack(self.queues[name], self.commands.get(name))

    def forget(self, name: str) -> None:
        """Another worker has the queue now."""
        for table in (self.queues, self.commands, self.unsaved):
            table.pop(name, None)

    def resume(self, name: str, checkpoint: bytes, events_missed: bool) -> None:
        queue, command = unpack(name, checkpoint)
        queue.may_have_missed = events_missed
        if command:
            self.commands[name] = command
        settings = self._settings(name, self._config, queue.control)
        if settings.model_dump(exclude=_STARTS) != queue.controller.settings.model_dump(
            exclude=_STARTS
        ):
            queue.reconfigure(settings)
        self.queues[name] = queue
        if command and not settings.shadow:  # The broker may have lost it, or never got it.
            self._outlet.retain(topic(name, THRESHOLDS), command.encode())

    def on_command(self, name: str, payload: bytes) -> None:
        """A command on the broker: the echo of ours, or one retained from before a restart."""
        if not payload or len(self.commands) >= limits.QUEUES or limits.queue_name_problem(name):
            return
        try:
            command = decode_command(payload)
        except BadMessage as error:
            self.reject(name, error.reason, f"on the thresholds topic: {error}")
            return
        if name not in self.commands or command.version > self.commands[name].version:
            self.commands[name] = command

    def reject(self, name: str, reason: str, detail: str, exc_info: bool = False) -> None:
        # Rubbish alone creates no queue, and so no label: anyone can make up topics.
        queue = self.queues.get(name)
        self.rejected[name if queue else "", reason] += 1
        fields = {"queue": name[: limits.NAME_LENGTH], "reason": reason, "detail": detail}
        (queue.log if queue else self._log).warning("message skipped", **fields, exc_info=exc_info)

    def _take_up(self, name: str) -> LiveQueue:
        if problem := limits.queue_name_problem(name):
            raise BadMessage("bad_name", f"the queue name {quoted(name)} {problem}")
        if len(self.queues) >= limits.QUEUES:
            raise BadMessage("too_many_queues", f"one process tunes {limits.QUEUES:,} queues")
        settings = self._settings(name, self._config, Control())
        self.queues[name] = LiveQueue(name, Controller(settings), Control())
        price = settings.drop_cost or "100 mean service times"
        log.info("new queue", queue=name, drop_cost=price, resumed=name in self.commands)
        return self.queues[name]

    def _settings(self, name: str, config: Config, control: Control) -> Settings:
        settings = config.settings(name)
        if last := self.commands.get(name):
            settings = settings.resumed(last.thresholds, last.feedback_tables)
        try:
            return control.applied(settings)
        except ValidationError as error:
            why = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"queue {quoted(name)} with its pins: {why}") from None

    def reconfigure(self, config: Config) -> None:
        """All queues or none. A queue whose part of the config is the same is not touched."""
        changes = [
            (queue, self._settings(name, config, queue.control))
            for name, queue in self.queues.items()
            if config.settings(name) != self._config.settings(name)
        ]
        self._config = config
        for queue, settings in changes:
            queue.reconfigure(settings)

    def control(self, name: str, change: Control) -> None:
        queue = self.queues[name]
        control, estimator = queue.control.changed(change), queue.controller.estimator
        if unknown := change.pins.keys() - set(estimator.classes):
            raise InputError(f"pin: the queue has no class {quoted(min(unknown))}")
        settings = self._settings(name, self._config, control)
        if change.pins and settings.shadow:
            raise InputError("pin: in shadow mode no command is sent")
        queue.control = control
        queue.reconfigure(settings)
        log.info("operator's change", queue=name, change=change.model_dump(exclude_unset=True))
        # A shared total is split anew at the next window. Any other pin need not wait for one.
        if control.pins and not (settings.total or settings.shadow):
            last = self.commands.get(name)
            if not (last and control.pins.items() <= last.thresholds.items()):
                pins = ", ".join(f"{key} at {value}" for key, value in control.pins.items())
                change_to = control.pins, f"the operator pinned {pins}", estimator.feedback
                estimator.assume_thresholds(control.pins)
                self._command(
                    queue, [Decision(estimator.clock, estimator.offered, *change_to)], time.time()
                )
        self.unsaved[name] = None
        self.save_now(name)

    def _command(self, queue: LiveQueue, decisions: list[Decision], now: float) -> None:
        commands = [self._next_command(queue, decision, now) for decision in decisions]
        if commands:
            self.save_now(queue.name)
        for command in commands:
            self._outlet.retain(topic(queue.name, THRESHOLDS), command.encode())
            log.info("thresholds", queue=queue.name, **command.model_dump(include=_REMEMBERED))

    def _next_command(self, queue: LiveQueue, decision: Decision, now: float) -> Command:
        last, settings = self.commands.get(queue.name), queue.controller.settings
        # The clock keeps versions growing even when neither broker nor state remembers the last.
        version = max(int(now * 1000), last.version + 1 if last else 0)
        thresholds = (last.thresholds if last else {}) | decision.thresholds
        if len(thresholds) > limits.CLASSES or settings.total:
            thresholds = decision.thresholds
        command = self.commands[queue.name] = Command(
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
