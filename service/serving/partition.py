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
import base64
import time
from collections import deque
from contextlib import aclosing
from dataclasses import dataclass

from nats.aio.client import Client

from queuetune.adapters.brokers.nats.commands import CommandStream
from queuetune.adapters.brokers.nats.layout import CHECKPOINTS, Layout
from queuetune.adapters.brokers.nats.leases import Lease
from queuetune.adapters.brokers.nats.reader import Stored, read
from queuetune.adapters.brokers.nats.values import Conflict, Values
from queuetune.adapters.client.nats_connection import FAILURES
from queuetune.adapters.client.topics import GRADIENT, subject
from queuetune.adapters.protocol.messages import Command, decode_command
from queuetune.service.live.checkpoint import BadCheckpoint, pack
from queuetune.service.live.intake import Intake
from queuetune.service.live.registry import Registry
from queuetune.service.logs import Throttle

CHECKPOINT_EVERY = 5.0  # seconds
REMIND_EVERY = 5.0  # seconds, until a queue states the thresholds that it was sent


@dataclass
class _InNats:
    """What NATS has of a queue."""

    position: int = 0
    revision: int = 0
    command: Command | None = None
    command_revision: int | None = None  # None until we have looked
    sent_at: float = 0.0


class Partition:
    def __init__(
        self, client: Client, layout: Layout, registry: Registry, intake: Intake, lease: Lease
    ) -> None:
        self.lease, self._worker, self.pending = lease, lease.owner, 0
        self.queues: dict[str, _InNats] = {}
        self.outbox: deque[tuple[str, str, bytes]] = deque()  # queue, kind and payload
        self.leaving = False
        self._client, self._registry, self._intake = client, registry, intake
        self._log = Throttle()
        self._checkpoints = Values.bucket(client, CHECKPOINTS)
        self._commands = CommandStream(client, layout, self.holds_lease)

    def holds_lease(self) -> bool:
        return self.lease.owner == self._worker and self.lease.fresh

    async def run(self) -> None:
        """Until `leaving` is set and all is saved, or until cancelled."""
        while not self.leaving:
            try:
                await self._follow(await self._load())
            except (*FAILURES, Conflict, BadCheckpoint) as error:
                number = self.lease.partition
                self._log.warning("partition starts again", partition=number, why=repr(error))
            finally:
                for name in self.queues:
                    self._registry.forget(name)
                self.queues.clear()
                self.outbox.clear()
            await asyncio.sleep(0 if self.leaving else 0.3)

    async def _load(self) -> int:
        floor = self.lease.floor
        for key in await self._checkpoints.keys(f"{self.lease.partition}.*"):
            name = base64.urlsafe_b64decode(key.partition(".")[2]).decode()
            value, revision = await self._checkpoints.read(key)
            self.queues[name] = _InNats(int.from_bytes(value[:8]), revision)
            self._registry.resume(name, value[8:], events_missed=False)
        return floor

    async def _follow(self, position: int) -> None:
        saved_at = time.monotonic()
        async with aclosing(read(self._client, self.lease.partition, position)) as stream:
            async for message in stream:
                while not (self.holds_lease() or self.leaving):  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
                if message:
                    position, self.pending = message.position, message.pending
                    self._take(message)
                await self._send()
                if message and not message.pending:
                    await self._remind(message.queue)
                if self.leaving or time.monotonic() - saved_at > CHECKPOINT_EVERY:
                    await self._save(position)
                    saved_at = time.monotonic()
                if self.leaving:
                    return
                await asyncio.sleep(0)  # With a backlog, nothing above would let the leases run.

    def _take(self, message: Stored) -> None:
        name = message.queue
        if message.position > self.queues.setdefault(name, _InNats()).position:
            self._intake.on_events(name, message.payload, message.time)
        if name not in self._registry.queues:  # It was rubbish.
            del self.queues[name]

    async def _send(self) -> None:
        while self.outbox:
            name, kind, payload = self.outbox.popleft()
            if kind == GRADIENT:
                if len(payload) <= self._client.max_payload and self._client.is_connected:
                    await self._client.publish(subject(name, kind), payload)
                continue
            command, stored = decode_command(payload), await self._last_command(name)
            if stored is None or command.version > stored.version:
                await self._store_command(name, command)

    async def _last_command(self, name: str) -> Command | None:
        stored = self.queues[name]
        if stored.command_revision is None:
            value, stored.command_revision = await self._commands.read(name)
            stored.command = decode_command(value) if value else None
            stored.sent_at = time.monotonic()
        return stored.command

    async def _store_command(self, name: str, command: Command) -> None:
        stored = self.queues[name]
        revision = await self._commands.send(name, command.encode(), stored.command_revision)
        stored.command, stored.command_revision = command, revision
        stored.sent_at = time.monotonic()

    async def _remind(self, name: str) -> None:
        """NATS neither retains a command for MQTT nor makes sure that it arrives."""
        queue = self._registry.queues.get(name)
        if not (queue and (ours := queue.command)) or queue.controller.settings.shadow:
            return
        if time.monotonic() - self.queues[name].sent_at < REMIND_EVERY:
            return
        stored, reported = await self._last_command(name), queue.controller.reported
        if stored and stored.thresholds != ours.thresholds:  # Its last owner had other settings.
            ours = queue.command = ours.model_copy(update={"version": stored.version + 1})
            await self._store_command(name, ours)
        elif stored and not ours.thresholds.items() <= reported.items():
            await self._store_command(name, stored)

    async def _save(self, position: int) -> None:
        for name, stored in self.queues.items():
            if (queue := self._registry.queues[name]).unsaved:
                key = f"{self.lease.partition}.{base64.urlsafe_b64encode(name.encode()).decode()}"
                stored.position = max(stored.position, position)
                value, queue.unsaved = stored.position.to_bytes(8) + pack(queue), False
                stored.revision = await self._checkpoints.write(key, value, stored.revision)
        self.lease.floor = position
