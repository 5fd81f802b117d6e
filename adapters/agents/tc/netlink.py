"""Reads a fifo qdisc's counters and sets its limit, over rtnetlink.

pyroute2 needs most of a millisecond for a reading and cannot change a bfifo, so these two requests
are packed by hand, after linux/rtnetlink.h, pkt_sched.h and gen_stats.h.
"""

import errno
import os
import socket
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

from queuetune.adapters.client.errors import InputError, quoted

_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, port
_TCMSG = struct.Struct("=BxxxiIII")  # family, interface, handle, parent, info
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_ERROR, _DONE, _NEW_QDISC, _GET_QDISC = 2, 3, 36, 38
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_KIND, _OPTIONS, _STATS = 1, 2, 3
_COUNTERS = struct.Struct("=QIIxxxxxxxxxxxxII")  # struct tc_stats, without overlimits and rates
KINDS = "pfifo", "bfifo"


class Reading(NamedTuple):
    time: float
    sent_bytes: int
    sent: int  # this and `dropped` wrap at 2**32
    dropped: int
    queued: int
    queued_bytes: int
    limit: int


class Fifo:
    """`handle` is as tc prints it, such as `10:`. It may be left out if the device has one fifo."""

    def __init__(self, device: str, handle: str | None = None) -> None:
        if not hasattr(socket, "AF_NETLINK"):
            raise InputError("the tc agent needs Linux")
        try:
            self._interface = socket.if_nametoindex(device)
        except (OSError, ValueError):
            raise InputError(f"--dev: there is no device {quoted(device)}") from None
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        found = {f"{fifo[0] >> 16:x}:": fifo for fifo in self._fifos()}
        chosen = [fifo for name, fifo in found.items() if handle in (None, name, name[:-1])]
        if len(chosen) != 1:
            have = f"has fifos {', '.join(found)}; choose one with --handle"
            raise InputError(f"{device} {have if found else 'has no pfifo or bfifo qdisc'}")
        self._handle, self._parent, attributes = chosen[0]
        self.kind = attributes[_KIND].rstrip(b"\0").decode()

    def _request(self, kind: int, flags: int, body: bytes) -> list[bytes]:
        self._socket.send(_HEADER.pack(_HEADER.size + len(body), kind, flags, 0, 0) + body)
        replies: list[bytes] = []
        while True:
            data, place = self._socket.recv(65536), 0
            while place < len(data):
                length, kind, *_ = _HEADER.unpack_from(data, place)
                reply = data[place + _HEADER.size : place + length]
                if kind == _ERROR and (number := -struct.unpack_from("=i", reply)[0]):
                    raise OSError(number, os.strerror(number))
                if kind in (_ERROR, _DONE):
                    return replies
                replies.append(reply)
                place += (length + 3) & ~3

    def _fifos(self) -> Iterator[tuple[int, int, dict[int, bytes]]]:
        question = _TCMSG.pack(0, self._interface, 0, 0, 0)
        for reply in self._request(_GET_QDISC, _REQUEST | _DUMP, question):
            _, interface, handle, parent, _ = _TCMSG.unpack_from(reply)
            attributes, place = {}, _TCMSG.size
            while interface == self._interface and place < len(reply):
                length, kind = _ATTRIBUTE.unpack_from(reply, place)
                attributes[kind] = reply[place + _ATTRIBUTE.size : place + length]
                place += (length + 3) & ~3
            if attributes.get(_KIND, b"").rstrip(b"\0").decode() in KINDS:
                yield handle, parent, attributes

    def read(self) -> Reading:
        for handle, parent, attributes in self._fifos():
            if (handle, parent) == (self._handle, self._parent):
                counters = _COUNTERS.unpack_from(attributes[_STATS])
                limit = struct.unpack("=I", attributes[_OPTIONS])
                return Reading._make((time.monotonic(), *counters, *limit))
        raise InputError("the qdisc has been removed")

    def set_limit(self, limit: int) -> None:
        body = _TCMSG.pack(0, self._interface, self._handle, self._parent, 0)
        body += _ATTRIBUTE.pack(10, _KIND) + self.kind.encode().ljust(8, b"\0")
        body += _ATTRIBUTE.pack(8, _OPTIONS) + struct.pack("=I", limit)
        try:
            self._request(_NEW_QDISC, _REQUEST | _ACK, body)
        except OSError as error:
            cure = "; run as root, or with CAP_NET_ADMIN" if error.errno == errno.EPERM else ""
            raise InputError(f"cannot set the limit: {error.strerror}{cure}") from None
