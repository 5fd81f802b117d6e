"""What gunicorn and uWSGI can tell of their workers and lines. WSGI itself says none of it."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .layers import is_from
from .listeners import BorrowedSocket, Listener, listeners_among


class WsgiServer(NamedTuple):
    threads: int | None = None  # of each process; None if that is unknown, or they are greenlets
    processes: int = 1
    listeners: Sequence[Listener] = ()
    queued: Callable[[], int] = lambda: 0  # the requests that wait for a thread of this process
    connection: Callable[[Mapping[str, Any]], Any] = lambda environ: environ.get("gunicorn.socket")


def server_of(environ: Mapping[str, Any]) -> WsgiServer:
    """Call this while a request is being served."""
    with suppress(AttributeError, KeyError):  # A later release may keep these facts elsewhere.
        if "uwsgi.version" in environ:
            return _uwsgi(sys.modules["uwsgi"], environ)
        frame = inspect.currentframe() if "gunicorn.socket" in environ else None
        while frame:
            if is_from(worker := frame.f_locals.get("self"), "gunicorn.workers.base"):
                return _gunicorn(worker, environ)
            frame = frame.f_back
    return WsgiServer(threads=1 if environ.get("wsgi.multithread") is False else None)


def _gunicorn(worker: Any, environ: Mapping[str, Any]) -> WsgiServer:
    listeners = listeners_among(each.fileno() for each in worker.sockets)
    if is_from(worker, "gunicorn.workers.gthread"):
        queued = worker.tpool._work_queue.qsize
        return WsgiServer(worker.cfg.threads, worker.cfg.workers, listeners, queued)
    return WsgiServer(None if environ["wsgi.multithread"] else 1, worker.cfg.workers, listeners)


def _uwsgi(uwsgi: Any, environ: Mapping[str, Any]) -> WsgiServer:
    has_greenlets = uwsgi.cores > 1 and not environ["wsgi.multithread"]
    return WsgiServer(
        None if has_greenlets else uwsgi.cores,
        uwsgi.numproc,
        listeners_among(uwsgi.sockets),
        connection=lambda _: BorrowedSocket(uwsgi.connection_fd()),
    )
