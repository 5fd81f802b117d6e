"""Messages that wait to be handled, within a bound, and with a fair share for each queue."""

import asyncio
import heapq
import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

MAX_WAITING_BYTES = 128 * 2**20  # bytes
OVERHEAD = 200  # bytes that a message takes beside its payload
SLICE = 0.004  # seconds of handling, after which the socket gets as long
SENDING_TURNS = 5  # of the event loop, that a command needs to reach the socket
# Seconds between two rounds of small messages. Each costs far less among others than alone.
LINGER, SMALL = 0.02, 4000


@dataclass
class _Waiting:
    messages: deque[bytes] = field(default_factory=deque)
    size: int = 0


class Inbox:
    """The next turn is that of the queue whose messages have taken the least time.

    When it is full, the queue with the most waiting loses its oldest messages.
    """

    def __init__(
        self,
        handle: Callable[[str, bytes], None],
        shed: Callable[[str], None],
        capacity: int = MAX_WAITING_BYTES,
    ) -> None:
        self.bytes = 0
        self._handle, self._shed, self._capacity = handle, shed, capacity
        self._waiting: dict[str, _Waiting] = {}
        self._turns: list[tuple[float, int, str]] = []  # a heap, by the seconds that each has had
        self._had, self._order = 0.0, itertools.count()  # the seconds of the last in turn
        self._arrived, self._urgent = asyncio.Event(), False

    def put(self, queue: str, payload: bytes) -> None:
        if queue not in self._waiting:
            self._waiting[queue] = _Waiting()
            heapq.heappush(self._turns, (self._had, next(self._order), queue))
        self._waiting[queue].messages.append(payload)
        self._waiting[queue].size += len(payload) + OVERHEAD
        self.bytes += len(payload) + OVERHEAD
        self._urgent |= len(payload) > SMALL
        self._arrived.set()
        if self.bytes > self._capacity:
            self._make_room()

    def _make_room(self) -> None:
        """A good stretch at once: that is one gap for the queue, not one between all messages."""
        for queue, waiting in sorted(self._waiting.items(), key=lambda each: -each[1].size):
            while waiting.messages:
                if self.bytes <= 0.9 * self._capacity:
                    return
                self._take(waiting)
                self._shed(queue)

    def _take(self, waiting: _Waiting) -> bytes:
        payload = waiting.messages.popleft()
        self.bytes -= len(payload) + OVERHEAD
        waiting.size -= len(payload) + OVERHEAD
        return payload

    def work(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while self._turns and (began := time.monotonic()) < until:
            self._had, _, queue = heapq.heappop(self._turns)
            if (waiting := self._waiting[queue]).messages:
                self._handle(queue, self._take(waiting))
            if waiting.messages:
                turn = self._had + time.monotonic() - began, next(self._order), queue
                heapq.heappush(self._turns, turn)
            else:
                del self._waiting[queue]

    async def run(self) -> None:
        worked_at = -LINGER
        while True:
            if not self._waiting:
                self._arrived.clear()
                self._urgent = False
                await self._arrived.wait()
                if not self._urgent:
                    await asyncio.sleep(worked_at + LINGER - time.monotonic())
            self.work(SLICE)
            worked_at = time.monotonic()
            # The client reads one message for each turn of the event loop. Give it turns while it
            # finds some, or the backlog would pile up in the broker, which drops without telling.
            until, turns = worked_at + SLICE, 0
            while self._waiting and (
                turns < SENDING_TURNS or (self._arrived.is_set() and time.monotonic() < until)
            ):
                self._arrived.clear()
                await asyncio.sleep(0)
                turns += 1
