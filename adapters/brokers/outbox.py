"""What waits to be sent to an MQTT broker. No message that it will not take holds up another.

A broker rejects a message by closing the connection. So when a connection is lost, the messages in
flight are *suspects*, and are sent again one at a time. One that fails repeatedly is made smaller
if its size may be the cause. Otherwise its topic is set aside for a while.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import structlog

from queuetune.adapters.client.transport.packets import MAX_STRIKES, PacketLimit

log = structlog.get_logger()

BACKLOG = 32 * 2**20  # bytes of passing messages that may wait; then the oldest are shed
SET_ASIDE = 60.0  # seconds

# Gives what to send in place of a payload, each within a size. That may be nothing.
Shorten = Callable[[bytes, int], list[bytes]]


class Letter(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    shorten: Shorten | None


class Outbox:
    def __init__(self, max_packet_size: int | None) -> None:
        self.limit = PacketLimit(max_packet_size)
        self.shed = self.shortened = 0
        self._retained: dict[str, Letter] = {}
        self._unsent: dict[str, Letter] = {}  # of the retained ones
        self._passing: deque[Letter] = deque()
        self._suspects: deque[Letter] = deque()
        self._backlog = self._strikes = 0
        self._aside: dict[str, float] = {}  # until when, by topic

    def add(self, letter: Letter) -> None:
        """Queue a message.

        Only a topic's latest retained message matters, and it goes before all passing ones.
        """
        if letter.retained:
            self._retained[letter.topic] = self._unsent[letter.topic] = letter
            return
        self._passing.append(letter)
        self._backlog += len(letter.payload)
        while self._backlog > BACKLOG:
            self._backlog -= len(self._passing.popleft().payload)
            self.shed += 1

    def forget(self, topic: str) -> None:
        """Do not send the topic's retained message again on a new connection."""
        self._retained.pop(topic, None)

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    def repeat_retained(self) -> None:
        self._unsent |= self._retained

    def take(self, most: int) -> list[Letter]:
        """Each that arrives is to be noted as `delivered`, and then the whole lot as `settled`."""
        for topic in [topic for topic, until in self._aside.items() if until < time.monotonic()]:
            del self._aside[topic]
            self._unsent |= {topic: self._retained[topic]} if topic in self._retained else {}
        letters: list[Letter] = []
        while self._suspects and not letters:
            letters = self._fitted(self._suspects.popleft())
        most = 1 if letters else most
        while len(letters) < most and (self._unsent or self._passing):
            if self._unsent:
                letters += self._fitted(self._unsent.pop(next(iter(self._unsent))))
            else:
                self._backlog -= len(self._passing[0].payload)
                letters += self._fitted(self._passing.popleft())
        return letters

    def _fitted(self, letter: Letter) -> list[Letter]:
        room = self.limit.room(letter.topic)
        if letter.topic in self._aside:
            payloads = []
        elif len(letter.payload) <= room:
            return [letter]
        elif not (payloads := letter.shorten(letter.payload, room) if letter.shorten else []):
            self._set_aside(letter, f"it cannot be made to fit {self.limit.largest} bytes")
        self.shortened, self.shed = self.shortened + bool(payloads), self.shed + (not payloads)
        return [letter._replace(payload=payload) for payload in payloads]

    def delivered(self, letter: Letter) -> None:
        self.limit.note_delivery(letter.topic, letter.payload)

    def settled(self, undelivered: list[Letter]) -> None:
        """Note the fate of the messages last taken. They may arrive twice, but they arrive."""
        self._strikes = self._strikes + 1 if undelivered else 0
        self._suspects.extendleft(reversed(undelivered))
        if self._strikes < MAX_STRIKES or len(undelivered) > 1:
            return
        (letter,), self._strikes = undelivered, 0
        if self.limit.blame_size(letter.topic, letter.payload):
            sizes = {"size": len(letter.payload), "largest_from_now": self.limit.largest}
            log.warning(
                "too large for the broker; see max_packet_size", topic=letter.topic, **sizes
            )
        else:
            self._set_aside(letter, "the broker hangs up on it; may we publish there?")

    def _set_aside(self, letter: Letter, why: str) -> None:
        self._aside[letter.topic] = time.monotonic() + SET_ASIDE
        log.error("cannot send a message", topic=letter.topic, size=len(letter.payload), why=why)
