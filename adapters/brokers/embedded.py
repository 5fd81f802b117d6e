"""A broker inside this process, for a first try and for the demo.

Anyone on this machine may send events and read commands. Only the service, which has a password
that never leaves the process, may publish anything else. Events go straight to the service, so no
other client can read the tenants' keys in them.
"""

import asyncio
import logging
import re
import secrets
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from typing import Any

import amqtt.broker
from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.session import Session

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport import topics
from queuetune.adapters.client.transport.address import Broker

from .tasks import cancel

LOOPBACK = "127.0.0.1"
MAX_STOP = 1.0  # seconds
SETTLE = 0.02  # seconds in which amqtt passes on the packets that it has read

_EVENTS = re.compile(topics.topic("([^/]*)", topics.EVENTS))


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Reads from a client only while `may_read` is set, and never a payload beyond the limit."""

    def __init__(self, reader: asyncio.StreamReader, on_oversize: Callable[[], None]) -> None:
        super().__init__(reader)
        self.may_read, self._on_oversize = asyncio.Event(), on_oversize
        self.may_read.set()

    async def read(self, n: int = -1) -> bytes:
        if n > limits.MESSAGE_BYTES:  # amqtt asks for a whole payload at once.
            self._on_oversize()
            raise OverflowError("the message is too large")  # amqtt then hangs up.
        data: bytes = await super().read(n)
        await self.may_read.wait()
        return data


class EmbeddedBroker(amqtt.broker.Broker):  # type: ignore[misc]
    """The rules override amqtt's methods, because its plugins are not asked about a last will."""

    def __init__(self, listener: socket.socket) -> None:
        super().__init__(
            {
                "listeners": {"default": {"type": "external", "bind": LOOPBACK}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
            }
        )
        port, password = listener.getsockname()[1], secrets.token_hex(16)
        self.address = Broker(LOOPBACK, port, username="queuetune", password=password)
        self._listener = listener

    async def listen(
        self, on_events: Callable[[str, bytes], None], on_oversize: Callable[[], None]
    ) -> asyncio.Server:
        """Begin to accept clients. `on_events` is given a queue's name and its message."""

        async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with closing(writer):
                ends = _Reader(reader, on_oversize), StreamWriterAdapter(writer)
                await self.external_connected(*ends, "default")

        self._on_events = on_events
        self._server = await asyncio.start_server(connected, sock=self._listener)
        return self._server

    async def stop_taking_events(self) -> None:
        """Hand over all events that were acknowledged. Their senders keep the others."""
        self._server.close()
        while True:
            guests = [each for each in self.sessions.values() if not self._is_service(each[0])]
            for _, handler in guests:
                if isinstance(handler.reader, _Reader):
                    handler.reader.may_read.clear()
            await asyncio.sleep(SETTLE)
            waiting = (s for s, _ in guests if not s.delivered_message_queue.empty())
            if not any(session.transitions.is_connected() for session in waiting):
                return

    def _is_service(self, session: Session | None) -> bool:
        given = (session and session.password) or ""
        return secrets.compare_digest(given.encode(), str(self.address.password).encode())

    async def _authenticate(self, session: Session, listener: Any) -> bool:
        """Turn a second service away, which shows by its will. Its commands would go nowhere."""
        if session.will_topic == topics.STATUS and not self._is_service(session):
            return False
        return bool(await super()._authenticate(session, listener))

    async def _broadcast_message(
        self,
        session: Session | None,
        topic: str | None,
        data: bytes | bytearray | None,
        force_qos: int | None = None,
    ) -> None:
        if events := _EVENTS.fullmatch(topic or ""):
            self._on_events(events[1], bytes(data or b""))
        elif self._is_service(session):
            await super()._broadcast_message(session, topic, data, force_qos)

    async def retain_message(
        self,
        source_session: Session | None,
        topic_name: str | None,
        data: bytes | bytearray | None,
        qos: int | None = None,
    ) -> None:
        if self._is_service(source_session):
            await super().retain_message(source_session, topic_name, data, qos)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt calls this for a new client with everyone's subscriptions.

        It would drop that client if another one subscribed while it waited here.
        """
        if any(each is session for each, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[EmbeddedBroker]:
    """Queues need no password, so it listens on loopback only. Port 0 picks a free one."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError:
        raise InputError(
            f"the embedded broker cannot listen on port {port}. If a broker runs there, use "
            f"--broker mqtt://{LOOPBACK}:{port}; else choose another with --embedded-port"
        ) from None
    # It reports every client that leaves as a warning.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with listener:
        broker = EmbeddedBroker(listener)
        await broker.start()
        try:
            yield broker
        finally:
            # amqtt waits for each client in turn, and so for good if one is in the wrong state.
            stopping = asyncio.create_task(broker.shutdown())
            await asyncio.wait([stopping], timeout=MAX_STOP)
            await cancel([stopping], tries=2)
