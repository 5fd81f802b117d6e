"""The queue's end of the protocol, on threads of its own: events out, commands in.

It is the base of the client and the agents, so it imports nothing heavy.
"""

import encodings.idna  # noqa: F401 (our thread would import it, and a fork meanwhile would hang)
import logging
import math
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from pydantic_core import to_json

from .. import limits
from ..errors import Undelivered, needs_extra, quoted
from .address import Broker
from .mqtt_connection import MqttConnection
from .pace import Pace
from .packets import MAX_STRIKES, PacketLimit, split_events
from .receipts import Receipts
from .topics import EVENTS, topic

log = logging.getLogger("queuetune")

INTERVAL = 0.05  # seconds between batches
HEARTBEAT = 5.0  # seconds between messages, at most
LARGEST_BATCH = 2000  # events

Message = dict[str, Any]

_UNHEARD = (
    "%s: no service answers the events on %s. Is `queuetune serve` running on this broker, and may "
    "the user %s publish there and read the queue's receipt topic?"
)


class Connection(Protocol):
    @property
    def connected(self) -> bool: ...

    def send(self, payload: bytes, identity: str | None) -> None:
        """Returns once the broker has it, or raises Undelivered.

        The identity lets a broker know it when it is resent.
        """

    def close(self) -> None: ...

    def join(self, seconds: float) -> None:
        """Wait for its thread to end, after `close`."""

    def leave_to_parent(self) -> None:
        """Let go of the connection in the child of a fork, without taking a lock."""


def new_source() -> str:
    return f"{socket.gethostname()[:100]}/{secrets.token_hex(6)}"


class Reporter:
    """`take` gives the next message, with at most LARGEST_BATCH events; it may have none.

    It is not called while the broker is away, so events wait with their owner, within its bound.
    A `replica` is the name of a sender that has a line of its own. `on_settings` is given the
    queue's settings from each receipt.
    """

    def __init__(
        self,
        queue: str,
        broker: Broker,
        take: Callable[[], Message],
        obey: Callable[[bytes], None],
        replica: str | None = None,
        on_settings: Callable[[dict[str, Any]], None] = lambda _: None,
    ) -> None:
        if problem := limits.queue_name_problem(queue, broker.is_nats):
            raise ValueError(f"the queue name {quoted(queue)} {problem}")
        self._broker, self._take = broker, take
        self._signature = {"replica": replica} if replica else {}
        last: Message = {"source": replica, "last": True, "time": [], "event": []}
        self._farewell = to_json(last | self._signature) if replica else None
        self._limit, self._topic = PacketLimit(broker.max_packet_size), topic(queue, EVENTS)
        self._unsent: deque[bytes] = deque()  # the parts of one message
        self._identity, self._sent = secrets.token_hex(8), 0
        self._strikes = 0  # against the first of them
        self._pace = Pace(INTERVAL)
        self._complained = self._told_unheard = False
        self.receipts, self._close_by = Receipts(on_settings), math.inf
        self._connection: Connection
        if broker.is_nats:
            with needs_extra("nats"):
                from .nats_connection import NatsConnection
            self._connection = NatsConnection(queue, broker, obey, self._tell, self.receipts)
        else:
            self._connection = MqttConnection(
                queue, broker, obey, self._tell, self.receipts, self._farewell
            )
        self._thread = threading.Thread(target=self._run, name="queuetune", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def is_unheard(self) -> bool:
        """Whether the broker cannot be reached, or no service answers there."""
        return self.receipts.are_overdue if self.connected else self._complained

    def hurry(self) -> None:
        """Send the next batch without waiting for its turn."""
        self._pace.hurry()

    def _tell_if_unheard(self) -> None:
        is_unheard = self.receipts.are_overdue
        if is_unheard and not self._told_unheard and self.connected:
            log.warning(_UNHEARD, self._broker, self._topic, self._broker.username or "anonymous")
            self._told_unheard = True
        elif self._told_unheard and not is_unheard:
            log.info("%s: a service hears %s again", self._broker, self._topic)
            self._told_unheard = False

    def _await_connection(self) -> None:
        """A process may be closed before it has connected, as a short-lived child is."""
        while not (self.connected or self._complained) and time.monotonic() < self._close_by:
            time.sleep(INTERVAL / 10)

    def _tell(self, problem: object | None) -> None:
        if problem is not None and not self._complained:
            log.warning("%s: %s; retrying", self._broker, problem)
        self._complained = problem is not None

    def _run(self) -> None:
        last_sent, stopping, failing = -HEARTBEAT, False, False
        while not stopping:
            stopping = self._pace.wait()
            if self in _OF_PARENT:  # Under gevent, a thread lives on in the child of a fork.
                return
            if stopping:
                self._await_connection()
            self._tell_if_unheard()
            try:
                while self.connected and self._flush():
                    message = self._take()
                    due = message["time"] or message.get("last")
                    if due or time.monotonic() - last_sent > HEARTBEAT:
                        message |= {"receipt": True} if self.receipts.asks() else {}
                        self._unsent.append(to_json(message | self._signature, fallback=str))
                        last_sent = time.monotonic()
                    if len(message["time"]) < LARGEST_BATCH:
                        self._flush()
                        break
                if stopping and self._farewell and self.connected:
                    self._connection.send(self._farewell, None)
                failing = False
            except Exception as error:
                if not (failing or stopping):
                    log.warning("cannot report the events, will retry: %s", error)
                failing = True

    def _flush(self) -> bool:
        """Returns whether all is sent."""
        while self._unsent and self.connected:
            payload, room = self._unsent[0], self._limit.room(self._topic)
            if len(payload) > room:
                self._unsent.popleft()
                self._unsent.extendleft(reversed(split_events(payload, room)))
                continue
            try:
                self._connection.send(payload, f"{self._identity}:{self._sent}")
                self._limit.note_delivery(self._topic, payload)
                self._unsent.popleft()
                self._sent, self._strikes = self._sent + 1, 0
            except Undelivered as error:
                self._strikes += error.strikes
                if self._strikes >= MAX_STRIKES:
                    self._give_up(payload)
        return not self._unsent

    def _give_up(self, payload: bytes) -> None:
        self._sent, self._strikes = self._sent + 1, 0
        if self._limit.blame_size(self._topic, payload):
            advice = f"splitting batches to {self._limit.largest} bytes; see max_packet_size"
        else:
            advice = "skipping it. May we publish to the queue's events?"
            self._unsent.popleft()
        log.warning(
            "%s does not take a message of %d bytes: %s", self._broker, len(payload), advice
        )

    def leave_to_parent(self) -> None:
        _OF_PARENT.append(self)  # Were it collected, it might shut down what the parent still uses.
        self._connection.leave_to_parent()

    def close(self, seconds: float = 2.0) -> None:
        """Sends what is left, if the broker takes it in time."""
        self._close_by = time.monotonic() + seconds
        self._pace.stop()
        self._thread.join(seconds)
        self._connection.close()

    def join(self, seconds: float = 2.0) -> None:
        """Wait for the last of its threads to end, after `close`."""
        self._connection.join(seconds)


_OF_PARENT: list[Reporter] = []
