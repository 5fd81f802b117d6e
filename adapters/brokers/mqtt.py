"""A connection to an MQTT broker that outlives the broker's restarts."""

import asyncio
import contextlib
import random
import secrets
import socket
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

import aiomqtt
import structlog

from queuetune.adapters.client.address import Broker

log = structlog.get_logger()

FIRST_RETRY, LONGEST_RETRY = 0.1, 5.0  # seconds
BACKLOG = 32 * 2**20  # bytes of passing messages that may wait; then the oldest are shed
IN_FLIGHT = 10  # messages sent before their acknowledgements are awaited
KEEPALIVE = 15  # seconds

Receiver = Callable[[str, bytes], None]


class _Direct(asyncio.Queue[aiomqtt.Message]):
    """Stands in for aiomqtt's inbox, and hands each message over as it is read from the socket.

    aiomqtt's own inbox either grows without bound or discards without counting, and it starts a
    task for each message that is taken out.
    """

    handle: Receiver

    def put_nowait(self, item: aiomqtt.Message) -> None:
        self.handle(item.topic.value, item.payload)


class Link:
    """`publish` and `retain` never wait. Retained messages are sent again on each connection."""

    def __init__(
        self,
        broker: Broker,
        subscriptions: Sequence[str],
        handle: Receiver,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.connected = asyncio.Event()
        self.connections = self.shed = self._backlog = 0
        self.error = ""  # why the last connection failed
        self._broker, self._subscriptions, self._will = broker, subscriptions, will
        self._inbox = type("Inbox", (_Direct,), {"handle": staticmethod(handle)})
        self._retained: dict[str, bytes] = {}
        self._unsent: dict[str, None] = {}  # topics of retained messages
        self._passing: deque[tuple[str, bytes]] = deque()
        self._work, self._idle = asyncio.Event(), asyncio.Event()

    def retain(self, topic: str, payload: bytes) -> None:
        """Only the latest message of a topic matters, and it goes before all passing ones."""
        self._retained[topic], self._unsent[topic] = payload, None
        self._wake()

    def publish(self, topic: str, payload: bytes) -> None:
        self._passing.append((topic, payload))
        self._backlog += len(payload)
        while self._backlog > BACKLOG and self._passing:
            self._backlog -= len(self._passing.popleft()[1])
            self.shed += 1
        self._wake()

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
                error = str(errors.exceptions[0])
                if self.connected.is_set() or error != self.error:
                    log.warning("no connection, will retry", broker=str(self._broker), why=error)
                self.error = error
            finally:
                was_connected = self.connected.is_set()
                self.connected.clear()
            if was_connected and asyncio.get_running_loop().time() - began > LONGEST_RETRY:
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
        async with client, asyncio.TaskGroup() as tasks:
            for subscription in self._subscriptions:
                (granted,) = await client.subscribe(subscription, qos=1)
                if getattr(granted, "is_failure", False):
                    raise aiomqtt.MqttError(f"the broker refuses a subscription to {subscription}")
            self.connections += 1
            self._unsent = dict.fromkeys(self._retained)
            self.connected.set()
            log.info("connected", broker=str(self._broker))
            tasks.create_task(self._send(client))
            # No message ever comes this way, but the end of the connection does.
            await anext(client.messages)

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            self._work.clear()
            while self._unsent or self._passing:
                await self._send_some(client)
            self._idle.set()
            await self._work.wait()

    async def _send_some(self, client: aiomqtt.Client) -> None:
        sends: list[Awaitable[None]] = []
        while self._unsent and len(sends) < IN_FLIGHT:
            topic = next(iter(self._unsent))
            del self._unsent[topic]
            sends.append(client.publish(topic, self._retained[topic], qos=1, retain=True))
        passing = [self._passing.popleft() for _ in range(IN_FLIGHT - len(sends)) if self._passing]
        sends += [client.publish(topic, payload, qos=1) for topic, payload in passing]
        try:
            await asyncio.gather(*sends)
        except BaseException:
            self._passing.extendleft(reversed(passing))  # They may arrive twice, but they arrive.
            raise
        self._backlog -= sum(len(payload) for _, payload in passing)
