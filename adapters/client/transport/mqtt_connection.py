"""A queue's MQTT connection, on paho's own thread."""

import contextlib
import logging
import math
import secrets
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from ..errors import Undelivered
from .address import Broker
from .receipts import Receipts
from .topics import EVENTS, RECEIPT, THRESHOLDS, topic

MIN_ACK_TIMEOUT, MAX_ACK_TIMEOUT = 5.0, 160.0  # seconds for an acknowledgement
RESUBSCRIBE_AFTER, PAUSE = 1.0, 0.2  # seconds

# It calls an ordinary disconnection an error, so it speaks only if the program sets up logging.
_PAHO_LOG = logging.getLogger("queuetune.mqtt")
_PAHO_LOG.addHandler(logging.NullHandler())


class MqttConnection:
    def __init__(
        self,
        queue: str,
        broker: Broker,
        obey: Callable[[bytes], None],
        tell: Callable[[object | None], None],
        receipts: Receipts,
        will: bytes | None,
    ) -> None:
        self._receipts, self._may_ask_receipts = receipts, True
        self._queue, self._broker, self._will = queue, broker, will
        self._obey, self._tell = obey, tell
        self._identity, self._patience = f"qt-{secrets.token_hex(8)}", MIN_ACK_TIMEOUT
        self._closed = False
        self._open()

    def _open(self) -> None:
        self._refused_at = math.inf  # our subscription
        self._receipts_mid: int | None = None  # of the request for that subscription
        self._lost = lost = threading.Event()
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2, self._identity)
        broker = self._broker
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        if self._will:
            client.will_set(topic(self._queue, EVENTS), self._will, qos=1)
        client.suppress_exceptions = True
        client.enable_logger(_PAHO_LOG)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = lambda *_: lost.set()
        client.on_connect_fail = lambda *_: self._tell("no connection")
        client.on_message = self._on_message
        client.reconnect_delay_set(1, 5)
        client.connect_async(broker.host, broker.port, keepalive=15)
        client.loop_start()

    def _on_connect(
        self, client: paho.Client, _data: Any, _flags: Any, reason: Any, _: Any
    ) -> None:
        self._tell(reason if reason.is_failure else None)
        if not reason.is_failure:
            self._subscribe()

    def _on_message(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        if message.topic == topic(self._queue, THRESHOLDS):
            self._obey(bytes(message.payload))
        elif message.topic == topic(self._queue, RECEIPT):
            self._receipts.note_receipt(bytes(message.payload))

    def _subscribe(self) -> None:
        self._refused_at = math.inf
        self._client.subscribe(topic(self._queue, THRESHOLDS), qos=1)

    def _on_subscribe(
        self, client: paho.Client, _data: Any, mid: Any, reasons: Any, _: Any
    ) -> None:
        """A rejection may pass, as during a failover of NATS. `send` asks again."""
        if mid == self._receipts_mid:
            self._may_ask_receipts, self._receipts_mid = True, None
            return
        if self._may_ask_receipts:  # Some brokers hang up on a topic that they do not allow.
            self._may_ask_receipts = False
            self._receipts_mid = client.subscribe(topic(self._queue, RECEIPT), qos=0)[1]
        self._tell("the subscription to thresholds is refused" if reasons[0].is_failure else None)
        self._refused_at = time.monotonic() if reasons[0].is_failure else math.inf

    @property
    def connected(self) -> bool:
        return self._client.is_connected()

    def send(self, payload: bytes, identity: str | None) -> None:
        """One at a time, so that paho's own queue cannot grow."""
        if time.monotonic() > self._refused_at + RESUBSCRIBE_AFTER:
            self._subscribe()
        self._lost.clear()
        sent = self._client.publish(topic(self._queue, EVENTS), payload, qos=1)
        deadline = time.monotonic() + self._patience
        while sent.rc == paho.MQTT_ERR_SUCCESS and not self._lost.is_set():
            sent.wait_for_publish(0.1)
            if sent.is_published():
                self._patience = max(0.9 * self._patience, MIN_ACK_TIMEOUT)
                return
            if time.monotonic() > deadline:  # NATS may leave a message unanswered.
                self._tell("no acknowledgement")
                self._patience = min(2 * self._patience, MAX_ACK_TIMEOUT)  # The line may be slow.
                break
        hung_up = self._lost.is_set()
        self._start_again()
        raise Undelivered(int(hung_up))

    def _start_again(self) -> None:
        """Paho would resend the message on every new connection, whatever that did to it."""
        connection = self._client.socket()
        self._client.disconnect()
        if isinstance(connection, socket.socket):
            with contextlib.suppress(OSError):  # Beneath any TLS, which is the other thread's.
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        time.sleep(PAUSE)
        if not self._closed:
            self._open()

    def close(self) -> None:
        self._closed = True
        self._client.disconnect()

    def join(self, seconds: float) -> None:
        if thread := self._client._thread:
            thread.join(seconds)

    def leave_to_parent(self) -> None:
        """Close the socket in the child of a fork, or the broker would miss the parent's death."""
        self._closed = self._client._thread_terminate = True  # Under gevent, paho's lives on.
        if isinstance(connection := self._client.socket(), socket.socket):
            connection.close()
