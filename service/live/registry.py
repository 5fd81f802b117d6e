"""Which queues this process tunes, and under which settings."""

import heapq
import time
from collections.abc import Sequence
from operator import attrgetter
from typing import Protocol

from pydantic import ValidationError

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.messages import BadMessage, Command
from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.service.config import Config
from queuetune.service.logs import Throttle, log

from .checkpoint import BadCheckpoint, unpack
from .handover import decisions_due, may_be_due
from .overrides import Overrides
from .publisher import ODD_VERSION, Publisher
from .queue import LiveQueue

CANDIDATES, AT_ONCE = 10, 100  # queues: to make room, and that leave in one round
REMIND_EVERY = 60.0  # seconds, while a queue admits all
_NOT_OURS = "another service started earlier and commands {}: ask that one, or stop it"
_STARTS = {"threshold", "gain", "level"}  # settings that a checkpoint has overtaken


class Shelf(Protocol):
    """Where a queue stays while it is not in memory."""

    def put_away(self, queue: LiveQueue) -> bool:
        """Returns whether it is safely there."""

    def fetch(self, name: str) -> tuple[bytes, list[bytes]] | None:
        """A stored queue's checkpoint, and the commands since."""

    async def names(self) -> list[str]:
        """The names of all stored queues."""

    async def delete(self, name: str) -> bool:
        """Returns whether it was there."""


