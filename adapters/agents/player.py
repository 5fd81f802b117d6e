"""Plays a trace as a live queue: sends its events to a broker, and obeys the commands."""

import asyncio
import math
import secrets
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import structlog

from queuetune.adapters.brokers.mqtt import Link
from queuetune.adapters.brokers.tasks import background
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.packets import split_events
from queuetune.adapters.client.transport.topics import EVENTS, THRESHOLDS, topic
from queuetune.adapters.protocol.messages import BadMessage, decode_command, encode, events_message
from queuetune.estimator import Batch, Decision
from queuetune.estimator.core.events import Floats, Jobs
from queuetune.estimator.simulation.queue import SimulatedQueue

log = structlog.get_logger()

TICK = 0.01  # seconds between batches, at the least
LARGEST_BATCH = 500  # rows
RECONNECT_TIMEOUT = 30.0  # seconds without a broker, once it has been reached
CONNECT_TIMEOUT = 5.0


class Player:
    """`speed` is seconds of the trace in one of ours. Events carry the time `origin` + theirs."""

    def __init__(
        self, broker: Broker, queue: str, speed: float, origin: float, obey: bool = True
    ) -> None:
        self.decisions: list[Decision] = []
        self._broker, self._queue, self._speed, self._origin = broker, queue, speed, origin
        self._link = Link(broker, [topic(queue, THRESHOLDS)] if obey else [], self._on_command)
        self._source = f"replay/{secrets.token_hex(4)}"
        self._simulated: SimulatedQueue | None = None
        self._sent = self._offered = 0
        self._commands, self._over = CommandFilter(0, None), False
        self._clock = self._began = 0.0

    async def play_jobs(self, queue: SimulatedQueue, jobs: Iterable[Jobs]) -> AsyncIterator[Batch]:
        self._simulated, queue.sends_ids = queue, True
        for decision in self.decisions:  # A retained command comes with the connection.
            queue.obey(decision.thresholds, decision.feedback, decision.toll)

        def stamped(batch: Batch) -> Batch:
            return replace(batch, content=queue.content, thresholds=queue.thresholds)

        for chunk in jobs:
            async for part in self._paced(chunk.time):
                self._offered += part.stop - part.start
                yield await self._send(stamped(queue.offer(chunk[part], until=self._clock)))
        self._simulated, self._over = None, True
        yield await self._send(stamped(queue.run_until(math.inf)))

    async def play_events(self, batches: Iterable[Batch]) -> AsyncIterator[Batch]:
        """A record of events cannot obey; the commands are only noted."""
        for batch in batches:
            if not len(batch):
                yield await self._send(batch)
            async for part in self._paced(batch.time):
                piece = batch[part]
                self._offered += piece.offered
                yield await self._send(piece)

    async def _paced(self, times: Floats) -> AsyncIterator[slice]:
        """The rows that have come due, tick by tick. In a lull, an empty slice each second."""
        start = 0
        while start < len(times):
            wait = self._began + times[start] / self._speed - time.monotonic()
            behind = wait < -2 * TICK
            await asyncio.sleep(0 if behind else min(max(wait, TICK), 1.0))
            now = (time.monotonic() - self._began) * self._speed
            due = int(np.searchsorted(times, now, side="right"))
            stop = min(max(due, start), start + LARGEST_BATCH)
            self._clock = min(now, times[min(stop, len(times) - 1)])
            yield slice(start, stop)
            start = stop

    async def _send(self, batch: Batch) -> Batch:
        payload = encode(events_message(batch, self._source, self._sent, self._origin))
        self._link.publish(topic(self._queue, EVENTS), payload, split_events)
        self._sent += len(batch)
        before = time.monotonic()
        if not await self._link.drain(RECONNECT_TIMEOUT):
            raise InputError(f"lost the broker at {self._broker}: {self._link.error}")
        if (stalled := time.monotonic() - before) > 1:  # The trace stood still meanwhile.
            self._began += stalled
        return batch

    def _on_command(self, name: str, payload: bytes, _retained: bool) -> None:
        if name != topic(self._queue, THRESHOLDS):  # The embedded broker sends others' too.
            return
        try:
            command = decode_command(payload)
        except BadMessage as error:
            log.warning("ignored a bad command", why=str(error))
            return
        if not self._over and self._commands.accept(payload):
            change = command.thresholds, command.reason, command.feedback_tables, command.toll
            self.decisions.append(Decision(self._clock, self._offered, *change))
            if self._simulated:
                self._simulated.obey(command.thresholds, command.feedback_tables, command.toll)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with background(self._link.run()):
            if not await self._link.drain(CONNECT_TIMEOUT):
                raise InputError(f"cannot reach the broker at {self._broker}: {self._link.error}")
            self._began = time.monotonic()
            yield
