"""The queues of one partition, while this worker owns it.

Theory of operation
-------------------
A decision depends only on a checkpoint and on the stream after it: the time handed to the intake is
the stream's own stamp, and versions come from it. So a successor that starts from the checkpoints
makes the same commands again, and skips those that the stream of commands already has.

Every write is a compare-and-set on the revision that we read. A worker that wakes from a pause can
therefore only fail, and after any failure we forget the queues and read them anew.
"""

import asyncio
import contextlib
import time
from collections import deque
from dataclasses import dataclass

from nats.aio.client import Client

from queuetune.adapters.brokers.nats.checkpoints import Checkpoints, Kept, NotTaken
from queuetune.adapters.brokers.nats.commands import CommandStream
from queuetune.adapters.brokers.nats.layout import StreamLayout, layout_of
from queuetune.adapters.brokers.nats.leases import Lease
from queuetune.adapters.brokers.nats.reader import Stored, read
from queuetune.adapters.brokers.nats.values import Conflict
from queuetune.adapters.client import limits
from queuetune.adapters.client.admission.commands import is_from_the_future
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.nats_connection import FAILURES, HEADERS
from queuetune.adapters.client.transport.topics import THRESHOLDS, subject
from queuetune.adapters.protocol.messages import (
    BadMessage,
    Command,
    decode_command,
    shorten_command,
)
from queuetune.service.live.checkpoint import BadCheckpoint, last_heard, pack, pack_controls
from queuetune.service.live.intake import Intake
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry
from queuetune.service.logs import Throttle, log

CHECKPOINT_EVERY = 5.0  # seconds
REMIND_EVERY = 5.0  # seconds, until a queue states the thresholds that it was sent


@dataclass
class _InNats:
    """What NATS has of a queue."""

    name: str
    position: int = 0
    revision: int = 0
    command: Command | None = None
    command_revision: int | None = None  # None until we have looked
    sent_at: float = 0.0
    failing: bool = False  # whether its whole checkpoint cannot be stored


def _sound_command(payload: bytes) -> Command | None:
    """None for a command that no worker can have made, which must not hold back ours."""
    try:
        command = decode_command(payload)
    except BadMessage:
        return None
    return None if is_from_the_future(command.version) else command


