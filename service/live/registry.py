"""Which queues this process tunes, and under which settings."""

import time

from pydantic import ValidationError

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.messages import BadMessage, Command
from queuetune.estimator import Controller, Settings
from queuetune.service.config import Config
from queuetune.service.logs import log

from .checkpoint import unpack
from .overrides import Overrides
from .publisher import Publisher
from .queue import LiveQueue

_STARTS = {"threshold", "gain", "level"}  # settings that a checkpoint has overtaken


class Registry:
    def __init__(self, config: Config, publisher: Publisher) -> None:
        self.queues: dict[str, LiveQueue] = {}
        self.config, self._publisher = config, publisher
        self._inherited: dict[str, Command] = {}  # the last commands of queues not yet heard

    def find_or_add(self, name: str) -> LiveQueue:
        if name in self.queues:
            return self.queues[name]
        if problem := limits.queue_name_problem(name):
            raise BadMessage("bad_name", f"the queue name {quoted(name)} {problem}")
        if len(self.queues) >= limits.QUEUES:
            raise BadMessage("too_many_queues", f"one process tunes {limits.QUEUES:,} queues")
        last = self._inherited.pop(name, None)
        settings = _settings(name, self.config, last, Overrides())
        queue = self.queues[name] = LiveQueue(name, Controller(settings), Overrides())
        queue.command = last
        price = settings.drop_cost or "100 mean service times"
        log.info("new queue", queue=name, drop_cost=price, resumed=last is not None)
        return queue

    def resume(self, name: str, checkpoint: bytes, events_missed: bool) -> None:
        queue = unpack(name, checkpoint)
        if events_missed:
            queue.senders.may_have_missed()
        settings = _settings(name, self.config, queue.command, queue.overrides)
        stored = queue.controller.settings
        if settings.model_dump(exclude=_STARTS) != stored.model_dump(exclude=_STARTS):
            queue.reconfigure(settings)
        self.queues[name] = queue
        self._publisher.repeat_command(queue)  # The broker may have lost it, or never got it.

    def forget(self, name: str) -> None:
        """Another worker has the queue now."""
        self.queues.pop(name, None)

    def note_command(self, name: str, command: Command) -> None:
        """It is on the broker: the echo of ours, or one retained from before a restart."""
        queue = self.queues.get(name)
        last = queue.command if queue else self._inherited.get(name)
        if last and last.version >= command.version:
            return
        if queue:
            queue.command = command
        elif last or len(self._inherited) < limits.QUEUES:
            self._inherited[name] = command

    def reconfigure(self, config: Config) -> None:
        """All queues or none. A queue whose part of the config is the same is not touched."""
        changes = [
            (queue, _settings(name, config, queue.command, queue.overrides))
            for name, queue in self.queues.items()
            if config.settings(name) != self.config.settings(name)
        ]
        self.config = config
        for queue, settings in changes:
            queue.reconfigure(settings)

    def override(self, name: str, change: Overrides) -> None:
        queue = self.queues[name]
        overrides, last = queue.overrides.changed(change), queue.command
        if unknown := change.pins.keys() - set(queue.controller.classes):
            raise InputError(f"pin: the queue has no class {quoted(min(unknown))}")
        settings, pins = _settings(name, self.config, last, overrides), overrides.pins
        if change.pins and settings.shadow:
            raise InputError("pin: in shadow mode no command is sent")
        queue.overrides = overrides
        queue.reconfigure(settings)
        log.info("operator's change", queue=name, change=change.model_dump(exclude_unset=True))

        decisions = []
        unsent = not pins.items() <= (last.thresholds if last else {}).items()
        # A shared total is split anew at the next window. Any other pin need not wait for one.
        if unsent and not (settings.total or settings.shadow):
            listed = ", ".join(f"{key} at {value}" for key, value in pins.items())
            decisions.append(queue.controller.impose(pins, f"the operator pinned {listed}"))
        self._publisher.save_and_command(queue, decisions, time.time())


def _settings(name: str, config: Config, last: Command | None, overrides: Overrides) -> Settings:
    settings = config.settings(name)
    if last:
        settings = settings.resumed(last.thresholds, last.feedback_tables)
    try:
        return overrides.applied(settings)
    except ValidationError as error:
        why = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"queue {quoted(name)} with its pins: {why}") from None
