"""ASGI middleware: 503 for the requests that the gate rejects, and a line for the others."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Collection, Mapping, MutableMapping
from types import EllipsisType
from typing import Any

from ..admission.job import Job
from ..admission.tenants import Tenant
from ..admission.toll import Hint
from ..errors import Refused
from ..gate import Gate
from ..work_queue import new_workers
from .failures import REJECTED, is_failing_error, is_failing_status
from .hang_up import AsgiEvent, HttpClient, Receive
from .labels import UNMATCHED, Labels
from .request_classes import BUSY, RequestClasses, busy_headers
from .response import Response, Send
from .streams import Streams
from .templates import asgi_templates

Scope = MutableMapping[str, Any]

_WSGI = "AdmissionMiddleware needs an ASGI app, and this is a WSGI one: use WsgiAdmissionMiddleware"


class AdmissionMiddleware:
    """With `workers`, so many requests are in the application at once, and the others wait in line.

    Left out, there is no line: the threshold is the limit of requests in the application.

    `routes` maps path prefixes to classes; the longest wins, and None lets a request pass freely.
    Other requests take their class from `header`, if its value is one of `classes`. A request's
    hint is its route, unless `hint` is a function of the scope, or None. `tenant` is a function of
    the scope that gives a key, so that the heavy users are rejected first.

    With `hold_streams` true, a request counts until its response ends, and with false until that
    starts. Left out, it is false if there is a line. With no line, a response counts until it ends
    unless its route's streams only keep a connection open.
    """

    def __init__(
        self,
        app: Callable[[Scope, Receive, Send], Awaitable[None]],
        gate: Gate,
        *,
        workers: int | None = None,
        routes: Mapping[str, str | None] | None = None,
        header: str | None = None,
        classes: Collection[str] = (),
        retry_after: int = 1,
        hold_streams: bool | None = None,
        hint: Callable[[Scope], Hint] | EllipsisType | None = ...,
        tenant: Callable[[Scope], Tenant] | None = None,
    ) -> None:
        self._classes, self._tenant = RequestClasses(routes, header, classes), tenant
        if _is_wsgi(app):
            raise TypeError(_WSGI)
        self._app, self._gate, self._streams = app, gate, Streams()
        self._hold_streams = hold_streams if workers is None else bool(hold_streams)
        self._workers = None if workers is None else new_workers(gate, workers)
        self._hint = hint
        self._labels: Labels | None = None  # until the first request, when the app is complete
        self._header = header and header.lower().encode()
        self._headers = [(key.encode(), text.encode()) for key, text in busy_headers(retry_after)]

    def _class_of(self, scope: Scope) -> str | None:
        if scope["type"] != "http":
            return None
        value = b""
        if self._header:
            value = next((value for key, value in scope["headers"] if key == self._header), b"")
        return self._classes.of(scope["path"], scope.get("root_path", ""), value)

    def _new_labels(self, scope: Scope) -> Labels:
        """Starlette names its app in the scope, which helps where other middleware hides it."""
        outer = None if "router" in scope else scope.get("app")
        self._labels = Labels(asgi_templates(self._app) or asgi_templates(outer))
        return self._labels

    def _hint_of(self, scope: Scope, route: str) -> Hint:
        if isinstance(self._hint, EllipsisType):
            return None if route == UNMATCHED else route
        return self._hint(scope) if self._hint else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (class_ := self._class_of(scope)) is None:
            return await self._app(scope, receive, send)
        labels = self._labels or self._new_labels(scope)
        route = labels.of(scope, scope.get("method", "GET"), *_root_and_path(scope), _host(scope))
        tenant = self._tenant(scope) if self._tenant else None
        job = self._gate.job(class_, hint=self._hint_of(scope, route), tenant=tenant, route=route)
        try:
            job.__enter__()
        except Refused:
            scope[REJECTED] = True
            await send({"type": "http.response.start", "status": 503, "headers": self._headers[:]})
            return await send({"type": "http.response.body", "body": BUSY})

        client = HttpClient(receive, lambda: _expects_continue(scope))
        try:
            if self._workers is None or await _gets_worker(self._workers, client):
                await self._serve(job, labels, route, scope, client, send)
        finally:
            job.leave("abandon")
            client.close()

    async def _serve(
        self, job: Job, labels: Labels, route: str, scope: Scope, client: HttpClient, send: Send
    ) -> None:
        """The job has a worker. What the application does after its answer holds none."""
        response = Response(job, client, send, self._workers.release if self._workers else None)
        method, path = scope.get("method", "GET"), "".join(_root_and_path(scope))

        async def watched(event: AsgiEvent) -> None:
            if event["type"] == "http.response.start":
                status, label = event["status"], route
                response.has_failed = is_failing_status(status, scope)
                if label == UNMATCHED:
                    label = labels.learn(
                        method, path, status, scope.get("path_params", {}).values()
                    )
                if self._hold_streams is None:
                    response.release_unless_work(self._streams, (label, _is_event_stream(event)))
                elif not self._hold_streams:
                    response.leave()
            await response.send(event)

        client.watch_soon()
        try:
            await self._app(scope, client.receive, watched)
        except BaseException as error:
            response.has_failed |= is_failing_error(error)
            raise
        finally:
            response.leave()


def _root_and_path(scope: Scope) -> tuple[str, str]:
    """Some servers begin the path with the app's root, and some do not."""
    root, path = scope.get("root_path", ""), scope["path"]
    return (root, path[len(root) :]) if root and path.startswith(f"{root}/") else ("", path)


def _host(scope: Scope) -> bytes:
    for key, value in scope["headers"]:
        if key == b"host":
            return bytes(value)
    return b""


def _expects_continue(scope: Scope) -> bool:
    return any(key == b"expect" for key, _ in scope["headers"])


def _is_event_stream(start: AsgiEvent) -> bool:
    """One route may give both those and plain answers."""
    headers = start.get("headers")  # Any other iterable might be used up by a look.
    values = (value for _, value in headers) if isinstance(headers, list | tuple) else ()
    return any(value.startswith(b"text/event-stream") for value in values)


async def _gets_worker(workers: asyncio.Semaphore, client: HttpClient) -> bool:
    if not workers.locked():
        return await workers.acquire()
    turn, served = asyncio.ensure_future(workers.acquire()), False
    try:
        served = await client.stays_until(turn)
        return served
    finally:
        if not (served or turn.cancel() or turn.cancelled()):
            workers.release()


def _is_wsgi(app: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(app, follow_wrapped=False)
    except (TypeError, ValueError):
        return False
    kinds = [each.kind for each in signature.parameters.values()]
    return len(kinds) == 2 and all(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)