class Partition:
    def __init__(
        self, client: Client, layout: StreamLayout, registry: Registry, intake: Intake, lease: Lease
    ) -> None:
        self.lease, self._worker, self.pending = lease, lease.owner, 0
        self.queues: dict[str, _InNats] = {}
        self.position = 0  # in the stream
        self.leaving = False
        self._outbox: deque[tuple[_InNats, str, bytes]] = deque()  # with the kind and payload
        self._client, self._layout, self._registry, self._intake = client, layout, registry, intake
        self._log = Throttle()
        self._checkpoints = Checkpoints(client)
        self._commands = CommandStream(client, layout, self.holds_lease)

    def holds_lease(self) -> bool:
        return self.lease.owner == self._worker and self.lease.fresh

    @property
    def failing(self) -> bool:
        return any(stored.failing for stored in self.queues.values())

    def post(self, name: str, kind: str, payload: bytes) -> None:
        self._outbox.append((self.queues[name], kind, payload))

    async def run(self) -> None:
        """Until `leaving` is set and all is saved, or until cancelled."""
        while not self.leaving:
            try:
                await self._start()
                await self._follow()
            except (*FAILURES, Conflict, InputError) as error:
                number = self.lease.partition
                self._log.warning("partition starts again", partition=number, why=repr(error))
            finally:
                for name in self.queues:
                    self._registry.forget(name)
                self.queues.clear()
                self._outbox.clear()
            await asyncio.sleep(0 if self.leaving else 0.3)

    async def _start(self) -> None:
        layout = self._layout = await layout_of(self._client)
        self.position = self.lease.floor if self.lease.edition == layout.edition else 0
        self.position *= self.position <= layout.last_position
        silent_since = time.time() - self._registry.config.service.forget_after
        for name in await self._checkpoints.names(self.lease.partition):
            kept = await self._checkpoints.read(self.lease.partition, name)
            if not 0 < last_heard(kept.checkpoint) < silent_since:
                self._resume(name, kept)

    def _resume(self, name: str, kept: Kept) -> bool:
        """Returns whether the queue's events can be taken. One that cannot stops no other."""
        stored = self.queues[name] = _InNats(name, kept.position, kept.revision)
        if not kept.checkpoint:
            return True
        last = max(self._layout.last_position, self.position)
        if 0 < last_heard(kept.checkpoint) < self._layout.created or kept.position > last:
            stored.position = 0  # It is of a stream that has been deleted.
        try:
            if self._registry.make_room():
                self._registry.resume(name, kept.checkpoint, events_missed=False)
                return True
            self._intake.reject(name, "too_many_queues", "no other queue could be stored")
        except (BadCheckpoint, InputError) as error:
            self._intake.reject(name, "bad_state", f"its stored state cannot be used: {error}")
        del self.queues[name]
        return False

    async def _follow(self) -> None:
        saved_at, stream = time.monotonic(), read(self._client, self.lease.partition, self.position)
        async with contextlib.aclosing(stream):
            async for message in stream:
                while not (self.holds_lease() or self.leaving):  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
                if message:
                    await self._take(message)
                    self.position, self.pending = message.position, message.pending
                await self._send()
                if message and not message.pending:
                    await self._remind(message.queue)
                if self.leaving or time.monotonic() - saved_at > CHECKPOINT_EVERY:
                    await self._save()
                    saved_at = time.monotonic()
                if self.leaving:
                    return
                await asyncio.sleep(0)  # With a backlog, nothing above would let the leases run.

    async def _take(self, message: Stored) -> None:
        name = message.queue
        if name not in self.queues:
            if problem := limits.queue_name_problem(name):
                return self._intake.reject(name, "bad_name", f"the queue name {problem}")
            if not self._resume(name, await self._checkpoints.read(self.lease.partition, name)):
                return None
        if message.position > self.queues[name].position:
            self._intake.on_events(name, message.payload, message.time)
        if name not in self._registry.queues:  # It was rubbish.
            del self.queues[name]
        return None

    async def _send(self) -> None:
        while self._outbox:
            stored, kind, payload = self._outbox.popleft()
            if kind != THRESHOLDS:
                if self._client.is_connected:
                    await self._client.publish(subject(stored.name, kind), payload)
                continue
            command, last = decode_command(payload), await self._last_command(stored)
            if last is None or command.version > last.version:
                await self._store_command(stored, command)

    async def _last_command(self, stored: _InNats) -> Command | None:
        if stored.command_revision is None:
            value, stored.command_revision = await self._commands.read(stored.name)
            stored.command = _sound_command(value) if value else None
            stored.sent_at = time.monotonic()
        return stored.command

    async def _store_command(self, stored: _InNats, command: Command) -> None:
        payload, room = command.encode(), self._client.max_payload - HEADERS
        for each in [payload] if len(payload) <= room else shorten_command(payload, room):
            revision = await self._commands.send(stored.name, each, stored.command_revision)
            stored.command, stored.command_revision = command, revision
        stored.sent_at = time.monotonic()

    async def _remind(self, name: str) -> None:
        """NATS neither retains a command for MQTT nor makes sure that it arrives."""
        queue = self._registry.queues.get(name)
        if not (queue and (ours := queue.command)) or queue.controller.settings.shadow:
            return
        if time.monotonic() - (stored := self.queues[name]).sent_at < REMIND_EVERY:
            return
        last, reported = await self._last_command(stored), queue.controller.reported
        if last and last.thresholds != ours.thresholds:  # Its last owner had other settings.
            ours = queue.command = ours.model_copy(update={"version": last.version + 1})
            await self._store_command(stored, ours)
        elif not ours.thresholds.items() <= reported.items():
            await self._store_command(stored, last or ours)

    async def _save(self) -> None:
        for stored in list(self.queues.values()):
            if (queue := self._registry.queues.get(stored.name)) and queue.unsaved:
                stored.position, queue.unsaved = max(stored.position, self.position), False
                await self._save_queue(stored, queue)
        self.lease.floor, self.lease.edition = self.position, self._layout.edition

    async def _save_queue(self, stored: _InNats, queue: LiveQueue) -> None:
        async def write(checkpoint: bytes) -> None:
            kept = Kept(checkpoint, stored.position, stored.revision)
            stored.revision = await self._checkpoints.write(self.lease.partition, queue.name, kept)

        try:
            await write(pack(queue))
            stored.failing = False
        except NotTaken as error:
            if not stored.failing:
                event = "cannot write the state; trying its limits and controls alone"
                log.error(event, queue=queue.name, why=str(error))
            stored.failing = True
            with contextlib.suppress(NotTaken):
                await write(pack_controls(queue))
