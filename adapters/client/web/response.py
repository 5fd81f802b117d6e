"""Follows an admitted request through the application, and lets its job leave at the right time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable

from ..admission.event_log import SERVED_ABANDON
from .hang_up import AsgiEvent, HttpClient
from .streams import MAX_SEND_SECONDS, Streams
from .visit import Visit

Send = Callable[[AsgiEvent], Awaitable[None]]

_BODY, _FILE = "http.response.body", "http.response.pathsend"


class Response:
    """The job leaves when the response ends, unless `leave` is called sooner.

    `release` gives up its place in a line.
    """

    def __init__(
        self, visit: Visit, client: HttpClient, send: Send, release: Callable[[], None] | None
    ) -> None:
        self._visit, self._client, self._send, self._release = visit, client, send, release
        self.has_failed = self._has_left = self._frees_slow_readers = False
        self._parts = 0  # of the body, that were sent to a client who was still there
        self._first_part_at = 0.0
        self._learning: tuple[Streams, Hashable] | None = None
        self._end_trial: Callable[[], None] | None = None

    def release_unless_work(self, streams: Streams, route: Hashable) -> None:
        self._frees_slow_readers = True
        if not streams.is_work(route):
            self._learning = streams, route
            self._end_trial = streams.begin_trial(route, self.leave)

    async def send(self, event: AsgiEvent) -> None:
        kind = event["type"]
        if kind in (_BODY, _FILE):
            if not self._client.has_gone and (kind == _FILE or event.get("body")):
                self._parts += 1
                self._first_part_at = self._first_part_at or time.monotonic()
            if not event.get("more_body"):
                self._finish()
            elif self._frees_slow_readers and not self._has_left:
                await self._send_part(event)
                return
        await self._send(event)

    async def _send_part(self, event: AsgiEvent) -> None:
        loop = asyncio._get_running_loop()  # None under trio
        timer = loop and loop.call_later(MAX_SEND_SECONDS, self.leave)
        try:
            await self._send(event)
        finally:
            if timer:
                timer.cancel()

    def _finish(self) -> None:
        if self._learning and not self._client.has_gone:
            streams, route = self._learning
            seconds = time.monotonic() - self._first_part_at if self._parts > 1 else 0.0
            streams.note_finished(route, max(self._parts - 1, 0), seconds)
        self.leave()

    def leave(self) -> None:
        """Report the request's end. To close a stream that has begun is no timeout."""
        if self._has_left:
            return
        self._has_left = True
        self._client.stop_watching()
        is_timeout = self._client.has_gone and not self._parts
        self._visit.leave(SERVED_ABANDON if is_timeout else "departure", self.has_failed)
        if self._end_trial:
            self._end_trial()
        self.leave_line()

    def leave_line(self) -> None:
        if release := self._release:
            self._release = None
            release()
