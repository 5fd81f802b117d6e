"""All queues of one process: payloads in, payloads out. It knows no transport."""

import sqlite3
import time
from collections import Counter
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
from queuetune.adapters.topics import GRADIENT, THRESHOLDS, topic
from queuetune.estimator import Decision, Settings

from .config import Config
from .control import Control
from .logs import Throttle
from .queue import LiveQueue
from .store import Store

log = structlog.get_logger()

_REMEMBERED = {"version", "time", "thresholds", "reason"}  # of each decision


class Outlet(Protocol):
    def publish(self, topic: str, payload: bytes) -> None: ...
    def retain(self, topic: str, payload: bytes) -> None: ...


class Fleet:
    def __init__(self, config: Config, outlet: Outlet, store: Store | None = None) -> None:
        self.queues: dict[str, LiveQueue] = {}
        self.commands: dict[str, Command] = dict(store.commands) if store else {}
        self.rejected: Counter[tuple[str, str]] = Counter()  # by queue and reason
        self._config, self._outlet, self._store = config, outlet, store
        self.reload_failed = self.state_failing = False
        self._log = Throttle()

    def on_events(self, name: str, payload: bytes) -> None:
        try:
            events = decode_events(payload, sized=self._config.settings(name).unit == "size")
            queue = self.queues.get(name) or self._take_up(name)
            for report in queue.take(events):
                if report.decision:
                    self._command(queue, report.decision)
                message = gradient_message(report, queue.controller)
                self._outlet.publish(topic(name, GRADIENT), encode(message))
        except BadMessage as error:
            self.reject(name, error.reason, str(error))
        except Exception:  # A defect of ours must not stop the other queues.
            self.reject(name, "internal_error", "please report this", exc_info=True)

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
        control, last = Control(), self.commands.get(name)
        settings = self._settings(name, self._config, control)
        if last and self._store and name in self._store.commands and not settings.shadow:
            self._outlet.retain(topic(name, THRESHOLDS), last.encode())  # The broker may lack it.
        self.queues[name] = LiveQueue(name, settings, control)
        price = settings.drop_cost or "100 mean service times"
        log.info("new queue", queue=name, drop_cost=price, resumed=last is not None)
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
                self._command(queue, Decision(estimator.clock, estimator.offered, *change_to))

    def _command(self, queue: LiveQueue, decision: Decision) -> None:
        last = self.commands.get(queue.name)
        # The clock keeps versions growing even when neither broker nor state remembers the last.
        version = max(time.time_ns() // 1_000_000, last.version + 1 if last else 0)
        thresholds = (last.thresholds if last else {}) | decision.thresholds
        settings = queue.controller.settings
        if len(thresholds) > limits.CLASSES or settings.total:
            thresholds = decision.thresholds
        command = Command(
            version=version,
            time=decision.time,
            thresholds=thresholds,
            reason=decision.reason,
            feedback=cast(FeedbackTables, decision.feedback) or None,
            mode=settings.mode,
        )
        self.commands[queue.name] = command
        if self._store:
            try:
                self._store.save(queue.name, command)
                self.state_failing = False
            except sqlite3.Error as error:
                self.state_failing = True
                self._log.warning("cannot save the state", why=str(error))
        self._outlet.retain(topic(queue.name, THRESHOLDS), command.encode())
        queue.counts["commands"] += 1
        queue.decisions.append({"at": time.time(), **command.model_dump(include=_REMEMBERED)})
        log.info("thresholds", queue=queue.name, thresholds=thresholds, reason=decision.reason)
