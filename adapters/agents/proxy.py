"""What the agents of HAProxy and Envoy share."""

import math
import selectors
import socket
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import structlog

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.reporter import LARGEST_BATCH, Message, new_source

log = structlog.get_logger()

MAX_CONNECTIONS = 1024  # Envoy has one for each thread, and after a reload both processes connect.
WARN_EVERY = 30.0  # seconds
KEPT_EVENTS = 100_000  # while the broker is away

_Item = TypeVar("_Item")
Splitter = Callable[
    [bytes], list[_Item]
]  # It raises ValueError if the stream is not what it reads.


class AdminError(Exception):
    """The text names the cause and the cure."""


class Warnings:
    """Each is logged now and then, for as long as it is told."""

    def __init__(self) -> None:
        self._told_at: dict[str, float] = {}

    def tell(self, event: str, why: str) -> None:
        if time.monotonic() - self._told_at.get(why, -math.inf) > WARN_EVERY:
            self._told_at[why] = time.monotonic()
            log.warning(event, why=why)


class ProxyEvent(NamedTuple):
    time: float
    event: str
    class_: str
    id: str | int | None
    route: str = ""
    failed: bool = False
    hint: str = ""


class UnsentEvents:
    """The events of one process of the proxy, until they are sent."""

    def __init__(self) -> None:
        self._replica, self._count = new_source(), 0
        self._events: deque[ProxyEvent] = deque(maxlen=KEPT_EVENTS)

    def add(self, event: ProxyEvent) -> None:
        self._events.append(event)
        self._count += 1

    def take(self, content: Mapping[str, int]) -> Message:
        """`content` is that after the last event."""
        message: Message = {"source": self._replica, "replica": self._replica}
        message["seq"] = self._count - len(self._events)
        events = [self._events.popleft() for _ in range(min(len(self._events), LARGEST_BATCH))]
        for n, key in enumerate(("time", "event", "class", "id")):
            message[key] = [each[n] for each in events]
        optional: dict[str, list[object]] = {
            "route": [each.route or None for each in events],
            "failed": [each.failed for each in events],
            "hint": [each.hint or None for each in events],
        }
        message |= {key: column for key, column in optional.items() if any(column)}
        return message if self._events else message | {"content": dict(content)}


class LogListener(Generic[_Item]):
    """Takes a proxy's log on a loopback port. Each connection gets a splitter of its own."""

    def __init__(self, port: int, new_splitter: Callable[[], Splitter[_Item]]) -> None:
        try:
            self._server = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise InputError(f"--log-port: {error}. Does another agent run?") from None
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._server, selectors.EVENT_READ)
        self._splitters: dict[socket.socket, Splitter[_Item]] = {}
        self._new_splitter = new_splitter

    def read_for(self, seconds: float) -> list[_Item]:
        items, due = [], time.monotonic() + seconds
        while (left := due - time.monotonic()) > 0:
            for key, _ in self._selector.select(left):
                if isinstance(key.fileobj, socket.socket) and key.fileobj in self._splitters:
                    items += self._read(key.fileobj)
                else:
                    self._accept()
        return items

    def wait_for_connection(self, seconds: float) -> None:
        if self._selector.select(seconds):
            self._accept()

    def _accept(self) -> None:
        try:
            connection = self._server.accept()[0]
        except OSError:
            return
        self._splitters[connection] = self._new_splitter()
        self._selector.register(connection, selectors.EVENT_READ)
        if len(self._splitters) > MAX_CONNECTIONS:
            self._drop(connection)

    def _read(self, connection: socket.socket) -> list[_Item]:
        try:
            if data := connection.recv(2**20):
                return self._splitters[connection](data)
        except (OSError, ValueError):
            pass
        self._drop(connection)
        return []

    def _drop(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._splitters[connection]
        connection.close()

    def close(self) -> None:
        for each in (*self._splitters, self._server):
            each.close()
        self._selector.close()
