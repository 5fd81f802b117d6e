"""Notices a client that hangs up while its request waits.

ASGI tells of that only through `receive`, behind the request's body. So we read ahead, and later
give the application all that we have read.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

AsgiEvent = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[AsgiEvent]]

MOST_BYTES = 2**18  # Beyond that an upload waits in the server, and a hang-up goes unseen.
OVERHEAD = 256  # bytes for each message, so that empty ones are bounded too


class ReadAhead:
    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        # The last may be unfinished. It is never cancelled while its message could be wanted.
        self._reads: deque[asyncio.Future[AsgiEvent]] = deque()

    async def stays_until(self, turn: asyncio.Future[Any]) -> bool:
        """False if the client has gone before that is done."""
        held = 0
        while held < MOST_BYTES and not turn.done():
            self._reads.append(read := asyncio.ensure_future(self._receive()))
            await asyncio.wait([read, turn], return_when=asyncio.FIRST_COMPLETED)
            if not read.done() or read.cancelled() or read.exception():
                break
            if read.result()["type"] == "http.disconnect":
                return False
            held += len(read.result().get("body", b"")) + OVERHEAD
        await asyncio.wait([turn])
        return True

    async def receive(self) -> AsgiEvent:
        if self._reads and not self._reads[0].done():
            # The application may cancel this call, as Starlette does when it polls for a hang-up.
            await asyncio.wait([self._reads[0]])
        return self._reads.popleft().result() if self._reads else await self._receive()

    def close(self) -> None:
        for read in self._reads:
            read.cancel()
