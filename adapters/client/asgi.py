"""ASGI middleware: a queue before the application, and 503 for the requests that it refuses."""

from collections.abc import Awaitable, Callable, Collection, Mapping, MutableMapping
from contextlib import AsyncExitStack
from typing import Any

from .gate import DEFAULT_CLASS, Gate, Refused
from .work_queue import WorkQueue

Scope = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]

_BODY = b"The server is busy. Please try again.\n"


class AdmissionMiddleware:
    """Lets `workers` requests into the application at once.

    `routes` maps path prefixes to classes; the longest wins, and None lets a request pass freely.
    Other requests take their class from `header`, if its value is one of `classes`.
    """

    def __init__(
        self,
        app: Callable[[Scope, Receive, Send], Awaitable[None]],
        gate: Gate,
        *,
        workers: int = 1,
        routes: Mapping[str, str | None] | None = None,
        header: str | None = None,
        classes: Collection[str] = (),
        retry_after: int = 1,
    ) -> None:
        if header and not classes:
            raise ValueError("list the header's classes, or any client could make up new ones")
        self._app, self._queue = app, WorkQueue(gate, workers)
        prefixes = [(prefix.rstrip("/") + "/", name) for prefix, name in (routes or {}).items()]
        self._routes = sorted(prefixes, key=lambda route: -len(route[0]))
        self._header = header and header.lower().encode()
        self._classes = {name.encode(): name for name in classes}
        self._headers = [
            (b"retry-after", b"%d" % retry_after),
            (b"content-type", b"text/plain"),
            (b"content-length", b"%d" % len(_BODY)),
        ]

    def _class_of(self, scope: Scope) -> str | None:
        if scope["type"] != "http":
            return None
        for prefix, name in self._routes:
            if f"{scope['path']}/".startswith(prefix):
                return name
        values = (value for key, value in scope["headers"] if key == self._header)
        return self._classes.get(next(values, b""), DEFAULT_CLASS)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with AsyncExitStack() as stack:
            try:
                if (class_ := self._class_of(scope)) is not None:
                    await stack.enter_async_context(self._queue.turn(class_))
            except Refused:
                start = {"type": "http.response.start", "status": 503, "headers": self._headers[:]}
                await send(start)
                await send({"type": "http.response.body", "body": _BODY})
                return
            await self._app(scope, receive, send)
