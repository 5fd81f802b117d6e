"""The queue's end of the protocol, on threads of its own: events out, commands in.

It is the base of the client and the agents, so it imports nothing heavy.
"""

import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from pydantic_core import from_json, to_json

from . import limits
from .broker import Broker
from .errors import quoted
from .topics import EVENTS, THRESHOLDS, topic

log = logging.getLogger("queuetune")

INTERVAL = 0.05  # seconds between batches
HEARTBEAT = 5.0  # seconds between messages, at most
LARGEST_BATCH = 2000  # events
HIGHEST = 10**12

ByClass = int | Mapping[str, int]
Message = dict[str, Any]


def new_source() -> str:
    return f"{socket.gethostname()[:100]}/{secrets.token_hex(6)}"


def of_class(table: ByClass, name: str, default: int) -> int:
    return table.get(name, table.get("*", default)) if isinstance(table, Mapping) else table


class Commands:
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
        if problem := limits.queue_name_problem(queue):
            raise ValueError(f"the queue name {quoted(queue)} {problem}")
        self._queue, self._broker, self._take = queue, broker, take
        self._stop = threading.Event()
        self._complained = False
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, f"qt-{secrets.token_hex(8)}"
        )
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.suppress_exceptions = True
        client.enable_logger(logging.getLogger("queuetune.mqtt"))
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_failure
        client.on_message = lambda _client, _data, message: obey(bytes(message.payload))
        client.reconnect_delay_set(1, 5)
        client.connect_async(broker.host, broker.port, keepalive=15)
        client.loop_start()
        self._thread = threading.Thread(target=self._run, name="queuetune", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._client.is_connected()

    def _on_connect(
        self, client: paho.Client, _data: Any, _flags: Any, reason: Any, _: Any
    ) -> None:
        if reason.is_failure:
            self._on_failure(why=reason)
        else:
            self._complained = False
            client.subscribe(topic(self._queue, THRESHOLDS), qos=1)

    def _on_failure(self, *_: Any, why: object = "no connection") -> None:
        if not self._complained:
            log.warning("%s: %s; keeping the thresholds, and retrying", self._broker, why)
        self._complained = True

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
                if not failing:
                    log.warning("cannot report the events, will retry: %s", error)
                failing = True

    def _send(self, message: Message) -> None:
        """One at a time, so that paho's own queue cannot grow. It resends after a reconnection."""
        payload = to_json(message)
        sent = self._client.publish(topic(self._queue, EVENTS), payload, qos=1)
        while sent.rc == paho.MQTT_ERR_SUCCESS and self.connected and not sent.is_published():
            sent.wait_for_publish(0.2)

    def close(self, seconds: float = 2.0) -> None:
        """Sends what is left, if the broker takes it in time."""
        self._stop.set()
        self._thread.join(seconds)
        self._client.disconnect()
