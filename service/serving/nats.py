"""The service as one worker of a fleet on NATS JetStream."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from nats.aio.client import Client

from queuetune.adapters.brokers.nats.layout import LEASE, Layout, layout_of
from queuetune.adapters.brokers.nats.leases import Lease, Leases
from queuetune.adapters.client.address import Broker
from queuetune.adapters.client.nats_connection import FAILURES, connect
from queuetune.adapters.client.topics import split_topic
from queuetune.service.config import Config
from queuetune.service.http.metrics import MetricValue
from queuetune.service.logs import Throttle, log

from .partition import Partition
from .service import Service

ROUND = 1.0  # seconds between renewals


class NatsWorker(Service):
    def __init__(self, load: Callable[[], Config], broker: Broker) -> None:
        super().__init__(load, broker, self, store=None)
        self._name, self._error, self._log = secrets.token_hex(6), "starting", Throttle()
        self._client: Client | None = None
        self._layout: Layout | None = None
        self._leases: Leases | None = None
        self._owned: dict[int, tuple[Partition, asyncio.Task[None]]] = {}
        self._heard, self._stopping = -LEASE, False
        self._turn = asyncio.Lock()

    def publish(self, topic: str, payload: bytes) -> None:
        name, kind = split_topic(topic)
        for partition, _ in self._owned.values():
            if name in partition.queues:
                partition.outbox.append((name, kind, payload))

    retain = publish

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        return [*super().tasks(), self._run()]

    def not_ready(self) -> str | None:
        if time.monotonic() - self._heard < LEASE:
            return None
        return f"not connected to {self.broker}: {self._error}"

    def metric_values(self) -> Iterator[MetricValue]:
        yield from super().metric_values()
        yield "broker_connected", (), self.not_ready() is None
        yield "partitions", (), len(self._leases.all) if self._leases else 0
        for number, (partition, _) in self._owned.items():
            yield "partition_owned", (str(number),), partition.holds_lease()
            yield "partition_lag_messages", (str(number),), partition.pending

    async def _on_error(self, error: Exception) -> None:
        if (why := str(error) or type(error).__name__) != self._error:
            self._log.warning("trouble with NATS, will retry", why=why)
        self._error = why

    async def _run(self) -> None:
        client = self._client = await connect(self.broker, self._on_error)
        log.info("connected", broker=str(self.broker), worker=self._name)
        while True:
            began = time.monotonic()
            try:
                async with self._turn:
                    if not self._leases:
                        self._layout = await layout_of(client)
                        self._leases = Leases(client, self._name, self._layout.partitions)
                    await self._round(client, self._leases)
            except FAILURES as error:
                await self._on_error(error)
            for queue in self.registry.queues.values():
                queue.check_silence()
            await asyncio.sleep(max(began + ROUND - time.monotonic(), 0.1))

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
