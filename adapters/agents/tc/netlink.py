"""Reads a fifo qdisc's counters and sets its limit, over rtnetlink.

pyroute2 needs most of a millisecond for a reading and cannot change a bfifo, so these few requests
are packed by hand, after linux/rtnetlink.h, pkt_sched.h and gen_stats.h.
"""

import contextlib
import errno
import math
import os
import re
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from queuetune.adapters.client.errors import InputError, quoted

_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence number, port
_TCMSG = struct.Struct("=BxxxiIII")  # family, interface, handle, parent, info
_IFINFO = struct.Struct("=BxHiII")  # family, type, interface, flags, change
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_ERROR, _DONE, _GET_LINK, _NEW_QDISC, _GET_QDISC, _GET_CLASS = 2, 3, 18, 36, 38, 42
_REQUEST, _ACK, _ECHO, _DUMP = 0x1, 0x4, 0x8, 0x300
_KIND, _OPTIONS, _STATS = 1, 2, 3
_MTU, _GSO_MAX_SIZE = 4, 41
_HTB_PARAMETERS, _HTB_CEIL64 = 1, 7
_HTB_CEIL = struct.Struct("=20xI")  # struct tc_htb_opt, up to the rate of its ceil
_COUNTERS = struct.Struct("=QIIxxxxxxxxxxxxII")  # struct tc_stats, without overlimits and rates
KINDS = "pfifo", "bfifo"
LINK_HEADER = 18  # bytes: Ethernet with a VLAN tag
SEGMENT_HEADERS = 1.15  # A qdisc counts the headers of all of a buffer's segments.


_Found = tuple[int, int, dict[int, bytes]]  # handle, parent, attributes


class Reading(NamedTuple):
    time: float
    sent_bytes: int
    sent: int  # segments. This and `dropped` wrap at 2**32
    dropped: int  # buffers, like `queued`; under GSO one holds many segments
    queued: int
    queued_bytes: int
    limit: int


class Fifo:
    """`handle` is as tc prints it, such as `10:`. It may be left out if the device has one fifo."""

    def __init__(self, device: str, handle: str | None = None) -> None:
        if not hasattr(socket, "AF_NETLINK"):
            raise InputError("the tc agent needs Linux")
        self._interface = _index_of(device)
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        question = _TCMSG.pack(0, self._interface, 0, 0, 0)
        fifos = list(self._fifos(self._request(_GET_QDISC, _REQUEST | _DUMP, question)))
        self._handle, self._parent, attributes = _chosen(fifos, device, handle)
        self.kind = _kind(attributes)
        # The transmit queues of one device have a line each.
        self.replica = f"{device}/{self._handle >> 16:x}:" if len(fifos) > 1 else None
        self._question = _TCMSG.pack(0, self._interface, self._handle, self._parent, 0)

    def sizes(self) -> tuple[int, int]:
        """The most bytes of a frame, and of a buffer of many."""
        question = _IFINFO.pack(0, 0, self._interface, 0, 0)
        reply = self._request(_GET_LINK, _REQUEST | _ACK, question)[0]
        attributes = _attributes(reply[_IFINFO.size :])
        mtu, buffer = (
            int.from_bytes(attributes.get(key, b""), sys.byteorder) for key in (_MTU, _GSO_MAX_SIZE)
        )
        return mtu + LINK_HEADER, max(round(SEGMENT_HEADERS * (buffer or 2**16)), mtu + LINK_HEADER)

    def link_rate(self) -> float:
        """The most bytes per second that the htb class above the fifo sends; else infinity."""
        question = _TCMSG.pack(0, self._interface, self._parent, 0, 0)
        try:
            replies = self._request(_GET_CLASS, _REQUEST | _ECHO | _ACK, question)
        except OSError:  # The fifo is the root, or it is gone and the next reading says so.
            return math.inf
        attributes = _attributes(replies[0][_TCMSG.size :])
        if _kind(attributes) != "htb":
            return math.inf
        options = _attributes(attributes[_OPTIONS])
        (ceil,) = _HTB_CEIL.unpack_from(options[_HTB_PARAMETERS])
        return float(int.from_bytes(options.get(_HTB_CEIL64, b""), sys.byteorder) or ceil)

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

    def _fifos(self, replies: list[bytes]) -> Iterator[_Found]:
        for reply in replies:
            _, interface, handle, parent, _ = _TCMSG.unpack_from(reply)
            found = _attributes(reply[_TCMSG.size :])
            if interface == self._interface and _kind(found) in KINDS:
                yield handle, parent, found

    def read(self) -> Reading:
        """The kernel answers a question about one qdisc only if it is asked for an echo."""
        try:
            replies = self._request(_GET_QDISC, _REQUEST | _ECHO | _ACK, self._question)
        except OSError as error:
            raise InputError(f"the qdisc has been removed ({error.strerror})") from None
        for _, _, attributes in self._fifos(replies):
            counters = _COUNTERS.unpack_from(attributes[_STATS])
            limit = struct.unpack("=I", attributes[_OPTIONS])
            return Reading._make((time.monotonic(), *counters, *limit))
        raise InputError("the qdisc has been removed")

    def set_limit(self, limit: int) -> None:
        body = self._question
        body += _ATTRIBUTE.pack(10, _KIND) + self.kind.encode().ljust(8, b"\0")
        body += _ATTRIBUTE.pack(8, _OPTIONS) + struct.pack("=I", limit)
        try:
            self._request(_NEW_QDISC, _REQUEST | _ACK, body)
        except OSError as error:
            cure = "; run as root, or with CAP_NET_ADMIN" if error.errno == errno.EPERM else ""
            raise InputError(f"cannot set the limit: {error.strerror}{cure}") from None


def _index_of(device: str) -> int:
    """The name of a systemd instance may have been escaped."""
    for name in (device, re.sub(r"\\x([0-9a-f]{2})", lambda code: chr(int(code[1], 16)), device)):
        with contextlib.suppress(OSError, ValueError):
            return socket.if_nametoindex(name)
    raise InputError(f"--dev: there is no device {quoted(device)}")


def _chosen(fifos: list[_Found], device: str, handle: str | None) -> _Found:
    named = {f"{fifo[0] >> 16:x}:": fifo for fifo in fifos if fifo[0]}
    chosen = [fifo for name, fifo in named.items() if handle in (None, name, name[:-1])]
    if len(chosen) == 1 and (handle or len(fifos) == 1):
        return chosen[0]
    if not fifos:
        raise InputError(f"{device} has no pfifo or bfifo qdisc")
    if not named:
        raise InputError(
            f"{device} has only the kernel's default fifos, which have no handle and cannot be "
            "changed: add your own, as in the guide for a Linux router"
        )
    raise InputError(
        f"{device} has fifos {', '.join(named)}; run an agent for each, with its --handle"
    )


def _attributes(data: bytes) -> dict[int, bytes]:
    attributes, place = {}, 0
    while place < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, place)
        attributes[kind] = data[place + _ATTRIBUTE.size : place + length]
        place += (length + 3) & ~3
    return attributes


def _kind(attributes: dict[int, bytes]) -> str:
    return attributes.get(_KIND, b"").rstrip(b"\0").decode()
