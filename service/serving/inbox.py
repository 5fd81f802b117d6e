"""Messages that wait to be handled, within a bound, and with a fair turn for each queue."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

CAPACITY = 128 * 2**20  # bytes
OVERHEAD = 200  # bytes that a message takes beside its payload
SLICE = 0.004  # seconds of handling, after which the socket gets as long
SENDING_TURNS = 5  # of the event loop, that a command needs to reach the socket


class Inbox:
    """When it is full, the queue with the most waiting loses its oldest messages."""

    def __init__(
        self,
        handle: Callable[[str, bytes], None],
        shed: Callable[[str], None],
        capacity: int = CAPACITY,
    ) -> None:
        self.bytes = 0
        self._handle, self._shed, self._capacity = handle, shed, capacity
        self._waiting: dict[str, deque[bytes]] = {}
        self._bytes_of: dict[str, int] = {}
        self._arrived = asyncio.Event()

    def put(self, queue: str, payload: bytes) -> None:
        self._waiting.setdefault(queue, deque()).append(payload)
        self._bytes_of[queue] = self._bytes_of.get(queue, 0) + len(payload) + OVERHEAD
        self.bytes += len(payload) + OVERHEAD
        self._arrived.set()
        if self.bytes > self._capacity:
            self._make_room()

    def _make_room(self) -> None:
        """A good stretch at once: that is one gap for the queue, not one between all messages."""
        for queue in sorted(self._bytes_of, key=self._bytes_of.__getitem__, reverse=True):
            while queue in self._waiting:
                if self.bytes <= 0.9 * self._capacity:
                    return
                self._take(queue)
                self._shed(queue)

    def _take(self, queue: str) -> bytes:
        """The queue's oldest message. If it has more, it goes to the back of the round."""
        messages = self._waiting.pop(queue)
        payload = messages.popleft()
        self.bytes -= len(payload) + OVERHEAD
        self._bytes_of[queue] -= len(payload) + OVERHEAD
        if messages:
            self._waiting[queue] = messages
        else:
            del self._bytes_of[queue]
        return payload

    def work(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while self._waiting and time.monotonic() < until:
            queue = next(iter(self._waiting))
            self._handle(queue, self._take(queue))

    async def run(self) -> None:
        while True:
            if not self._waiting:
                self._arrived.clear()
                await self._arrived.wait()
            self.work(SLICE)
            # The client reads one message for each turn of the event loop. Give it turns while it
            # finds some, or the backlog would pile up in the broker, which drops without telling.
            until, turns = time.monotonic() + SLICE, 0
            while self._waiting and (
                turns < SENDING_TURNS or (self._arrived.is_set() and time.monotonic() < until)
            ):
                self._arrived.clear()
                await asyncio.sleep(0)
                turns += 1
