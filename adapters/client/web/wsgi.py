"""WSGI middleware: 503 for the requests that have met too long a line in front of the workers."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from types import EllipsisType
from typing import Any

from ..admission.backlog import Backlog, Ticket
from ..admission.tenants import Tenant
from ..admission.toll import Hint, key_of
from ..gate import Gate
from .failures import REJECTED, is_failing_error, is_failing_status
from .labels import UNMATCHED, Labels
from .request_classes import BUSY, RequestClasses, busy_headers
from .templates import Templates, wsgi_templates
from .waits import RequestWaits

Environ = dict[str, Any]
WsgiApp = Callable[[Environ, Callable[..., Any]], Iterable[bytes]]

MIN_HANG_UP_WAIT = 1.0  # seconds. A client that closes its side sooner may still want the answer.


class WsgiAdmission:
    """Decides on requests by their environ. The keywords are those of WsgiAdmissionMiddleware."""

    def __init__(
        self,
        gate: Gate,
        templates: Templates | None,
        *,
        routes: Mapping[str, str | None] | None = None,
        header: str | None = None,
        classes: Collection[str] = (),
        retry_after: int = 1,
        hint: Callable[[Environ], Hint] | EllipsisType | None = ...,
        tenant: Callable[[Environ], Tenant] | None = None,
        trust_request_start: bool = False,
    ) -> None:
        self._classes, self._labels = RequestClasses(routes, header, classes), Labels(templates)
        self._header = header and f"HTTP_{header.upper().replace('-', '_')}"
        self._hint = hint
        self._gate, self._tenant, self._waits = gate, tenant, RequestWaits(trust_request_start)
        self._backlog = gate._backlog = gate._backlog or Backlog(gate._line)
        self.busy_headers = busy_headers(retry_after)

    def root_and_path(self, environ: Environ) -> tuple[str, str]:
        return _text(environ.get("SCRIPT_NAME", "")), _text(environ.get("PATH_INFO", ""))

    def class_of(self, environ: Environ) -> str | None:
        value = environ.get(self._header, "") if self._header else ""
        root, path = self.root_and_path(environ)
        return self._classes.of(root + path, root, value.encode("latin-1", "replace"))

    def _route_of(self, environ: Environ) -> str:
        method, host = environ.get("REQUEST_METHOD", "GET"), environ.get("HTTP_HOST", "")
        return self._labels.of(environ, method, *self.root_and_path(environ), host)

    def _hint_of(self, environ: Environ, route: str) -> Hint:
        if isinstance(self._hint, EllipsisType):
            return None if route == UNMATCHED else route
        return self._hint(environ) if self._hint else None

    def enter(self, class_: str, environ: Environ) -> Ticket | None:
        """None if the request is not to be served."""
        gate, backlog, route = self._gate, self._backlog, self._route_of(environ)
        backlog.has_one_worker = environ.get("wsgi.multithread") is False
        hint = self._hint_of(environ, route)
        tenant = self._tenant(environ) if self._tenant else None
        wait, has_hung_up = self._waits.of(environ, backlog.idle_for)
        key = None if hint is None else key_of(hint)
        ticket = backlog.enter(class_, key, tenant, wait, gate._max_wait(class_), route)
        if ticket and has_hung_up and wait > MIN_HANG_UP_WAIT:
            backlog.leave(ticket, "abandon")
            ticket = None
        if ticket is None:
            environ[REJECTED] = True
        return ticket

    def learn_route(self, ticket: Ticket, environ: Environ, status: int) -> None:
        if ticket.route == UNMATCHED:
            path = "".join(self.root_and_path(environ))
            self._labels.learn(environ.get("REQUEST_METHOD", "GET"), path, status, ())

    def leave(self, ticket: Ticket, failed: bool) -> None:
        self._backlog.leave(ticket, "departure", failed)


class WsgiAdmissionMiddleware:
    """`routes`, `header`, `classes`, `retry_after`, `hint` and `tenant` are as for ASGI.

    The last two are functions of the environ. A request's wait is read from its socket. With
    `trust_request_start` it is taken from X-Request-Start, which your proxy must then always set.
    A request counts until its response has been sent. The gate must have no other use.
    """

    def __init__(self, app: WsgiApp, gate: Gate, **options: Any) -> None:
        if any(map(inspect.iscoroutinefunction, (app, getattr(type(app), "__call__", None)))):  # noqa: B004
            raise TypeError("this is an ASGI app: use AdmissionMiddleware")
        self._app, self._admission = app, WsgiAdmission(gate, wsgi_templates(app), **options)

    def __call__(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        admission = self._admission
        if (class_ := admission.class_of(environ)) is None:
            return self._app(environ, start_response)
        if (ticket := admission.enter(class_, environ)) is None:
            start_response("503 Service Unavailable", admission.busy_headers[:])
            return [BUSY]

        has_failed = False

        def watched(status: str, *rest: Any, **keywords: Any) -> Any:
            nonlocal has_failed
            has_failed = is_failing_status(code := int(status[:3]), environ)
            admission.learn_route(ticket, environ, code)
            return start_response(status, *rest, **keywords)

        def end(error: BaseException | None = None) -> None:
            admission.leave(ticket, has_failed or (error is not None and is_failing_error(error)))

        try:
            body = self._app(environ, watched)
        except BaseException as error:
            end(error)
            raise
        # A server can send these two faster if it gets them as they are.
        if type(body) in (list, environ.get("wsgi.file_wrapper")):
            end()
            return body
        return _Body(body, end)


class _Body:
    """A response's body, which ends the job when it is used up, raises or is closed."""

    def __init__(self, body: Iterable[bytes], end: Callable[[BaseException | None], None]) -> None:
        self._body, self._ends = body, [end]

    def __iter__(self) -> Iterator[bytes]:
        try:
            for part in self._body:  # noqa: UP028 (`yield from` would close it a second time)
                yield part
        except Exception as error:
            self._end(error)
            raise
        self._end()

    def close(self) -> None:
        try:
            getattr(self._body, "close", lambda: None)()
        finally:
            self._end()

    def _end(self, error: BaseException | None = None) -> None:
        if self._ends:
            self._ends.pop()(error)


def _text(wsgi_string: str) -> str:
    """WSGI gives a path's bytes as Latin-1."""
    if wsgi_string.isascii():
        return wsgi_string
    return wsgi_string.encode("latin-1", "replace").decode(errors="replace")
