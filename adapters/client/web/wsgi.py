"""WSGI middleware: 503 for the requests that have met too long a line in front of the workers."""

import inspect
import math
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from types import EllipsisType
from typing import Any

from ..admission import last_workers
from ..admission.seats import Seats
from ..admission.tenants import Tenant
from ..admission.toll import Hint
from ..gate import Gate
from .failures import REJECTED, is_failing_error, is_failing_status
from .labels import UNMATCHED, Labels
from .listeners import app_of
from .own_gate import gate_for
from .request_classes import BUSY, RequestClasses, busy_headers
from .templates import Templates, wsgi_templates
from .uploads import WatchedInput, body_length, is_upload
from .visit import GateVisit, Visits
from .waits import RequestWaits, Waited
from .wsgi_server import server_of

Environ = dict[str, Any]
WsgiApp = Callable[[Environ, Callable[..., Any]], Iterable[bytes]]

MIN_HANG_UP_WAIT = 1.0  # seconds. A client that closes its side sooner may still want the answer.
# A client that takes so many seconds to make room for a part is what holds its response up.
MAX_SEND_SECONDS = 0.05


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
        self._gate, self._trusts_header = gate, trust_request_start
        self._visits = Visits(hint, tenant)
        self._control, self._backlog = gate._control, gate._control.open_backlog()
        self._pid = 0  # of the process whose server we have looked at
        self.busy_headers = busy_headers(retry_after)

    def _meet_server(self, environ: Environ) -> None:
        server, backlog = server_of(environ), self._backlog
        self._waits = RequestWaits(server, self._trusts_header)
        self._pool = None
        if threads := server.threads:
            self._pool = last_workers.Pool(
                threads if threads > 1 else server.processes, threads == 1
            )
        self._control.notice_fork()
        backlog.places, backlog.one_line = threads, threads == 1
        backlog.seats = backlog.seats or (Seats() if threads else None)
        if server.processes > 1 and server.listeners:
            self._control.join(app_of(server.listeners))
        self._pid = os.getpid()

    def root_and_path(self, environ: Environ) -> tuple[str, str]:
        return _text(environ.get("SCRIPT_NAME", "")), _text(environ.get("PATH_INFO", ""))

    def class_of(self, environ: Environ) -> str | None:
        value = environ.get(self._header, "") if self._header else ""
        return self._classes.of(*self.root_and_path(environ), value.encode("latin-1", "replace"))

    def _route_of(self, environ: Environ) -> str:
        method, host = environ.get("REQUEST_METHOD", "GET"), environ.get("HTTP_HOST", "")
        return self._labels.of(environ, method, *self.root_and_path(environ), host)

    def pass_freely(self, environ: Environ) -> None:
        """A request that has no class takes its turn in the line too, and needs a worker."""
        self._waited(environ, "")

    def _waited(self, environ: Environ, route: str) -> Waited:
        if self._pid != os.getpid():
            self._meet_server(environ)
        self._control.wake()
        self._backlog.times.note_request(route, self._backlog.clock())
        return self._waits.of(environ, self._backlog.idle_for)

    def enter(self, class_: str, environ: Environ, body: Any) -> tuple[GateVisit | None, Any]:
        """The visit, unless it is not to be served; and what the app is to read its `body` from."""
        route, backlog = self._route_of(environ), self._backlog
        wait, has_hung_up = self._waited(environ, route)
        visit = self._visits.of(class_, route, environ)
        is_chunked = "HTTP_TRANSFER_ENCODING" in environ
        length = 0 if body is None else body_length(environ.get("CONTENT_LENGTH"), is_chunked)
        if length:
            body = WatchedInput(body, length, visit.begin_work)
        max_wait, pool, ruling = self._control.max_wait(class_), self._pool, ""
        if pool and pool.size > 1 and max_wait < math.inf:
            began = backlog.clock()
            if last_workers.is_turned_away(backlog, pool, class_, route, max_wait):
                ruling = last_workers.WHY
            wait += wait and backlog.clock() - began
        if visit.enter(backlog, wait, max_wait, is_upload(length), ruling):
            if not (has_hung_up and wait > MIN_HANG_UP_WAIT):
                return visit, body
            visit.leave("abandon")
        environ[REJECTED] = True
        return None, body

    def learn_route(self, visit: GateVisit, environ: Environ, status: int) -> None:
        if visit.route == UNMATCHED:
            path = "".join(self.root_and_path(environ))
            self._labels.learn(environ.get("REQUEST_METHOD", "GET"), path, status, ())


