"""ASGI middleware: 503 for the requests that the gate rejects, and a line for the others."""

import asyncio
import inspect
import logging
import math
import multiprocessing
import os
import sys
from collections.abc import Awaitable, Callable, Collection, Mapping, MutableMapping
from types import EllipsisType
from typing import Any

from ..admission.tenants import Tenant
from ..admission.toll import Hint
from ..gate import Gate
from ..work_queue import new_workers
from .failures import REJECTED, is_failing_error
from .hang_up import HttpClient, Receive
from .labels import Labels
from .listeners import app_of, listeners_at
from .loop_waits import LoopWaits
from .own_gate import gate_for
from .request_classes import BUSY, RequestClasses, busy_headers
from .response import Response, ResponseRules, Send
from .shared_timer import SharedTimer
from .streams import Streams
from .templates import asgi_templates
from .thread_pool import ThreadTurns
from .uploads import body_length, is_upload
from .visit import GateVisit, Visits

log = logging.getLogger("queuetune")

Scope = MutableMapping[str, Any]

_BLIND = (
    "AdmissionMiddleware cannot see how long requests wait for this event loop, so it cannot "
    "protect this app from handlers that keep the loop busy. Use asyncio's own loop, or Linux"
)
_WSGI = "AdmissionMiddleware needs an ASGI app, and this is a WSGI one: use WsgiAdmissionMiddleware"


class AdmissionMiddleware:
    """Without a `gate` it makes its own, from `keys` such as drop_cost="1s".

    With `workers`, so many requests are in the application at once, and the others wait in line.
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
        gate: Gate | None = None,
        *,
        workers: int | None = None,
        routes: Mapping[str, str | None] | None = None,
        header: str | None = None,
        classes: Collection[str] = (),
        retry_after: int = 1,
        hold_streams: bool | None = None,
        hint: Callable[[Scope], Hint] | EllipsisType | None = ...,
        tenant: Callable[[Scope], Tenant] | None = None,
        **keys: Any,
    ) -> None:
        self._classes, self._visits = RequestClasses(routes, header, classes), Visits(hint, tenant)
        if _is_wsgi(app):
            raise TypeError(_WSGI)
        self.gate = gate = gate_for(gate, keys)
        self._app = app
        self._control, self._backlog = gate._control, gate._control.open_backlog()
        self._pid = 0  # of the process whose server we have looked at
        self._threads: ThreadTurns | None = None
        holds = hold_streams if workers is None else bool(hold_streams)
        self._rules = ResponseRules(holds, Streams(), SharedTimer(), self._learn_route)
        self._workers = None if workers is None else new_workers(gate, workers)
        self._labels: Labels | None = None  # until the first request, when the app is complete
        self._header = header.lower().encode() if header else None
        self._headers = [(key.encode(), text.encode()) for key, text in busy_headers(retry_after)]

    def _new_labels(self, scope: Scope) -> Labels:
        """Starlette names its app in the scope, which helps where other middleware hides it."""
        outer = None if "router" in scope else scope.get("app")
        self._labels = Labels(asgi_templates(self._app) or asgi_templates(outer))
        return self._labels

    def _learn_route(self, scope: Scope, status: int) -> str:
        labels, path = self._labels or self._new_labels(scope), "".join(_root_and_path(scope))
        parameters = scope.get("path_params", {}).values()
        return labels.learn(scope.get("method", "GET"), path, status, parameters)

    def _meet_server(self, scope: Scope, loop: asyncio.AbstractEventLoop | None) -> None:
        listeners = listeners_at(*scope["server"]) if scope.get("server") else []
        self._control.notice_fork()
        self._waits = LoopWaits(self._backlog, [each for each in listeners if each.is_readable])
        self._backlog.may_wait = self._waits.may_wait
        if listeners and _may_have_siblings():
            self._control.join(app_of(listeners))
        hides_backlog = type(loop).__module__.startswith("uvloop") and not self._waits.listeners
        if loop is None or hides_backlog:
            log.warning(_BLIND)
        self._pid = os.getpid()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        loop = asyncio._get_running_loop()  # None under trio
        if self._pid != os.getpid():
            self._meet_server(scope, loop)
        wait, headers = self._waits.next(loop) if loop else 0.0, dict(scope["headers"])
        root, path = _root_and_path(scope)
        if (class_ := self._classes.of(root, path, headers.get(self._header, b""))) is None:
            return await self._app(scope, receive, send)
        labels = self._labels or self._new_labels(scope)
        route = labels.of(scope, scope.get("method", "GET"), root, path, headers.get(b"host", b""))
        visit = self._visits.of(class_, route, scope)
        client, is_uploading = HttpClient(receive, b"expect" in headers, visit.begin_work), False
        if b"content-length" in headers or b"transfer-encoding" in headers:
            length = body_length(headers.get(b"content-length"), b"transfer-encoding" in headers)
            is_uploading = is_upload(length) or (length > 0 and b"expect" in headers)
            if length and not is_uploading and not await client.read_body():
                return None  # Its client has gone, and the app has seen nothing of it.

        self._control.wake()
        max_wait = self._control.max_wait(class_) if wait else math.inf
        if not visit.enter(self._backlog, wait, max_wait, is_uploading and not self._workers):
            scope[REJECTED] = True
            await send({"type": "http.response.start", "status": 503, "headers": self._headers[:]})
            return await send({"type": "http.response.body", "body": BUSY})

        response = Response(self._rules, visit, scope, client, send)
        needs_thread = loop and route in labels.on_threads and not is_uploading
        if (self._workers or needs_thread) and not await self._has_turn(visit, client, response):
            return None
        self._rules.timer.call_later(client.watch)  # Quick requests are spared a task for that.
        try:
            await self._app(scope, client.receive, response.send)
        except BaseException as error:
            response.has_failed |= is_failing_error(error)
            raise
        finally:
            response.leave()
            client.close()

    async def _has_turn(self, visit: GateVisit, client: HttpClient, response: Response) -> bool:
        """Wait for one of the `workers`, or else for a thread. False if the client has gone."""
        line, has_turn = self._workers or self._thread_turns(), False
        try:
            has_turn = await _gets_turn(line, client)
        finally:
            if not has_turn:
                visit.leave("abandon")
                client.close()
        if line is self._workers:
            response.release = line.release
        else:  # A stream may last long, and needs a thread only now and then.
            response.release_at_start = line.release
        return has_turn

    def _thread_turns(self) -> ThreadTurns:
        """Each event loop has a limiter of its own."""
        limiter = sys.modules["anyio.to_thread"].current_default_thread_limiter()
        if not (self._threads and self._threads.limiter is limiter):
            self._threads = ThreadTurns(limiter)
        return self._threads


def _root_and_path(scope: Scope) -> tuple[str, str]:
    """Some servers begin the path with the app's root, and some do not."""
    root, path = scope.get("root_path", ""), scope["path"]
    return (root, path[len(root) :]) if root and path.startswith(f"{root}/") else ("", path)


def _may_have_siblings() -> bool:
    """Other ASGI servers start their workers with multiprocessing."""
    under_gunicorn = os.environ.get("SERVER_SOFTWARE", "").startswith("gunicorn")
    return under_gunicorn or multiprocessing.parent_process() is not None


async def _gets_turn(workers: asyncio.Semaphore | ThreadTurns, client: HttpClient) -> bool:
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
