"""Tells a file's format by its content, since extensions lie."""

import codecs
import gzip
import io
import itertools
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.recording import is_header

from .capture import is_capture, open_capture
from .delimited import open_delimited
from .jsonlines import is_json, open_json
from .logs import open_log
from .parquet import open_parquet
from .reading import Notes, OpenedFile, Options
from .text import detect_encoding, whole_lines

BLOCK = 4 * 2**20  # bytes


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def _as_file(first: bytes, chunks: Iterator[bytes]) -> BinaryIO:
    return io.BufferedReader(_Stream(itertools.chain([first], chunks)))


def _unzipped(file: BinaryIO) -> Iterator[bytes]:
    unzipped = gzip.GzipFile(fileobj=file)
    try:
        while block := unzipped.read(BLOCK):
            yield block
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip file is damaged or cut short: {error}") from None


def recognise(
    chunks: Iterator[bytes], options: Options, notes: Notes
) -> OpenedFile | Iterator[bytes]:
    """A recording has messages, not rows, and comes as its blocks of lines."""
    first = next(chunks, b"")
    if first.startswith(b"\x1f\x8b"):
        notes.guesses["compression"] = "gzip"
        chunks = _unzipped(_as_file(first, chunks))
        first = next(chunks, b"")
    if first.startswith(b"PAR1"):
        return open_parquet(_as_file(first, chunks))
    if is_capture(first):
        return open_capture(first, _as_file(first, chunks))

    chunks = itertools.chain([first], chunks)
    encoding = notes.guesses["encoding"] = _named(options.encoding) or detect_encoding(first)
    if encoding == "utf-8" and first[:2000].count(0) > 20:
        raise InputError("this is not text, Parquet, pcap or gzip: unpack it, or save it as CSV")

    def on_legacy() -> None:
        notes.guesses["encoding"] = "windows-1252, where it is not utf-8"
        notes.warnings["encoding"] = "not UTF-8; if class names look wrong, use --encoding"

    blocks = whole_lines(chunks, encoding, on_legacy)
    head = next(blocks, b"")
    if not head.strip():
        raise InputError("the file is empty")
    if is_header(head[:200].partition(b"\n")[0].decode(errors="ignore").encode()):
        return itertools.chain([head], blocks)
    if is_json(head):
        return open_json(head, blocks)
    return open_log(head, blocks) or open_delimited(head, blocks, options, notes)


def _named(encoding: str | None) -> str | None:
    try:
        "".encode(encoding or "utf-8")
        return codecs.lookup(encoding).name if encoding else None
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is unknown; try cp1251 or gbk") from None