OPTIONS = inspect.signature(WsgiAdmission).parameters.keys() - {"gate", "templates"}


class WsgiAdmissionMiddleware:
    """Without a `gate` it makes its own, from keys such as drop_cost="1s".

    `routes`, `header`, `classes`, `retry_after`, `hint` and `tenant` are as for ASGI, and the last
    two are functions of the environ. A request's wait is read from the server's sockets. With
    `trust_request_start` it is taken from X-Request-Start, which your proxy must then always set.
    """

    def __init__(self, app: WsgiApp, gate: Gate | None = None, **keys: Any) -> None:
        if any(map(inspect.iscoroutinefunction, (app, getattr(type(app), "__call__", None)))):  # noqa: B004
            raise TypeError("this is an ASGI app: use AdmissionMiddleware")
        options = {key: keys.pop(key) for key in OPTIONS & keys.keys()}
        self.gate, self._app = gate_for(gate, keys), app
        self._admission = WsgiAdmission(self.gate, wsgi_templates(app), **options)

    def __call__(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        admission = self._admission
        if (class_ := admission.class_of(environ)) is None:
            admission.pass_freely(environ)
            return self._app(environ, start_response)
        visit, environ["wsgi.input"] = admission.enter(class_, environ, environ.get("wsgi.input"))
        if visit is None:
            start_response("503 Service Unavailable", admission.busy_headers[:])
            return [BUSY]

        answer = Answer(visit)

        def watched(status: str, headers: Any, *rest: Any, **keywords: Any) -> Any:
            answer.begin(is_failing_status(code := int(status[:3]), environ), headers)
            admission.learn_route(visit, environ, code)
            return start_response(status, headers, *rest, **keywords)

        try:
            body = self._app(environ, watched)
        except BaseException as error:
            answer.end(error)
            raise
        # A server can send these faster if it gets them as they are. uWSGI wraps no file.
        if type(body) in (list, environ.get("wsgi.file_wrapper")) or hasattr(body, "fileno"):
            answer.end()
            return body
        return _Body(body, answer)


class Answer:
    """Ends a visit once the app's work is over, though the client may still be reading."""

    def __init__(self, visit: GateVisit) -> None:
        self._visit, self._has_failed, self._unsent = visit, False, math.inf

    def begin(self, has_failed: bool, headers: Iterable[tuple[str, str]]) -> None:
        self._visit.begin_work()
        lengths = (value for name, value in headers if name.lower() == "content-length")
        self._has_failed, self._unsent = (
            has_failed,
            body_length(next(lengths, ""), False) or math.inf,
        )

    def watched(self, parts: Iterable[bytes]) -> Iterator[bytes]:
        try:
            for part in parts:
                self._unsent -= len(part)
                if self._unsent <= 0:
                    self.end()
                began = time.monotonic()
                yield part
                if time.monotonic() - began > MAX_SEND_SECONDS:
                    self.end()
        except Exception as error:
            self.end(error)
            raise
        self.end()

    def end(self, error: BaseException | None = None) -> None:
        has_failed = self._has_failed or (error is not None and is_failing_error(error))
        self._visit.leave("departure", has_failed)


class _Body:
    """A response's body, which ends the visit at the latest when it is closed."""

    def __init__(self, body: Iterable[bytes], answer: Answer) -> None:
        self._body, self._answer = body, answer

    def __iter__(self) -> Iterator[bytes]:
        return self._answer.watched(self._body)

    def close(self) -> None:
        try:
            getattr(self._body, "close", lambda: None)()
        finally:
            self._answer.end()


def _text(wsgi_string: str) -> str:
    """WSGI gives a path's bytes as Latin-1."""
    if wsgi_string.isascii():
        return wsgi_string
    return wsgi_string.encode("latin-1", "replace").decode(errors="replace")
