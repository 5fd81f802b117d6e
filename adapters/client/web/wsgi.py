"""WSGI middleware: 503 for the requests that have met too long a line in front of the workers."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from types import EllipsisType
from typing import Any

from ..admission.backlog import Backlog, Ticket
from ..admission.tenants import Tenant
from ..admission.toll import Hint, key_of
from ..gate import Gate
from .request_classes import BUSY, RequestClasses, busy_headers
from .routes import NO_ROUTE, Routes
from .waits import Waits

Environ = dict[str, Any]
WsgiApp = Callable[[Environ, Callable[..., Any]], Iterable[bytes]]

MIN_HANG_UP_WAIT = 1.0  # seconds. A client that closes its side sooner may still want the answer.


class WsgiAdmission:
    """Decides on requests by their environ. The arguments are those of WsgiAdmissionMiddleware."""

    def __init__(
        self,
        gate: Gate,
        *,
        routes: Mapping[str, str | None] | None = None,
        header: str | None = None,
        classes: Collection[str] = (),
        retry_after: int = 1,
        hint: Callable[[Environ], Hint] | EllipsisType | None = ...,
        tenant: Callable[[Environ], Tenant] | None = None,
        trust_request_start: bool = False,
    ) -> None:
        self._classes, self._labels = RequestClasses(routes, header, classes), Routes()
        self._header = header and f"HTTP_{header.upper().replace('-', '_')}"
        self._hint = self._route_of if isinstance(hint, EllipsisType) else hint
        self._gate, self._tenant, self._waits = gate, tenant, Waits(trust_request_start)
        self._backlog = gate._backlog = gate._backlog or Backlog(gate._line)
        self.busy_headers = busy_headers(retry_after)

    def class_of(self, environ: Environ) -> str | None:
        value = environ.get(self._header, "") if self._header else ""
        root = _text(environ.get("SCRIPT_NAME", ""))
        return self._classes.of(_path(environ), root, value.encode("latin-1", "replace"))

    def _route_of(self, environ: Environ) -> Hint:
        return self._labels.label(environ.get("REQUEST_METHOD", "GET"), _path(environ))

    def enter(self, class_: str, environ: Environ) -> Ticket | None:
        """None if the request is not to be served."""
        gate, backlog = self._gate, self._backlog
        backlog.has_one_worker = environ.get("wsgi.multithread") is False
        hint = self._hint(environ) if self._hint else None
        tenant = self._tenant(environ) if self._tenant else None
        wait, has_hung_up = self._waits.of(environ, backlog.idle_for)
        key = None if hint is None else key_of(hint)
        ticket = backlog.enter(class_, key, tenant, wait, gate._max_wait(class_))
        if ticket and has_hung_up and wait > MIN_HANG_UP_WAIT:
            backlog.leave(ticket, "abandon")
            return None
        return ticket

    def learn_route(
        self, environ: Environ, status: int, parameters: Collection[object] = ()
    ) -> None:
        if status not in NO_ROUTE and self._route_of(environ) is None:
            self._labels.learn(environ.get("REQUEST_METHOD", "GET"), _path(environ), parameters)

    def leave(self, ticket: Ticket) -> None:
        self._backlog.leave(ticket, "departure")


class WsgiAdmissionMiddleware:
    """`routes`, `header`, `classes`, `retry_after`, `hint` and `tenant` are as for ASGI.

    The last two are functions of the environ. A request's wait is read from its socket. With
    `trust_request_start` it is taken from X-Request-Start, which your proxy must then always set.
    A request counts until its response has been sent. The gate must have no other use.
    """

    def __init__(self, app: WsgiApp, gate: Gate, **options: Any) -> None:
        if any(map(inspect.iscoroutinefunction, (app, getattr(type(app), "__call__", None)))):  # noqa: B004
            raise TypeError("this is an ASGI app: use AdmissionMiddleware")
        self._app, self._admission = app, WsgiAdmission(gate, **options)

    def __call__(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        admission = self._admission
        if (class_ := admission.class_of(environ)) is None:
            return self._app(environ, start_response)
        if (ticket := admission.enter(class_, environ)) is None:
            start_response("503 Service Unavailable", admission.busy_headers[:])
            return [BUSY]

        def watched(status: str, *rest: Any, **keywords: Any) -> Any:
            admission.learn_route(environ, int(status[:3]))
            return start_response(status, *rest, **keywords)

        try:
            body = self._app(environ, watched)
        except BaseException:
            admission.leave(ticket)
            raise
        # A server can send these two faster if it gets them as they are.
        if type(body) in (list, environ.get("wsgi.file_wrapper")):
            admission.leave(ticket)
            return body
        return _Body(body, lambda: admission.leave(ticket))


class _Body:
    """A response's body, which ends the job when it is used up or closed."""

    def __init__(self, body: Iterable[bytes], end: Callable[[], None]) -> None:
        self._body, self._ends = body, [end]

    def __iter__(self) -> Iterator[bytes]:
        for part in self._body:  # noqa: UP028 (`yield from` would close it a second time)
            yield part
        self._end()

    def close(self) -> None:
        try:
            getattr(self._body, "close", lambda: None)()
        finally:
            self._end()

    def _end(self) -> None:
        if self._ends:
            self._ends.pop()()


def _text(wsgi_string: str) -> str:
    """WSGI gives a path's bytes as Latin-1."""
    if wsgi_string.isascii():
        return wsgi_string
    return wsgi_string.encode("latin-1", "replace").decode(errors="replace")


def _path(environ: Environ) -> str:
    return _text(environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", ""))
