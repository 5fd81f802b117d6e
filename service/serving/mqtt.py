"""The service as one process on one MQTT broker."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any

from queuetune.adapters.brokers.mqtt import Link
from queuetune.adapters.client import limits
from queuetune.adapters.client.transport import topics
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.protocol.messages import encode
from queuetune.estimator.figures import MetricValue
from queuetune.service.config import Config
from queuetune.service.live.peers import HEARTBEAT, Peers
from queuetune.service.storage.store import Store

from .inbox import Inbox
from .service import Service

ONLINE, OFFLINE = encode({"status": "online"}), encode({"status": "offline"})
TICK = 0.25  # seconds
MAX_LAST_WORK, GRACE = 15.0, 2.0  # seconds at shutdown, for handling what waits and for sending


class MqttService(Service):
    """`stop_senders` returns once the broker has handed over the last events that it will take."""

    def __init__(
        self,
        load: Callable[[], Config],
        broker: Broker,
        store: Store | None,
        stop_senders: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._stop_senders = stop_senders
        # Retained commands must come before the first events: they say where to resume.
        kinds = topics.THRESHOLDS, topics.EVENTS
        subscriptions = [topics.topic(topics.EVERY_QUEUE, kind) for kind in kinds]
        will, others = (topics.STATUS, OFFLINE), [topics.STATUS, f"{topics.SERVICES}/+"]
        self._link = Link(broker, subscriptions, self._receive, will, optional=others)
        self._link.retain(topics.STATUS, ONLINE)
        self._peers, self._leaving = Peers(), False
        super().__init__(load, broker, self._link, store, peers=self._peers)
        self._inbox = Inbox(self.intake.on_events, self._shed)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == topics.STATUS:
            if payload == OFFLINE and not self._leaving:  # Another service has gone.
                self._link.retain(topics.STATUS, ONLINE)
        elif topic.startswith(f"{topics.SERVICES}/"):
            self._peers.note_beat(topic.rpartition("/")[2], last=payload == OFFLINE)
        else:
            self._receive_of_queue(*topics.split_topic(topic), payload, retained)

    def _receive_of_queue(self, queue: str, kind: str, payload: bytes, retained: bool) -> None:
        if kind == topics.THRESHOLDS:
            self.intake.on_command(queue, payload, retained)
        else:
            self.take_events(queue, payload)

    def take_events(self, queue: str, payload: bytes) -> None:
        if len(payload) > limits.MESSAGE_BYTES:  # Rejected at once, so that it takes no room.
            self.intake.on_events(queue, payload)
        else:
            self._inbox.put(queue, payload)

    def note_oversize(self) -> None:
        self.intake.reject("", "too_large", f"a message may have {limits.MESSAGE_BYTES >> 20} MiB")

    def _shed(self, queue: str) -> None:
        self.intake.reject(queue, "overload", "messages come faster than they can be handled")
        if queue in self.registry.queues:
            self.registry.queues[queue].senders.may_have_missed()

    def not_ready(self) -> str | None:
        if self._link.connected.is_set():
            return None
        return f"not connected to {self.broker}: {self._link.error or 'starting'}"

    def metric_values(self) -> Iterator[MetricValue]:
        yield from super().metric_values()
        yield "inbox_bytes", (), self._inbox.bytes
        yield "unsent_messages_total", (), self._link.outbox.shed
        yield "shortened_messages_total", (), self._link.outbox.shortened
        yield "other_services", (), len(self._peers.present)
        yield "broker_connected", (), self._link.connected.is_set()
        yield "broker_connections_total", (), self._link.connections

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        return [*super().tasks(), self._link.run(), self._inbox.run(), self._tick(), self._beat()]

    async def _beat(self) -> None:
        while not self._leaving:
            await self._link.connected.wait()
            self._link.publish(f"{topics.SERVICES}/{self._peers.name}", ONLINE)
            await asyncio.sleep(HEARTBEAT)

    async def _tick(self) -> None:
        connections = 1
        while True:
            await asyncio.sleep(TICK)
            if not self._inbox.bytes:  # Else what is late may be waiting there.
                self.intake.tick(time.time())
            if not self._link.connected.is_set() or self._link.connections > connections:
                connections = max(self._link.connections, 1)
                for queue in self.registry.queues.values():
                    queue.senders.may_have_missed()

    async def finish(self) -> None:
        if self._stop_senders:
            await self._stop_senders()
        self._inbox.work(MAX_LAST_WORK)
        self.intake.tick(math.inf)
        await super().finish()
        self._leaving = True
        self._link.publish(f"{topics.SERVICES}/{self._peers.name}", OFFLINE)
        self._link.retain(topics.STATUS, OFFLINE)
        if self._link.connected.is_set():
            await self._link.drain(GRACE)
