"""How long a WSGI request has waited before the app got it."""

import logging
import math
import socket
import struct
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from .line_marks import LineMarks
from .listeners import BorrowedSocket
from .wsgi_server import WsgiServer

log = logging.getLogger("queuetune")

MIN_IDLE_SECONDS = 1.0  # without any work, after which a request cannot have waited for us
MAX_WAIT = 3600.0  # seconds. A stamp that is further from now is no time.

# Of Linux's struct tcp_info: tcpi_state, and tcpi_last_data_recv in milliseconds.
_TCP_INFO, _ESTABLISHED = struct.Struct("B51xI"), 1
# That field counts the kernel's ticks, so it may be one too high. Clock 6 has the same resolution.
_TICK = time.clock_getres(6) if sys.platform == "linux" else 0.0
_BLIND = (
    "WsgiAdmissionMiddleware cannot see how long requests wait, so it cannot protect this app from "
    "a line in front of its workers. Run gunicorn or uWSGI under Linux, or have the proxy send "
    "X-Request-Start and pass trust_request_start=True"
)


class Waited(NamedTuple):
    seconds: float
    has_hung_up: bool = False


class RequestWaits:
    """The socket tells when the request's last byte came, unless it is a Unix socket.

    Under TLS that is no help either, since the client sends its request only after a worker has
    answered its handshake. In both cases the wait is worked out from the length of the line.
    """

    def __init__(self, server: WsgiServer, trusts_header: bool) -> None:
        self._server, self._trusts_header, self._has_warned = server, trusts_header, False
        self._offset = math.inf  # how far the proxy's clock is behind ours, with the way from there
        self._listeners = [each for each in server.listeners if each.is_readable]
        self._marks, self._lock = LineMarks(), threading.Lock()

    def of(self, environ: Mapping[str, Any], idle_for: float) -> Waited:
        """`idle_for` is the time for which this process has had no work."""
        connection = None
        with suppress(OSError):
            connection = self._server.connection(environ) if sys.platform == "linux" else None
        waited = _by_socket(connection)
        if self._trusts_header and (age := _age(environ.get("HTTP_X_REQUEST_START"))) is not None:
            self._offset = age if idle_for > MIN_IDLE_SECONDS else min(self._offset, age)
            return Waited(age - self._offset, bool(waited and waited.has_hung_up))
        if self._listeners and (waited is None or _may_be_tls(connection, environ)):
            seconds, has_hung_up = waited or Waited(0.0)
            return Waited(max(seconds, self._by_length()), has_hung_up)
        if waited is None and not self._has_warned and not self._is_exception():
            self._has_warned = True
            log.warning(_BLIND)
        return waited or Waited(0.0)

    def _by_length(self) -> float:
        server = self._server
        waiting = sum(each.waiting for each in self._listeners) / server.processes + server.queued()
        with self._lock:
            return self._marks.wait_at_turn(time.monotonic(), waiting)

    def _is_exception(self) -> bool:
        """Whether others have had the header. This may be a health check that passed no proxy."""
        return self._offset < math.inf


def _may_be_tls(connection: Any, environ: Mapping[str, Any]) -> bool:
    if isinstance(connection, BorrowedSocket):
        return environ.get("wsgi.url_scheme") == "https"
    return hasattr(connection, "cipher")


def _by_socket(connection: Any) -> Waited | None:
    if connection is None:
        return None
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        state, milliseconds = _TCP_INFO.unpack(info)
    except (OSError, struct.error, AttributeError):  # as on a Unix socket
        return None
    return Waited(max(milliseconds / 1000 - _TICK, 0.0), state != _ESTABLISHED)


def _age(header: str | None) -> float | None:
    """nginx stamps seconds, Heroku milliseconds and Apache microseconds, with or without `t=`."""
    try:
        stamp = float((header or "").strip().removeprefix("t="))
    except ValueError:
        return None
    ages = (time.time() - stamp / per_second for per_second in (1, 1e3, 1e6, 1e9))
    return next((age for age in ages if abs(age) < MAX_WAIT), None)
