"""The server's listening sockets, and how many connections wait in each. Only Linux tells that."""

import _socket
import os
import socket
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

# Of struct tcp_info: tcpi_state, and tcpi_unacked, which for a listener is its backlog's length.
_TCP_INFO, _LISTEN = struct.Struct("B23xI"), 10
# A Unix socket's backlog must be asked of netlink: a header, and then a struct unix_diag_req.
_NETLINK_SOCK_DIAG, _BY_FAMILY, _REQUEST, _SHOW_RQLEN, _NO_COOKIE = 4, 20, 1, 0x10, 2**64 - 1
_QUESTION, _ANSWER = struct.Struct("=IHH8xB3xIIIQ"), struct.Struct("=4xH30xI")


class BorrowedSocket(_socket.socket):
    """A look at the server's socket. It never closes that, and leaves it blocking or not."""

    def __init__(self, file: int) -> None:
        # This family only says how much room an address needs, and has the longest.
        super().__init__(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK, 0, file)

    def __del__(self) -> None:
        self.detach()


class Listener:
    def __init__(self, file: int) -> None:
        self._socket, self._inode = BorrowedSocket(file), os.fstat(file).st_ino
        self.address = self._socket.getsockname()  # a tuple, or a Unix socket's path
        # With SO_REUSEPORT each worker has a socket of its own. A path may be a relative one.
        self.identity = repr(self.address if isinstance(self.address, tuple) else self._inode)

    @property
    def waiting(self) -> int:
        """Zero once the server has closed it."""
        try:
            if not isinstance(self.address, tuple):
                return self._waiting_on_path()
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        except (OSError, struct.error):
            return 0
        state, length = _TCP_INFO.unpack(info)
        return length if state == _LISTEN else 0

    def _waiting_on_path(self) -> int:
        header = _QUESTION.size, _BY_FAMILY, _REQUEST
        question = _QUESTION.pack(*header, socket.AF_UNIX, 0, self._inode, _SHOW_RQLEN, _NO_COOKIE)
        kernel = _socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG)
        try:
            kernel.send(question)
            kind, length = _ANSWER.unpack_from(kernel.recv(256))
        finally:
            kernel.close()
        if kind != _BY_FAMILY:
            raise OSError("the kernel does not describe Unix sockets")
        return int(length)

    @property
    def is_readable(self) -> bool:
        with suppress(OSError, struct.error):
            return isinstance(self.address, tuple) or self._waiting_on_path() >= 0
        return False


def listeners_among(files: Iterable[int]) -> list[Listener]:
    found = []
    for file in files if sys.platform == "linux" else ():
        with suppress(OSError):  # Most are no sockets.
            if BorrowedSocket(file).getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                found.append(Listener(file))
    return found


def listeners_at(host: str, port: int | None) -> list[Listener]:
    """Those of this process that have the port, or with none, have the `host` as their path."""
    try:
        files = [int(each.name) for each in Path("/proc/self/fd").iterdir()]
    except OSError:
        return []
    by_address = {each.address: each for each in listeners_among(files)}  # A file may be a copy.
    return [
        listener
        for address, listener in by_address.items()
        if (address[1] == port if isinstance(address, tuple) else address == host)
    ]


def app_of(listeners: Iterable[Listener]) -> list[str]:
    """What the workers of one app have in common with each other, and with no other app."""
    return sorted(each.identity for each in listeners)