class Registry:
    def __init__(self, config: Config, publisher: Publisher, shelf: Shelf) -> None:
        self.queues: dict[str, LiveQueue] = {}
        self.config, self.publisher, self._shelf = config, publisher, shelf
        self.admits_all = False  # for every queue that has no word of its own on that
        self._inherited: dict[str, Command] = {}  # the last commands of queues not in memory
        self._log, self._reminded_at = Throttle(), -REMIND_EVERY

    def find_or_add(self, name: str, admits_all: bool = False) -> LiveQueue:
        """A new queue that `admits_all` was told so before we started, and stays so."""
        if name in self.queues:
            return self.queues[name]
        if problem := limits.queue_name_problem(name):
            raise BadMessage("bad_name", f"the queue name {quoted(name)} {problem}")
        if not self.make_room():
            raise BadMessage("too_many_queues", f"none of the {limits.QUEUES:,} could be stored")
        last = self._inherited.pop(name, None)
        try:
            if stored := self._shelf.fetch(name):
                self.resume(name, *stored, events_missed=False, newer=last)
                log.info("queue is back", queue=name)
                return self.queues[name]
        except (BadCheckpoint, InputError) as error:
            raise BadMessage("bad_state", f"its stored state cannot be used: {error}") from None
        admits_all = self.admits_all or bool(last.admit_all if last else admits_all)
        overrides = Overrides(admit_all=admits_all or None)
        settings = _settings(name, self.config, last, overrides)
        queue = self.queues[name] = LiveQueue(name, ControlLoop(settings), overrides)
        queue.configured = self.config.settings(name)
        queue.command, queue.commanded_by = last, last.service if last else None
        queue.controller.routes.assume((last and last.routes) or {})
        price = settings.drop_cost or "the default"
        log.info("new queue", queue=name, drop_cost=price, resumed=last is not None)
        return queue

    def resume(
        self,
        name: str,
        checkpoint: bytes,
        commands: Sequence[bytes] = (),
        *,
        events_missed: bool,
        newer: Command | None = None,
    ) -> None:
        queue = unpack(name, checkpoint, commands)
        if events_missed:
            queue.senders.may_have_missed()
        if self.admits_all and queue.overrides.admit_all is None:
            queue.overrides = queue.overrides.changed(Overrides(admit_all=True))
        queue.configured = self.config.settings(name)
        settings = _settings(name, self.config, queue.command, queue.overrides)
        stored = queue.controller.settings
        if settings.model_dump(exclude=_STARTS) != stored.model_dump(exclude=_STARTS):
            queue.reconfigure(settings)
        self.queues[name] = queue
        if newer:
            self.note_command(name, newer)
        self.publisher.repeat_command(queue)  # The broker may have lost it, or never got it.

    def make_room(self) -> bool:
        """Make room for one more queue, by storing the one that has been silent for longest."""
        if len(self.queues) < limits.QUEUES:
            return True
        silent = heapq.nsmallest(CANDIDATES, self.queues.values(), attrgetter("heard_at"))
        return any(self._put_away(queue, "room was needed") for queue in silent)

    def check_silence(self) -> None:
        for queue in self.queues.values():
            queue.check_silence()
        before = time.monotonic() - self.config.service.forget_after
        silent = [queue for queue in self.queues.values() if queue.heard_at < before]
        for queue in silent[:AT_ONCE]:
            self._put_away(queue, "it has been silent")

    def _put_away(self, queue: LiveQueue, why: str) -> bool:
        overrides = queue.overrides
        if self.admits_all and overrides.admit_all:  # On its return, that switch decides again.
            queue.overrides = overrides.changed(Overrides(admit_all=None))
        if stored := self._shelf.put_away(queue):
            self.forget(queue.name)
            self._log.warning("queue leaves memory", queue=queue.name, why=why)
        queue.overrides = overrides
        return stored

    def forget(self, name: str) -> None:
        """Take a queue out of memory, since it is stored or another worker has it now."""
        self.queues.pop(name, None)
        self.publisher.forget(name)

    async def stored(self) -> list[str]:
        """The queues that are stored, and not in memory."""
        return [name for name in await self._shelf.names() if name not in self.queues]

    async def delete(self, name: str) -> bool:
        """All that we know of a queue. Returns whether there was anything."""
        if not (await self._shelf.delete(name) or name in self.queues):
            return False
        self.queues.pop(name, None)
        self._inherited.pop(name, None)
        self.publisher.forget(name, clear=True)
        log.info("operator's change", queue=name, change="deleted")
        return True

    def note_command(self, name: str, command: Command) -> None:
        """Note a command on the broker: our echo, one from before a restart, or another's."""
        queue, peers = self.queues.get(name), self.publisher.peers
        if command.version >= ODD_VERSION:  # No service made it, so ours takes its place again.
            if queue and queue.command and queue.command.version < ODD_VERSION:
                self.publisher.repeat_command(queue)
            return
        if queue and peers and peers.goes_first(command.service):
            if not self.publisher.gives_way(queue):
                queue.log.warning("another service commands this queue; we give way", queue=name)
            queue.commanded_by = command.service
            queue.follow(command)
            self.publisher.forget(name)
        last = queue.command if queue else self._inherited.get(name)
        if last and last.version >= command.version:
            replaced = last.version > command.version and last.service != command.service
            if queue and replaced and not self.publisher.gives_way(queue):
                self.publisher.repeat_command(queue)  # The broker would retain the older one.
            return
        if queue:
            queue.command = command
            return
        self._inherited[name] = command
        if len(self._inherited) > limits.QUEUES:
            del self._inherited[next(iter(self._inherited))]

    def reconfigure(self, config: Config) -> None:
        """All queues or none. A queue whose part of the config is the same is not touched."""
        changes = [
            (queue, _settings(name, config, queue.command, queue.overrides))
            for name, queue in self.queues.items()
            if config.settings(name) != self.config.settings(name)
        ]
        self.config = config
        for queue, settings in changes:
            queue.configured = config.settings(queue.name)
            queue.reconfigure(settings)
            queue.add_action("operator", "config reloaded")
        self.send_due_commands()

    def send_due_commands(self) -> None:
        """Send what a restart, a new config or a new class calls for. Call it every second."""
        peers = self.publisher.peers
        is_alone = not peers or peers.is_alone  # Or the limits may be another service's.
        for queue in filter(may_be_due, self.queues.values()):
            if self.publisher.gives_way(queue):
                continue
            if due := decisions_due(queue, restores=is_alone and queue.is_commanded):
                self.publisher.save_and_command(queue, due, time.time())
        if time.monotonic() - self._reminded_at > REMIND_EVERY:
            self._reminded_at = time.monotonic()
            if names := [name for name, queue in self.queues.items() if queue.overrides.admit_all]:
                log.warning("admit all is on", queues=len(names), first=names[0])

    def is_in_shadow(self, queue: LiveQueue) -> bool:
        """Whether the operator chose shadow mode, which admit all does not count as."""
        return queue.configured.shadow if queue.overrides.shadow is None else queue.overrides.shadow

    def admit_all(self, is_on: bool) -> None:
        """Switch admit all for every queue, and for those that come later."""
        if self.publisher.peers and self.publisher.peers.has_older:
            raise InputError(_NOT_OURS.format("these queues"))
        due = [queue for queue in self.queues.values() if is_on != bool(queue.overrides.admit_all)]
        self._control(due, Overrides(admit_all=is_on or None), admits_all=is_on)
        log.info("operator's change", change={"admit_all": is_on})

    def override(self, name: str, change: Overrides) -> None:
        if self.publisher.may_be_overruled(queue := self.queues[name]):
            raise InputError(_NOT_OURS.format("this queue"))
        self._control([queue], change, self.admits_all)

    def _control(self, queues: list[LiveQueue], change: Overrides, admits_all: bool) -> None:
        """Check a change, store it, and then apply it. After an InputError nothing has changed."""
        planned = [(queue, *self._planned(queue, change, admits_all)) for queue in queues]
        before = [queue.overrides for queue in queues]
        for queue, overrides, _ in planned:
            queue.overrides = overrides
        try:
            self.publisher.save_controls(queues, admits_all)
        except InputError:
            for queue, overrides in zip(queues, before, strict=True):
                queue.overrides = overrides
            raise
        self.admits_all = admits_all
        for queue, _, settings in planned:
            self._apply(queue, change, settings)

    def _planned(
        self, queue: LiveQueue, change: Overrides, admits_all: bool
    ) -> tuple[Overrides, Settings]:
        overrides = queue.overrides.changed(change)
        if admits_all and overrides.admit_all is None:
            overrides = overrides.changed(Overrides(admit_all=True))
        if unknown := change.pins.keys() - set(queue.controller.classes):
            raise InputError(f"pin: the queue has no class {quoted(min(unknown))}")
        settings = _settings(queue.name, self.config, queue.command, overrides)
        if change.pins and settings.shadow:
            when = "while admit all is on" if overrides.admit_all else "in shadow mode"
            raise InputError(f"pin: {when} no limit is sent")
        return overrides, settings

    def _apply(self, queue: LiveQueue, change: Overrides, settings: Settings) -> None:
        last = queue.command
        queue.add_action("operator", change.in_words())
        queue.reconfigure(settings)
        fields = change.model_dump(exclude_unset=True)
        log.info("operator's change", queue=queue.name, change=fields)
        restores = queue.is_commanded or bool(change.shadow and last and last.has_our_limits)
        self.publisher.save_and_command(queue, decisions_due(queue, restores), time.time())


def _settings(name: str, config: Config, last: Command | None, overrides: Overrides) -> Settings:
    settings = config.settings(name)
    if last and last.has_our_limits:
        settings = settings.resumed(last.thresholds, last.feedback_tables)
    try:
        return overrides.applied(settings)
    except ValidationError as error:
        why = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"queue {quoted(name)} with its pins: {why}") from None
