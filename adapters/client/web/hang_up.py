"""Notices a client that hangs up while its request waits, or is in the application.

ASGI tells of that only through `receive`, behind the request's body. So we read ahead, and later
give the application all that we have read.
"""

import asyncio
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

AsgiEvent = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[AsgiEvent]]

MAX_BUFFERED_BYTES = 2**18  # Beyond that an upload waits in the server, and a hang-up goes unseen.
OVERHEAD = 256  # bytes for each message, so that empty ones are bounded too


class HttpClient:
    """A client that `expects_continue` would take our reading for leave to send its body.

    `on_body` is called when the application gets the end of the body.
    """

    has_gone = is_watched = _app_has_read = False
    _body: AsgiEvent | None = None  # if it was read before the application was called
    # The last may be unfinished. It is never cancelled while its message could be wanted.
    _reads: tuple[asyncio.Future[AsgiEvent], ...] = ()
    _held = _own_reads = 0  # bytes in those; and the application's reads under way
    _gone: asyncio.Future[None] | None = None

    def __init__(
        self, receive: Receive, expects_continue: bool, on_body: Callable[[], None]
    ) -> None:
        self._receive, self._expects_continue, self._on_body = receive, expects_continue, on_body

    async def read_body(self) -> bool:
        """Read all of it now. Returns whether the client is still there."""
        parts = []
        while (event := await self._receive())["type"] == "http.request":
            parts.append(event.get("body", b""))
            if not event.get("more_body"):
                self._body = {**event, "body": b"".join(parts)}
                return True
        return False

    async def stays_until(self, turn: asyncio.Future[Any]) -> bool:
        """False if the client has gone before that is done."""
        self._gone = asyncio.get_running_loop().create_future()
        self.watch()
        await asyncio.wait([self._gone, turn], return_when=asyncio.FIRST_COMPLETED)
        return not self.has_gone

    def watch(self) -> None:
        self.is_watched = True
        self._read_ahead()

    def _read_ahead(self) -> None:
        is_reading = self._own_reads or (self._reads and not self._reads[-1].done())
        if not self.is_watched or is_reading or self.has_gone or self._held >= MAX_BUFFERED_BYTES:
            return
        if self._app_has_read or not self._expects_continue:
            self._reads += (read := asyncio.ensure_future(self._noted_read()),)
            read.add_done_callback(self._after_read)

    def _after_read(self, read: asyncio.Future[AsgiEvent]) -> None:
        if read.cancelled() or read.exception():
            self.is_watched = False
        else:
            self._held += _size(read.result())
            self._read_ahead()

    async def _noted_read(self) -> AsgiEvent:
        event = await self._receive()
        if event["type"] == "http.disconnect" and not self.has_gone:
            self.has_gone = True
            if self._gone:
                self._gone.set_result(None)
        return event

    async def receive(self) -> AsgiEvent:
        """The ASGI `receive` that the application is given."""
        self._app_has_read = True
        event, self._body = self._body or await self._next_event(), None
        if event["type"] == "http.request" and not event.get("more_body"):
            self._on_body()
        return event

    async def _next_event(self) -> AsgiEvent:
        self._own_reads += 1
        try:
            if self._reads and not self._reads[0].done():
                # The application may cancel this call, as Starlette does when it polls.
                await asyncio.wait([self._reads[0]])
            if not self._reads:
                return await self._noted_read()
            read, self._reads = self._reads[0], self._reads[1:]
            event = read.result()
            self._held -= _size(event)
            return event
        finally:
            self._own_reads -= 1
            self._read_ahead()

    def close(self) -> None:
        """The application has returned."""
        self.is_watched = False
        for read in self._reads:
            read.cancel()


def _size(event: AsgiEvent) -> int:
    return len(event.get("body", b"")) + OVERHEAD
