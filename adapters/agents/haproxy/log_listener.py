"""Takes the lines of HAProxy's ring. After a reload, the old process and the new both connect."""

import selectors
import socket
from collections.abc import Iterator

from queuetune.adapters.client.errors import InputError

LONGEST = 2**16  # bytes of an unfinished line
MOST_CONNECTIONS = 64


class LogListener:
    def __init__(self, port: int) -> None:
        try:
            self._server = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise InputError(f"--log-port: {error}. Does another agent run?") from None
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._server, selectors.EVENT_READ)
        self._rests: dict[socket.socket, bytes] = {}

    def lines(self, seconds: float) -> Iterator[bytes]:
        """Those that have come, or the first to come in this time."""
        for key, _ in self._selector.select(seconds):
            if isinstance(connection := key.fileobj, socket.socket) and connection in self._rests:
                yield from self._read(connection)
            else:
                self._accept()

    def wait_for_haproxy(self, seconds: float) -> None:
        if self._selector.select(seconds):
            self._accept()

    def _accept(self) -> None:
        try:
            connection = self._server.accept()[0]
        except OSError:
            return
        self._rests[connection] = b""
        self._selector.register(connection, selectors.EVENT_READ)
        if len(self._rests) > MOST_CONNECTIONS:
            self._drop(connection)

    def _read(self, connection: socket.socket) -> list[bytes]:
        try:
            data = connection.recv(2**20)
        except OSError:
            data = b""
        *lines, rest = (self._rests[connection] + data).split(b"\n")
        self._rests[connection] = rest[:LONGEST]
        if not data:
            self._drop(connection)
        return lines

    def _drop(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._rests[connection]
        connection.close()

    def close(self) -> None:
        for each in (*self._rests, self._server):
            each.close()
        self._selector.close()
