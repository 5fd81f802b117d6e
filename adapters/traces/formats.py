"""Tells a file's format by its content, since extensions lie."""

import codecs
import itertools
from collections.abc import Iterator

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.recording import is_header

from .capture import is_capture, open_capture
from .delimited import open_delimited
from .jsonlines import is_json, open_json
from .logs import open_log, open_log_as
from .packing import as_file
from .parquet import open_parquet
from .reading import EmptyFile, Notes, OpenedFile, Options
from .sacct import open_sacct
from .text import detect_encoding, whole_lines


def recognise(
    chunks: Iterator[bytes], options: Options, notes: Notes
) -> OpenedFile | Iterator[bytes]:
    """A recording has messages, not rows, and comes as its blocks of lines."""
    first = next(chunks, b"")
    chunks = itertools.chain([first], chunks)
    if first.startswith(b"PAR1"):
        return open_parquet(as_file(chunks))
    if is_capture(first):
        return open_capture(first, as_file(chunks))

    encoding = notes.guesses["encoding"] = _named(options.encoding) or detect_encoding(first)
    if encoding == "utf-8" and first[:2000].count(0) > 20:
        raise InputError("this is not text, Parquet, pcap or a known packing: save it as CSV")

    def on_legacy() -> None:
        notes.guesses["encoding"] = "windows-1252, where it is not utf-8"
        notes.warnings["encoding"] = "not UTF-8; if class names look wrong, use --encoding"

    blocks = whole_lines(chunks, encoding, on_legacy)
    head = next(blocks, b"")
    if not head.strip():
        raise EmptyFile("the file is empty")
    if is_header(head[:200].partition(b"\n")[0].decode(errors="ignore").encode()):
        return itertools.chain([head], blocks)
    if options.log_format:
        return open_log_as(options.log_format, head, blocks)
    if head.lstrip().startswith((b"<?xml", b"<testResults")):
        raise InputError("this is XML: save it as CSV (in JMeter, untick 'Save as XML')")
    if is_json(head):
        return open_json(head, blocks)
    opened = open_log(head, blocks, options, notes) or open_sacct(head, blocks)
    return opened or open_delimited(head, blocks, options, notes)


def _named(encoding: str | None) -> str | None:
    try:
        "".encode(encoding or "utf-8")
        return codecs.lookup(encoding).name if encoding else None
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is unknown; try cp1251 or gbk") from None
