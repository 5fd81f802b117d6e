"""Small files of each format, written from the formats' descriptions."""

import io
import struct

import polars as pl

ETHERNET = bytes(12)
UDP4 = (
    ETHERNET
    + bytes.fromhex("0800 45b8 0000 0000 0000 4011 0000")
    + bytes(8)
    + bytes.fromhex("c000 0035")
)
TCP6_IN_VLAN = (
    ETHERNET
    + bytes.fromhex("8100 0001 86dd 6280 0000 0000 0640")
    + bytes(32)
    + bytes.fromhex("01bb c001")
)
ARP = ETHERNET + b"\x08\x06"
PACKETS = [(0, 1500, UDP4), (1250, 60, TCP6_IN_VLAN), (3000, 42, ARP)]  # ms, original length, data


def pcap(order="<", magic=0xA1B2C3D4, ticks_a_ms=1000):
    file = struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 96, 1)
    for ms, length, data in PACKETS:
        stamp = 1_700_000_000 + ms // 1000, ms % 1000 * ticks_a_ms
        file += struct.pack(f"{order}4I", *stamp, len(data), length) + data
    return file


def pcapng(order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    link = struct.pack(f"{order}HHI", 1, 0, 96)
    file = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)) + block(1, link)
    file += block(1, link + struct.pack(f"{order}HHB3xI", 9, 1, 3, 0)) + block(5, bytes(12))
    for number, (ms, length, data) in enumerate(PACKETS):
        ticks = (1_700_000_000_000 + ms) * (1 if number % 2 else 1000)
        head = struct.pack(f"{order}5I", number % 2, *divmod(ticks, 2**32), len(data), length)
        file += block(6, head + data)
    return file


def parquet():
    stamps = pl.Series([1_700_000_000_000 + ms for ms, _, _ in PACKETS]).cast(
        pl.Datetime("ms", "UTC")
    )
    table = pl.DataFrame({"tags": [[1]] * 3, "Timestamp": stamps, "bytes": [1500, 60, 42]})
    table.with_columns(pl.col("Timestamp").dt.convert_time_zone("Asia/Tokyo")).write_parquet(
        file := io.BytesIO()
    )
    return file.getvalue()


ACCESS = """::1 - - [31/Dec/2023:23:59:59 +0100] "GET /a/b?c HTTP/1.1" 200 10
rotated
h - jo [31/Dec/2023:23:00:01 +0000] "POST /x\\"y HTTP/1.1" 304 - "-" "Mozilla [en] \\"5\\" 1 2"
h - - [31/Dec/2023:18:00:04 -0500] "-" 400 30
"""
HAPROXY = """Proxy web started.
h[1]: 192.0.2.1:1 [05/Aug/2012:00:50:13.250] web api/s1 5/100/1/300/+605 200 1 - - ---- 0/0/0/0/0
h[1]: 192.0.2.1:1 [05/Aug/2012:00:50:12.000] db pg/s2 500/1/2000 212 -- 0/0/0/0/3 0/0
h[1]: 192.0.2.1:1 [05/Aug/2012:00:50:15.000] web~ api/<NOSRV> 0/-1/-1/-1/0 503 1 - - SC-- 0/0/0/0/0
"""
SWF = """; Version: 2.2
1 10 5 100 1 -1 -1 1 1 -1 1 1 1 -1 7 1 -1 -1 extra 9
2 12 5  -1 1 -1 -1 1 1 -1 1 1 1 -1 8 1 -1 -1 extra 9

"""
SACCT = """JobID|Partition|Submit|Start|End|JobName
7|gpu|2024-01-01T00:00:00|2024-01-01T00:01:00|2024-01-01T00:03:00|a|b
7.batch||2024-01-01T00:01:00|2024-01-01T00:01:00|2024-01-01T00:03:00|batch
8_[1-3]|cpu|2024-01-01T00:00:30|Unknown|Unknown|"c
"""
RECORDING = """{"format":"queuetune-recording","version":1}
{"content":{"a":1}}
{"time":[5.0,6.0,7.5],"event":["drop","departure","arrival"],"class":["a","a","b"]}
{"time":[8.0,"""
