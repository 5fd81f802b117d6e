"""Captures, logs and Parquet, as the tools write them."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import tarfile
import zipfile

import pytest
import pyzstd

from queuetune.adapters.traces.reading import Options
from queuetune.adapters.traces.trace import open_trace
from tests import captures
from tests.adapters.traces.test_traces import rows_of
from tests.processes import QUEUETUNE

PACKETS = [(0, "default", 1500), (1.25, "default", 60), (3, "default", 42)]
SAMPLES = {
    "pcap": (captures.pcap(), 0, PACKETS),
    "pcap big-endian, in nanoseconds": (captures.pcap(">", 0xA1B23C4D, 10**6), 0, PACKETS),
    "pcap cut short": (captures.pcap()[:-3], 1, PACKETS[:2]),
    "pcapng": (captures.pcapng(), 0, PACKETS),
    "pcapng big-endian": (captures.pcapng(">"), 0, PACKETS),
    "parquet": (captures.parquet(), 0, PACKETS),
    "access-log": (
        captures.ACCESS.encode(),
        1,
        [(0, "default", 10), (2, "default", 0), (5, "default", 30)],
    ),
    "haproxy": (captures.HAPROXY.encode(), 1, [(0, "pg", 1.5), (1.25, "api", 0.5), (3, "api", 1)]),
    "swf": (captures.SWF.encode(), 0, [(0, "default", 100), (2, "default", 100)]),
    "sacct": (captures.SACCT.encode("utf-16"), 1, [(0, "gpu", 120), (30, "cpu", 120)]),
    "sacct without a header": (
        captures.SACCT.partition("\n")[2].encode(),
        1,
        [(0, "default", 120), (30, "default", 120)],
    ),
    "recording": (captures.RECORDING.encode(), 1, [(0, "a", 1), (2.5, "b", 1)]),
}


def zipped(*files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._log", bytes(300))
        for number, content in enumerate(files):
            archive.writestr(f"logs/{number}", content)
    return out.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("log")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return out.getvalue()


def in_two_frames(content):
    return pyzstd.compress(content[:50]) + pyzstd.compress(content[50:])


PACKS = gzip.compress, bz2.compress, lzma.compress, in_two_frames, zipped, tarred


@pytest.mark.parametrize("pack", PACKS)
def test_every_packing_is_read_and_its_damage_is_named(cli, write, pack):
    packed = pack(captures.HAPROXY.encode())
    assert cli.json("inspect", write(packed))["jobs"] == 3
    assert "damaged or cut short" in cli.error("inspect", write(packed[: len(packed) // 2]))


def test_rotated_files_are_read_as_one(cli, write):
    parts = [b"time,class,size\n7,b,1\n9,a,1\n", b"", gzip.compress(b"size,time,class\n4,1,a\n")]
    files = [write(content, f"log.{number}") for number, content in enumerate(parts)]
    for given in (files, [write(zipped(*parts))]):
        facts = cli.json("inspect", *given)
        assert (facts["classes"], facts["duration"], facts["mean_size"]) == ({"a": 2, "b": 1}, 8, 2)
    assert "x: this is haproxy" in cli.error("inspect", files[0], write(captures.HAPROXY, "x"))
    assert "gone: No such file" in cli.error("inspect", files[0], "gone")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", SAMPLES)
def test_is_told_by_content_and_read(write, name, pack):
    content, skipped, rows = SAMPLES[name]
    with open_trace(str(write(pack(content), "misleading.csv")), Options()) as trace:
        assert (trace.format, trace.notes.skipped.total()) == (name.split()[0], skipped)
        assert rows_of(trace) == rows


@pytest.mark.parametrize(
    ("column", "classes"),
    [
        ("dscp", ["46", "10", "other"]),
        ("protocol", ["udp", "tcp", "other"]),
        ("port", ["53", "443", "other"]),
    ],
)
def test_packets_are_classed(cli, write, column, classes):
    assert (
        list(cli.json("inspect", write(captures.pcap()), "--class-column", column)["classes"])
        == classes
    )


def test_standard_input():
    command = [QUEUETUNE, "replay", "-", "--load", "0.5", "--json"]
    result = json.loads(subprocess.check_output(command, input=gzip.compress(captures.parquet())))
    assert result["classes"]["default"]["admitted"] == 3


def test_damage_is_named(cli, write):
    assert "cut short" in cli.error("inspect", write(gzip.compress(captures.pcap())[:-9]))
    assert "not valid Parquet" in cli.error("inspect", write(captures.parquet()[:-9]))
    assert "newer queuetune" in cli.error(
        "inspect", write(captures.RECORDING.replace(":1}\n", ":2}\n"))
    )


def test_inspect_shows_its_guesses_and_what_it_skipped(cli, write):
    path = write("Zeit;ts_ms;Größe;bytes\nx;1500;x;1,5\nx;soon;x;2\nx;2500;x;\n")
    text = cli.text("inspect", path)
    for words in (
        "ts_ms",
        "comma",
        "line 3: bad time: 'soon'",
        "1 of 2 jobs have no size; each gets 1.5",
    ):
        assert words in text
    facts = cli.json("inspect", path)
    assert [facts[key] for key in ("jobs", "duration", "skipped", "rate")] == [2, 1, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "format_", "jobs"),
    [
        ("AzureLLMInferenceTrace_code.csv", "csv", 8819),
        ("llm-requests.jsonl", "jsonl", 500),
        ("bellcore.TL", "columns", 10_000),
        ("capture.pcap", "pcap", 4631),
        ("nasa-access.log", "access-log", 5000),
        ("haproxy.log", "haproxy", 1999),
        ("hpc2n.swf", "swf", 3170),
        ("sacct.log", "sacct", 1500),
    ],
)
def test_real_files_as_they_are(cli, traces, tmp_path, name, format_, jobs):
    if not (path := traces / "raw" / name).exists():
        pytest.skip(f"../shared/traces/raw has no {name}")
    facts = cli.json("inspect", path)
    assert (facts["format"], facts["jobs"], facts["skipped"]) == (format_, jobs, 0)
    replayed = cli.json("replay", path, "--load", 0.9)
    assert sum(each["admitted"] + each["dropped"] for each in replayed["classes"].values()) == jobs
    advised = cli.json("advise", path, "--load", 0.9, "--report", tmp_path / "r.html")
    assert 0 < advised["cost"] < 1.5 * replayed["start_cost"]
