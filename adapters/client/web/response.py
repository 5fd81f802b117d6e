"""Follows an admitted ASGI request through the app, and ends its visit at the right time."""

import time
from collections.abc import Awaitable, Callable, Hashable, Iterable
from typing import NamedTuple

from ..admission.event_log import SERVED_ABANDON
from .failures import is_failing_status
from .hang_up import AsgiEvent, HttpClient
from .labels import UNMATCHED
from .shared_timer import SharedTimer
from .streams import Streams
from .visit import GateVisit

Send = Callable[[AsgiEvent], Awaitable[None]]

_START, _BODY, _FILE = "http.response.start", "http.response.body", "http.response.pathsend"


class ResponseRules(NamedTuple):
    """What all responses of one middleware have in common."""

    hold_streams: bool | None
    streams: Streams
    timer: SharedTimer
    learn_route: Callable[[AsgiEvent, int], str]  # from the scope and the status


class Response:
    """The visit ends when the response does, unless `leave` is called sooner."""

    has_failed = _has_left = False
    # One of these gives up its place in a line: when it leaves, or when the response starts.
    release: Callable[[], None] | None = None
    release_at_start: Callable[[], None] | None = None
    _parts = 0  # of the body, that were sent to a client who was still there
    _first_part_at = 0.0
    _learning: Hashable = None  # the kind of stream, while it is not known to be work
    _end_trial: Callable[[], None] | None = None

    def __init__(
        self,
        rules: ResponseRules,
        visit: GateVisit,
        scope: AsgiEvent,
        client: HttpClient,
        send: Send,
    ) -> None:
        self._rules, self._visit, self._scope = rules, visit, scope
        self._client, self._send = client, send

    async def send(self, event: AsgiEvent) -> None:
        """The ASGI `send` that the application is given."""
        if (kind := event["type"]) == _START:
            self._start(event)
        elif kind in (_BODY, _FILE):
            if not self._client.has_gone and (kind == _FILE or event.get("body")):
                self._parts += 1
                if self._learning and self._parts == 1:
                    self._first_part_at = time.monotonic()
            if not event.get("more_body"):
                self._finish()
            elif self._rules.hold_streams is None and not self._has_left:
                await self._send_part(event)
                return
        await self._send(event)

    def _start(self, event: AsgiEvent) -> None:
        rules, status, route = self._rules, event["status"], self._visit.route
        self._visit.begin_work()
        self.has_failed = is_failing_status(status, self._scope)
        if release := self.release_at_start:
            self.release_at_start = None
            release()
        if route == UNMATCHED:
            route = rules.learn_route(self._scope, status)
        if rules.hold_streams is False:
            self.leave()
        elif rules.hold_streams is None and not _has_length(event):
            kind = route, _is_event_stream(event)  # One route may give both kinds.
            if not rules.streams.is_work(kind):
                self._learning = kind
                self._end_trial = rules.streams.begin_trial(kind, self.leave)

    async def _send_part(self, event: AsgiEvent) -> None:
        """If the client takes long to make room for it, the rest is not the app's work."""
        self._rules.timer.call_later(self.leave)
        try:
            await self._send(event)
        finally:
            self._rules.timer.cancel(self.leave)

    def _finish(self) -> None:
        if self._learning and not self._client.has_gone:
            seconds = time.monotonic() - self._first_part_at if self._parts > 1 else 0.0
            self._rules.streams.note_finished(self._learning, max(self._parts - 1, 0), seconds)
        self.leave()

    def leave(self) -> None:
        """Report the request's end. To close a stream that has begun is no timeout."""
        if self._has_left:
            return
        self._has_left, client = True, self._client
        self._rules.timer.cancel(client.watch)
        client.is_watched = False
        is_timeout = client.has_gone and not self._parts
        self._visit.leave(SERVED_ABANDON if is_timeout else "departure", self.has_failed)
        release_at_start, self.release_at_start = self.release_at_start, None
        for call in (self._end_trial, self.release, release_at_start):
            if call:
                call()


def _headers_of(start: AsgiEvent) -> Iterable[tuple[bytes, bytes]]:
    headers = start.get("headers")  # Any other iterable might be used up by a look.
    return headers if isinstance(headers, (list, tuple)) else ()


def _has_length(start: AsgiEvent) -> bool:
    return b"content-length" in dict(_headers_of(start))


def _is_event_stream(start: AsgiEvent) -> bool:
    return any(value.startswith(b"text/event-stream") for _, value in _headers_of(start))
