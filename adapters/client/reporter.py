"""The queue's end of the protocol, on threads of its own: events out, commands in.

It is the base of the client and the agents, so it imports nothing heavy.
"""

import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from pydantic_core import from_json, to_json

from . import limits
from .address import Broker
from .errors import needs_extra, quoted
from .mqtt_connection import MqttConnection

log = logging.getLogger("queuetune")

INTERVAL = 0.05  # seconds between batches
HEARTBEAT = 5.0  # seconds between messages, at most
LARGEST_BATCH = 2000  # events
HIGHEST = 10**12

ByClass = int | Mapping[str, int]
Message = dict[str, Any]


class Connection(Protocol):
    @property
    def connected(self) -> bool: ...

    def send(self, payload: bytes, identity: str | None) -> None:
        """Returns once the broker has it. The identity lets a broker know it when it is resent."""

    def close(self) -> None: ...


def new_source() -> str:
    return f"{socket.gethostname()[:100]}/{secrets.token_hex(6)}"


def of_class(table: ByClass, name: str, default: int) -> int:
    return table.get(name, table.get("*", default)) if isinstance(table, Mapping) else table


class CommandFilter:
    """Lets through only commands that are newer and well formed, and clamps them to our bounds."""

    def __init__(self, low: ByClass, high: ByClass | None) -> None:
        self.version = -1
        self._low, self._high = low, HIGHEST if high is None else high
        named = [name for table in (low, high) if isinstance(table, Mapping) for name in table]
        for name in ["*", *named]:
            if not 0 <= of_class(low, name, 1) <= of_class(self._high, name, HIGHEST):
                raise ValueError("min must be from 0 to max")

    def clamp(self, name: str, threshold: int) -> int:
        return max(
            of_class(self._low, name, 1), min(threshold, of_class(self._high, name, HIGHEST))
        )

    def accept(self, payload: bytes) -> tuple[dict[str, int], dict[str, dict[str, float]]] | None:
        """The thresholds and the feedback's tables."""
        try:
            command = from_json(payload)
            version, thresholds = command["version"], command["thresholds"]
            feedback = command.get("feedback") or {}
            numbers = [value for table in feedback.values() for value in table.values()]
            sound = all(
                type(value) is int and value >= 0 for value in [version, *thresholds.values()]
            )
            sound &= all(type(value) in (int, float) and 0 <= value <= HIGHEST for value in numbers)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            sound = False
        if not sound:
            if payload:  # An empty one only clears the retained command.
                log.warning("ignored a bad command: %s", quoted(payload))
            return None
        if version <= self.version:
            return None
        self.version = version
        return {name: self.clamp(name, value) for name, value in thresholds.items()}, feedback


class Reporter:
    """`take` gives the next message, with at most LARGEST_BATCH events; it may have none.

    It is not called while the broker is away, so events wait with their owner, within its bound.
    """

    def __init__(
        self, queue: str, broker: Broker, take: Callable[[], Message], obey: Callable[[bytes], None]
    ) -> None:
        if problem := limits.queue_name_problem(queue, broker.is_nats):
            raise ValueError(f"the queue name {quoted(queue)} {problem}")
        self._broker, self._take = broker, take
        self._stop = threading.Event()
        self._complained = False
        self._connection: Connection
        if broker.is_nats:
            with needs_extra("nats"):
                from .nats_connection import NatsConnection
            self._connection = NatsConnection(queue, broker, obey, self._tell)
        else:
            self._connection = MqttConnection(queue, broker, obey, self._tell)
        self._thread = threading.Thread(target=self._run, name="queuetune", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._connection.connected

    def _tell(self, problem: object | None) -> None:
        if problem is not None and not self._complained:
            log.warning("%s: %s; keeping the thresholds, and retrying", self._broker, problem)
        self._complained = problem is not None

    def _run(self) -> None:
        last_sent, stopping, failing = -HEARTBEAT, False, False
        while not stopping:
            stopping = self._stop.wait(INTERVAL)
            try:
                while self.connected:
                    message = self._take()
                    if message["time"] or time.monotonic() - last_sent > HEARTBEAT:
                        self._send(message)
                        last_sent = time.monotonic()
                    if len(message["time"]) < LARGEST_BATCH:
                        break
                failing = False
            except Exception as error:
                if not (failing or stopping):
                    log.warning("cannot report the events, will retry: %s", error)
                failing = True

    def _send(self, message: Message) -> None:
        identity = f"{message['source']}:{message['seq']}" if message["time"] else None
        self._connection.send(to_json(message), identity)

    def close(self, seconds: float = 2.0) -> None:
        """Sends what is left, if the broker takes it in time."""
        self._stop.set()
        self._thread.join(seconds)
        self._connection.close()
