"""One partition's events, in order and each once, from any position of the stream."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from typing import NamedTuple

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api

from queuetune.adapters.client.transport.nats_connection import FAILURES, TIMEOUT

from .layout import EVENTS, PROBE

HEARTBEAT = 0.5  # seconds; a consumer that misses four has gone with its server


class Stored(NamedTuple):
    position: int
    time: float  # when the server stored it
    queue: str
    payload: bytes
    pending: int  # messages behind it


async def read(client: Client, partition: int, after: int) -> AsyncGenerator[Stored | None]:
    """Yields None now and then while nothing comes. The consumer is a throwaway: our position is
    in the checkpoints, so at any doubt we make a new one."""
    while True:
        inbox = await client.subscribe(client.new_inbox(), pending_bytes_limit=2**27)
        try:
            await _add_consumer(client, partition, after, inbox.subject)
            count = 0
            while True:
                message = await inbox.next_msg(4 * HEARTBEAT)
                headers = message.headers or {}
                if not message.subject.startswith(EVENTS):
                    await _answer_flow_control(client, message)
                    if int(headers.get("Nats-Last-Consumer", count)) != count:
                        break
                    yield None
                    continue
                about, count = message.metadata, count + 1
                if about.sequence.consumer != count:
                    break
                after, queue = about.sequence.stream, message.subject.split(".", 2)[2]
                if PROBE not in headers:
                    yield Stored(
                        after, about.timestamp.timestamp(), queue, message.data, about.num_pending
                    )
        except FAILURES:
            await asyncio.sleep(0.1)
        finally:
            with contextlib.suppress(*FAILURES):
                await inbox.unsubscribe()
        yield None


async def _add_consumer(client: Client, partition: int, after: int, inbox: str) -> None:
    config = api.ConsumerConfig(
        filter_subject=f"{EVENTS}.{partition}.*",
        deliver_subject=inbox,
        deliver_policy=api.DeliverPolicy.BY_START_SEQUENCE,
        opt_start_seq=after + 1,
        ack_policy=api.AckPolicy.NONE,
        flow_control=True,
        idle_heartbeat=HEARTBEAT,
        inactive_threshold=10,
        mem_storage=True,
        num_replicas=1,
    )
    await client.jetstream().add_consumer(EVENTS, config, timeout=TIMEOUT / 2)


async def _answer_flow_control(client: Client, message: Msg) -> None:
    if reply := message.reply or (message.headers or {}).get("Nats-Consumer-Stalled"):
        await client.publish(reply)
