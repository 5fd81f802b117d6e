"""pcap and pcapng, in either byte order.

dpkt's readers drop each packet's original length, which is the size that we need, and Scapy is far
too heavy for the little that is read here. The layouts are those of the IETF's two drafts.
"""

import itertools
import struct
from collections.abc import Iterator
from typing import BinaryIO

import polars as pl

from queuetune.adapters.client.errors import InputError

from ..reading import LINE, PROBLEM, Layout, OpenedFile

_PCAP = {0xA1B2C3D4: 10**6, 0xA1B23C4D: 10**9}  # magic number: ticks per second
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = b"\n\r\r\n", 1, 2, 3, 6
_LARGEST_BLOCK = 2**26
_PORTS_NAMED = 200

# By link type: where the IP header starts, and where its EtherType stands, if anywhere.
_LINKS = {0: (4, None), 1: (14, 12), 101: (0, None), 108: (4, None), 113: (16, 14), 276: (20, 0)}
_LINKS |= {228: (0, None), 229: (0, None)}
_VLAN, _IP = (b"\x81\x00", b"\x88\xa8"), (b"\x08\x00", b"\x86\xdd")
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp", 132: "sctp"}
_COLUMNS = {"time": pl.Float64, "size": pl.Int64} | dict.fromkeys(
    ("dscp", "protocol", "port"), pl.String
)

Packet = tuple[float, int, int, bytes] | str  # time, length, link type and data; or a problem


def is_capture(head: bytes) -> bool:
    magics = {int.from_bytes(head[:4], "little"), int.from_bytes(head[:4], "big")}
    in_section = head[8:12] in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a")
    return not magics.isdisjoint(_PCAP) or (head[:4] == _SECTION and in_section)


def open_capture(head: bytes, file: BinaryIO) -> OpenedFile:
    name, packets = ("pcapng", _pcapng(file)) if head[:4] == _SECTION else ("pcap", _pcap(file))
    return OpenedFile(
        name, list(_COLUMNS), _tables(packets), time_unit="s", layout=Layout(size="size")
    )


def _exactly(file: BinaryIO, count: int) -> bytes:
    if not 0 <= count <= _LARGEST_BLOCK:
        raise InputError(f"the capture is damaged: a record claims {count:,} bytes")
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data


def _pcap(file: BinaryIO) -> Iterator[Packet]:
    header = _exactly(file, 24)
    order = "<" if int.from_bytes(header[:4], "little") in _PCAP else ">"
    magic, link = struct.unpack(f"{order}I16xI", header)
    while record := file.read(16):
        record += _exactly(file, 16 - len(record))
        seconds, ticks, captured, length = struct.unpack(f"{order}4I", record)
        yield seconds + ticks / _PCAP[magic], length, link & 0xFFFF, _exactly(file, captured)


def _pcapng(file: BinaryIO) -> Iterator[Packet]:
    order = "<"
    interfaces: list[tuple[int, int, int]] = []
    while start := file.read(12):
        start += _exactly(file, 12 - len(start))
        if start[:4] == _SECTION:
            order, interfaces = ">" if start[8] == 0x1A else "<", []
        kind, length = struct.unpack_from(f"{order}II", start)
        body = (start + _exactly(file, length - 12))[8:-4]
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            layout = f"{order}{'I' if kind == _PACKET else 'H2x'}4I"
            interface, high, low, captured, length = struct.unpack_from(layout, body)
            if interface >= len(interfaces):
                yield "a packet of an undeclared interface"
                continue
            link, ticks, offset = interfaces[interface]
            yield (high << 32 | low) / ticks + offset, length, link, body[20 : 20 + captured]
        elif kind == _SIMPLE_PACKET:
            yield "a packet without a time"


def _interface(body: bytes, order: str) -> tuple[int, int, int]:
    """An interface's link type, ticks per second, and offset in seconds."""
    (link,), ticks, offset, place = struct.unpack_from(f"{order}H", body), 10**6, 0, 8
    while place + 4 < len(body):
        code, length = struct.unpack_from(f"{order}HH", body, place)
        if code == 9:
            ticks = (2 if body[place + 4] & 0x80 else 10) ** (body[place + 4] & 0x7F)
        elif code == 14:
            (offset,) = struct.unpack_from(f"{order}q", body, place + 4)
        place += 4 + (length + 3 & ~3)
    return link, ticks, offset


def _classify(link: int, data: bytes) -> tuple[str, str, int | None]:
    """DSCP, protocol, and the lower port, which is usually the server's."""
    start, type_at = _LINKS.get(link, (len(data), None))
    while link == 1 and data[start - 2 : start] in _VLAN:
        start, type_at = start + 4, start + 2
    ip = data[start : start + 64].ljust(2, b"\0")
    version = ip[0] >> 4 if type_at is None or data[type_at : type_at + 2] in _IP else 0
    if version == 4:
        dscp, protocol, header = ip[1] >> 2, ip[9:10], (ip[0] & 15) * 4
        if int.from_bytes(ip[6:8]) & 0x1FFF:  # A later fragment has no ports.
            header = len(ip)
    elif version == 6:
        dscp, protocol, header = (ip[0] & 15) << 2 | ip[1] >> 6, ip[6:7], 40
    else:
        return "other", "other", None
    name = _PROTOCOLS.get(protocol[0], "other") if protocol else "other"
    has_ports = name in ("tcp", "udp", "sctp") and len(ip) >= header + 4
    return str(dscp), name, min(struct.unpack_from(">HH", ip, header)) if has_ports else None


def _rows(packets: Iterator[Packet]) -> Iterator[tuple[object, ...]]:
    ports: dict[int | None, str] = {None: "other"}
    nothing = (None,) * len(_COLUMNS)
    try:
        for packet in packets:
            if isinstance(packet, str):
                yield *nothing, packet
                continue
            dscp, protocol, port = _classify(*packet[2:])
            if len(ports) <= _PORTS_NAMED:
                ports.setdefault(port, str(port))
            yield *packet[:2], dscp, protocol, ports.get(port, "other"), None
    except EOFError:
        yield *nothing, "the capture ends inside a packet"
    except struct.error:
        raise InputError("the capture is damaged: a block is too short") from None


def _tables(packets: Iterator[Packet]) -> Iterator[pl.DataFrame]:
    rows, number = _rows(packets), 1
    while some := list(itertools.islice(rows, 50_000)):
        table = pl.DataFrame(some, schema={**_COLUMNS, PROBLEM: pl.String}, orient="row")
        yield table.with_columns(pl.int_range(number, number + len(some)).alias(LINE))
        number += len(some)
