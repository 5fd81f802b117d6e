"""The service as one worker of a fleet on NATS JetStream."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from nats.aio.client import Client

from queuetune.adapters.brokers.nats.checkpoints import Checkpoints
from queuetune.adapters.brokers.nats.layout import COMMANDS, LEASE, StreamLayout, layout_of
from queuetune.adapters.brokers.nats.leases import Lease, Leases
from queuetune.adapters.brokers.nats.values import Values
from queuetune.adapters.brokers.outbox import Shorten
from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.nats_connection import (
    FAILURES,
    HEADERS,
    check_library,
    connect,
)
from queuetune.adapters.client.transport.topics import GRADIENT, split_topic
from queuetune.estimator.figures import MetricValue
from queuetune.service.config import Config
from queuetune.service.live.queue import LiveQueue
from queuetune.service.logs import Throttle, log

from .partition import Partition
from .service import Service

ROUND = 1.0  # seconds between renewals


class NatsWorker(Service):
    """One worker of a fleet. Its partitions send its queues' commands and store their state."""

    def __init__(self, load: Callable[[], Config], broker: Broker) -> None:
        check_library(broker)
        super().__init__(load, broker, self, store=None, shelf=self)
        self._name, self._error, self._log = secrets.token_hex(6), "starting", Throttle()
        self._client: Client | None = None
        self._layout: StreamLayout | None = None
        self._leases: Leases | None = None
        self._owned: dict[int, tuple[Partition, asyncio.Task[None]]] = {}
        self._heard, self._stopping = -LEASE, False
        self._turn = asyncio.Lock()
        self._shortened, self._missing = 0, False  # the second is about the streams

    def _partition_of(self, name: str) -> Partition | None:
        return next((each for each, _ in self._owned.values() if name in each.queues), None)

    @property
    def largest(self) -> int:
        limit = self._client.max_payload - HEADERS if self._client else limits.MESSAGE_BYTES
        return min(limit, self.broker.max_packet_size or limit)

    def publish(self, topic: str, payload: bytes, shorten: Shorten | None = None) -> None:
        name, kind = split_topic(topic)
        payloads = [payload] if payload else []
        if kind == GRADIENT and shorten and len(payload) > self.largest:
            payloads, self._shortened = shorten(payload, self.largest), self._shortened + 1
        if partition := self._partition_of(name):
            for each in payloads:
                partition.post(name, kind, each)

    retain = publish

    def forget(self, topic: str) -> None:
        """Do nothing, since only the stream of commands keeps a command."""

    def put_away(self, queue: LiveQueue) -> bool:
        if not queue.unsaved and (partition := self._partition_of(queue.name)):
            del partition.queues[queue.name]
        return not queue.unsaved

    def fetch(self, name: str) -> None:
        """Nothing is found here, since a partition looks before it hands a message over."""

    async def names(self) -> list[str]:
        with self._asking() as client:
            return await Checkpoints(client).names()

    async def delete(self, name: str) -> bool:
        if limits.queue_name_problem(name, on_nats=True):
            return False
        with self._asking() as client:
            await Values(client, COMMANDS, COMMANDS).delete(name)
            found = await Checkpoints(client).delete(name)
        if partition := self._partition_of(name):
            del partition.queues[name]
        return found

    @contextlib.contextmanager
    def _asking(self) -> Iterator[Client]:
        try:
            if not self._client:
                raise TimeoutError
            yield self._client
        except FAILURES as error:
            raise InputError(f"NATS does not answer: {error or self._error}") from None

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        return [*super().tasks(), self._run()]

    def not_ready(self) -> str | None:
        if time.monotonic() - self._heard < LEASE and not self._missing:
            return None
        return f"not connected to {self.broker}: {self._error}"

    @property
    def state_failing(self) -> bool:
        return super().state_failing or any(each.failing for each, _ in self._owned.values())

    def metric_values(self) -> Iterator[MetricValue]:
        yield from super().metric_values()
        yield "broker_connected", (), self.not_ready() is None
        yield "shortened_messages_total", (), self._shortened
        yield "partitions", (), len(self._leases.all) if self._leases else 0
        for number, (partition, _) in self._owned.items():
            yield "partition_owned", (str(number),), partition.holds_lease()
            yield "partition_lag_messages", (str(number),), partition.pending

    async def _on_error(self, error: Exception) -> None:
        if (why := str(error) or type(error).__name__) != self._error:
            self._log.warning("trouble with NATS, will retry", why=why)
        self._error = why

    async def _run(self) -> None:
        while True:
            client = self._client = await connect(self.broker, self._on_error)
            log.info("connected", broker=str(self.broker), worker=self._name)
            while not client.is_closed:
                began = time.monotonic()
                async with self._turn:
                    await self._try_round(client)
                await asyncio.sleep(max(began + ROUND - time.monotonic(), 0.1))
            await self._on_error(client.last_error or ConnectionError("the connection is closed"))
            async with self._turn:
                self._leases, self._heard = None, -LEASE
                for number in list(self._owned):
                    await self._let_go(number)

    async def _try_round(self, client: Client) -> None:
        try:
            if not self._leases:
                self._layout = await layout_of(client)
                self._leases = Leases(client, self._name, self._layout.partitions)
            await self._round(client, self._leases)
            await self._check_streams(client)
        except FAILURES as error:
            await self._on_error(error)
        except InputError as error:
            if not self._layout:  # At the start that is a mistake. Later it may pass.
                raise
            self._missing = True
            await self._on_error(error)

    async def _check_streams(self, client: Client) -> None:
        reached = max((partition.position for partition, _ in self._owned.values()), default=0)
        before, self._layout = self._layout, await layout_of(client)
        self._missing = False
        if before and (
            before.edition != self._layout.edition or reached > self._layout.last_position
        ):
            log.warning("the stream of events was set up again; reading it from its start")
            for partition, _ in self._owned.values():
                partition.leaving = True

    async def _round(self, client: Client, leases: Leases) -> None:
        async def tend(lease: Lease) -> None:
            partition, task = self._owned.get(lease.partition, (None, None))
            if partition and task:
                if task.done():
                    task.result()  # It ends only when told to; a defect must not pass unseen.
                await leases.hold(lease, keep=not task.done())
                if not leases.is_ours(lease):
                    await self._let_go(lease.partition)
            else:
                await leases.look(lease)

        results = await asyncio.gather(*map(tend, leases.all), return_exceptions=True)
        for error in results:
            if error:
                # Owners could not renew either, so the time until now is not held against them.
                for lease in leases.all:
                    lease.seen = lease.seen if leases.is_ours(lease) else time.monotonic()
                raise error
        self._heard = time.monotonic()
        share = 0 if self._stopping else await leases.share()

        staying = [partition for partition, _ in self._owned.values() if not partition.leaving]
        for partition in staying[share:]:
            partition.leaving = True
        # A lease that has run out is taken beyond our share: its owner may still count as a worker.
        others = [lease for lease in leases.all if lease.partition not in self._owned]
        for lease in others if not self._stopping else ():
            vacant = lease.owner is None or leases.is_ours(lease)
            if (vacant and len(self._owned) < share) or (lease.owner and not lease.fresh):
                await leases.hold(lease)
                if leases.is_ours(lease):
                    self._take(client, lease)

    def _take(self, client: Client, lease: Lease) -> None:
        assert self._layout
        partition = Partition(client, self._layout, self.registry, self.intake, lease)
        self._owned[lease.partition] = partition, asyncio.create_task(partition.run())
        log.info("partition taken", partition=lease.partition)

    async def _let_go(self, number: int) -> None:
        task = self._owned[number][1]
        while not task.done():  # A cancellation can get lost in a timeout that ends just then.
            task.cancel()
            await asyncio.wait([task], timeout=0.1)
        del self._owned[number]
        log.info("partition given up", partition=number)

    async def finish(self) -> None:
        """Hand over at once, so that no successor has to wait for a lease to run out."""
        self._stopping = True
        for partition, _ in self._owned.values():
            partition.leaving = True
        async with self._turn:
            if self._client and self._leases and self._owned:
                await asyncio.wait([task for _, task in self._owned.values()], timeout=LEASE / 2)
                with contextlib.suppress(*FAILURES):
                    await self._round(self._client, self._leases)
            for number in list(self._owned):
                await self._let_go(number)
        await super().finish()
        if self._client:
            with contextlib.suppress(*FAILURES, OSError):
                await self._client.close()
