"""A connection to an MQTT broker that outlives the broker's restarts."""

import asyncio
import contextlib
import math
import random
import secrets
import socket
from collections.abc import Callable, Sequence

import aiomqtt
import paho.mqtt.client as paho
import structlog

from queuetune.adapters.client import limits
from queuetune.adapters.client.transport.address import Broker

from .outbox import Letter, Outbox, Shorten

log = structlog.get_logger()

FIRST_RETRY, LONGEST_RETRY = 0.1, 5.0  # seconds
MAX_UNACKNOWLEDGED = 20  # messages sent before their acknowledgements are awaited
ACK_TIMEOUT = 10.0  # seconds for those
KEEPALIVE = 15  # seconds
MAX_READ = 2**20  # bytes at once
MAX_KEPT = limits.MESSAGE_BYTES + 2**17  # bytes of a packet, with room for the longest topic

Receiver = Callable[[str, bytes, bool], None]  # topic, payload, and whether it was retained


class _Direct(asyncio.Queue[aiomqtt.Message]):
    """Stands in for aiomqtt's inbox, and hands each message over as it is read from the socket.

    aiomqtt's own inbox either grows without bound or discards without counting, and it starts a
    task for each message that is taken out.
    """

    handle: Receiver

    def put_nowait(self, item: aiomqtt.Message) -> None:
        self.handle(item.topic.value, item.payload, item.retain)


def _cut_oversized_packets(client: paho.Client) -> None:
    """Discard a packet's bytes beyond the limit as they come. The rest is rejected as too large.

    MQTT 3.1.1 cannot tell a broker our limit, and paho would gather up to 256 MB.
    """
    receive = client._sock_recv

    def receive_some(bufsize: int) -> bytes:
        del client._in_packet["packet"][MAX_KEPT:]
        return receive(min(bufsize, MAX_READ))

    client._sock_recv = receive_some  # type: ignore[method-assign]


class Link:
    """`publish` and `retain` never wait. Retained messages are sent again on each connection."""

    def __init__(
        self,
        broker: Broker,
        subscriptions: Sequence[str],
        handle: Receiver,
        will: tuple[str, bytes] | None = None,
        optional: Sequence[str] = (),
    ) -> None:
        self.connected = asyncio.Event()
        self.connections, self.outbox = 0, Outbox(broker.max_packet_size)
        self._optional = list(optional)  # subscriptions that we can do without
        self.error = ""  # why the last connection failed
        self._broker, self._subscriptions, self._will = broker, subscriptions, will
        self._inbox = type("Inbox", (_Direct,), {"handle": staticmethod(handle)})
        self._work, self._idle = asyncio.Event(), asyncio.Event()

    def retain(self, topic: str, payload: bytes, shorten: Shorten | None = None) -> None:
        self.outbox.add(Letter(topic, payload, True, shorten))
        self._wake()

    def publish(self, topic: str, payload: bytes, shorten: Shorten | None = None) -> None:
        self.outbox.add(Letter(topic, payload, False, shorten))
        self._wake()

    def forget(self, topic: str) -> None:
        self.outbox.forget(topic)

    @property
    def largest(self) -> int:
        return self.outbox.limit.largest

    def _wake(self) -> None:
        self._idle.clear()
        self._work.set()

    async def drain(self, seconds: float) -> bool:
        """Wait until the broker has acknowledged everything. Returns whether it did in time."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._idle.wait()
        return self._idle.is_set()

    async def run(self) -> None:
        """Stay connected until cancelled."""
        delay = FIRST_RETRY
        while True:
            began = asyncio.get_running_loop().time()
            try:
                await self._session()
            except* aiomqtt.MqttError as errors:
                error = str(_first(errors))
                if self.connected.is_set() or error != self.error:
                    log.warning("no connection, will retry", broker=str(self._broker), why=error)
                self.error = error
            finally:
                was_connected = self.connected.is_set()
                self.connected.clear()
            lasted = asyncio.get_running_loop().time() - began > LONGEST_RETRY
            if was_connected and (lasted or self.outbox.has_suspects):
                delay = FIRST_RETRY
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY)

    async def _session(self) -> None:
        client = aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            identifier=f"queuetune-{secrets.token_hex(6)}",
            will=aiomqtt.Will(*self._will, qos=1, retain=True) if self._will else None,
            username=self._broker.username,
            password=self._broker.password,
            tls_context=self._broker.tls,
            keepalive=KEEPALIVE,
            queue_type=self._inbox,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        _cut_oversized_packets(client._client)
        async with client, asyncio.TaskGroup() as tasks:
            for subscription in self._subscriptions:
                (granted,) = await client.subscribe(subscription, qos=1)
                if getattr(granted, "is_failure", False):
                    raise aiomqtt.MqttError(f"the broker rejects a subscription to {subscription}")
            await self._subscribe_optional(client)
            self.connections += 1
            self.outbox.repeat_retained()
            self.connected.set()
            log.info("connected", broker=str(self._broker))
            tasks.create_task(self._send(client))
            # No message ever comes this way, but the end of the connection does.
            await anext(client.messages)

    async def _subscribe_optional(self, client: aiomqtt.Client) -> None:
        """Some brokers hang up on a subscription that they do not allow."""
        optional, self._optional = self._optional, []
        for subscription in optional:
            await client.subscribe(subscription, qos=1)
        self._optional = optional

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            self._work.clear()
            while letters := self.outbox.take(MAX_UNACKNOWLEDGED):
                await self._send_some(client, letters)
            self._idle.set()
            await self._work.wait()

    async def _send_some(self, client: aiomqtt.Client, letters: list[Letter]) -> None:
        undelivered = dict(enumerate(letters))

        async def send(number: int, letter: Letter) -> None:
            # With a timeout of its own, each would cost another task.
            await client.publish(letter.topic, letter.payload, 1, letter.retained, timeout=math.inf)
            self.outbox.delivered(undelivered.pop(number))

        try:
            async with asyncio.timeout(ACK_TIMEOUT), asyncio.TaskGroup() as tasks:
                for number, letter in enumerate(letters):
                    tasks.create_task(send(number, letter))
        except TimeoutError:
            raise aiomqtt.MqttError("no acknowledgement") from None
        finally:
            self.outbox.settled(list(undelivered.values()))


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
