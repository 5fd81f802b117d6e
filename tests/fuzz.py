"""`python -m tests.fuzz TARGET SECONDS`: any failure but a clear rejection is kept.

Move what it writes to tests/fuzzed/, where test_fuzzed.py runs it from then on.
"""

import argparse
import bz2
import contextlib
import gzip
import hashlib
import lzma
import math
import sys
import tempfile
from pathlib import Path

import pyzstd


def message(data):
    from tests.faults import Live

    live = Live()
    for line in data.split(b"\n")[:5]:
        live.intake.on_events("q", line, now=0.0)
    live.intake.tick(math.inf)
    assert not [reason for _, reason in live.intake.rejected if reason == "internal_error"]


def trace(data, log_format=None):
    from queuetune.adapters.client.errors import InputError
    from queuetune.adapters.traces.reading import Options
    from queuetune.adapters.traces.trace import Trace

    with contextlib.closing(Trace("fuzzed")) as read, contextlib.suppress(InputError):
        read.read([("", iter([data]))], Options(skip_bad=len(data) % 2 == 0, log_format=log_format))
        assert math.isfinite(read.duration + read.mean_size)
        assert sum(map(len, read.job_chunks())) == read.jobs


def log_format(data):
    """The first line is the format of the others."""
    first, _, rest = data.partition(b"\n")
    trace(rest, first.decode(errors="ignore"))


def config(data):
    from queuetune.adapters.client.errors import InputError
    from queuetune.service.config import load_config

    with tempfile.NamedTemporaryFile() as file, contextlib.suppress(InputError):
        Path(file.name).write_bytes(data)
        load_config(argparse.Namespace(config=file.name))


TARGETS = {"message": message, "trace": trace, "log-format": log_format, "config": config}
WORDS = (
    b'" * ^a$ \0 \xff \xe2\x80\xa8 e999 1e15 -1 nan inf 99999999999999999999 null true [] {} "" '
    b"\\ud800 time class size event start end date _ms arrival departure submit |jobid| ,, ;; "
    b"T25:00 +99:99"
).split(b" ")


def seeds(target):
    from tests import captures, logs
    from tests.adapters.traces.test_traces import SAME

    if target == "config":
        return [
            path.read_bytes() for path in (Path(__file__).parent.parent / "examples").glob("*.toml")
        ]
    if target == "message":
        return [
            b'{"time":1.5,"event":"arrival","class":"a","size":2}\n[{"time":"2024-01-01T00:00:00Z",'
            b'"event":"departure"}]',
            b'{"source":"s","seq":0,"time":[1,2],"event":["arrival","drop"],"class":["a","b"],'
            b'"content":{"a":1},"thresholds":{"a":3}}\n{"source":"t","seq":9,"time":[1],'
            b'"event":["abandon"],"class":"a"}\n{"source":"s","seq":5,"content":{"b":2.5}}',
        ]
    requests = [
        logs.Request(logs.EPOCH + n / 3, 2.0 - n % 3 / 2, 503 if n == 7 else 200) for n in range(9)
    ]
    tools = [
        write(requests[: 2 if "JSON" in name else 9])
        for name, write in (logs.COARSE | logs.FINE).items()
    ]
    if target == "log-format":
        return [
            b"$msec $request_time $status\n1750000000.5 0.2 200",
            b"%t %D\n[01/Jan/2025:00:00:00 +0000] 9",
            b"%Ts.%ms %Tw/%Ta\n1750000000.5 1/9",
        ]
    tools += [
        pack(b"time,duration\n1,0:01:02\n")
        for pack in (bz2.compress, lzma.compress, pyzstd.compress)
    ]
    others = captures.ACCESS, captures.HAPROXY, captures.SWF, captures.SACCT, captures.RECORDING
    files = (
        *SAME.values(),
        *others,
        *tools,
        captures.pcap(),
        captures.pcapng(),
        gzip.compress(b"time\n1\n"),
    )
    return [each.encode() if isinstance(each, str) else each for each in files]


def main(target, seconds):
    import atheris

    import queuetune.adapters.protocol.messages  # First: numba cannot compile instrumented code.
    import queuetune.adapters.traces.jobs.overlap  # noqa: F401

    with atheris.instrument_imports(include=["queuetune"]):
        from queuetune.service.logs import configure_logs

        corpus, seen = Path(tempfile.mkdtemp()), set()
        for number, seed in enumerate(seeds(target)):
            (corpus / str(number)).write_bytes(seed)
            TARGETS[target](seed)
    configure_logs("error")

    def attempt(data):
        try:
            TARGETS[target](data)
        except BaseException as error:
            if (kind := (type(error), str(error)[:25])) not in seen:
                seen.add(kind)
                Path(f"{target}-{hashlib.sha256(data).hexdigest()[:8]}").write_bytes(data)
                print("found:", repr(error)[:200], file=sys.stderr)

    words = corpus.with_suffix(".words")
    words.write_text(
        "".join('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in WORDS)
    )
    atheris.Setup(
        [sys.argv[0], str(corpus), f"-max_total_time={seconds}", "-max_len=2500", f"-dict={words}"],
        attempt,
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
