"""How the workers find each other and talk.

They meet at an abstract Unix socket, which is no file. Only one process can bind it, so that one
leads, and the kernel frees it when that process dies. Each end makes sure that the other belongs to
the same user.
"""

import functools
import hashlib
import marshal
import os
import socket
import struct
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

TIMEOUT = 3.0  # seconds for the other end to take or finish a message

_LENGTH, _CREDENTIALS = struct.Struct("I"), struct.Struct("iII")
_MAX_FILES = 4  # that go with one message


def address_of(app: object) -> str:
    """Processes meet only if they agree on the `app`, the user, Python and our code."""
    identity = repr((app, os.geteuid(), sys.version, _code_stamp()))
    return f"\0queuetune/{hashlib.sha256(identity.encode()).hexdigest()}"


@functools.cache
def _code_stamp() -> tuple[str, float]:
    """An upgrade replaces this file, while workers of the old code may still run."""
    return __file__, Path(__file__).stat().st_mtime


class WorkerLink:
    """Raises PermissionError if the other end is another user's, and OSError once it has gone."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        connection.settimeout(TIMEOUT)
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        self.pid, user, _ = _CREDENTIALS.unpack(peer)
        if user != os.geteuid():
            connection.close()
            raise PermissionError("another user's process holds the workers' socket")

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, message: tuple[Any, ...], files: Sequence[int] = ()) -> None:
        data = marshal.dumps(message)
        if files:
            socket.send_fds(self._socket, [_LENGTH.pack(len(data))], files)
            self._socket.sendall(data, socket.MSG_NOSIGNAL)
        else:
            self._socket.sendall(_LENGTH.pack(len(data)) + data, socket.MSG_NOSIGNAL)

    def receive(self) -> tuple[tuple[Any, ...], list[int]]:
        """A message and its open files. Raises TimeoutError if none begins in time."""
        head, files, *_ = socket.recv_fds(self._socket, _LENGTH.size, _MAX_FILES)
        for file in files:
            os.set_inheritable(file, False)
        (length,) = _LENGTH.unpack(self._completed(head, _LENGTH.size))
        return marshal.loads(self._completed(b"", length)), files

    def _completed(self, begun: bytes, length: int) -> bytes:
        data = bytearray(begun)
        while len(data) < length:
            try:
                part = self._socket.recv(length - len(data))
            except TimeoutError:
                part = b""
            if not part:
                raise ConnectionError("the other worker has gone")
            data += part
        return bytes(data)

    def stop_receiving(self) -> None:
        """Wakes the thread that waits in `receive`."""
        self._socket.shutdown(socket.SHUT_RD)

    def close(self) -> None:
        self._socket.close()
