"""Tells a file's format by its content, since extensions lie."""

import codecs
import itertools
from collections.abc import Iterator

from queuetune.adapters.errors import InputError, quoted
from queuetune.adapters.text import detect_encoding, whole_lines

from .delimited import open_delimited
from .jsonlines import is_json, open_json
from .reading import Notes, Options, Source


def recognise(chunks: Iterator[bytes], options: Options, notes: Notes) -> Source:
    first = next(chunks, b"")
    chunks = itertools.chain([first], chunks)
    encoding = notes.guesses["encoding"] = _named(options.encoding) or detect_encoding(first)
    if encoding == "utf-8" and first[:2000].count(0) > 20:
        raise InputError("this is not text: save it as CSV or JSON Lines")

    def on_legacy() -> None:
        notes.guesses["encoding"] = "windows-1252, where it is not utf-8"
        notes.warnings["encoding"] = "not UTF-8; if class names look wrong, use --encoding"

    blocks = whole_lines(chunks, encoding, on_legacy)
    head = next(blocks, b"")
    if not head.strip():
        raise InputError("the file is empty")
    if is_json(head):
        return open_json(head, blocks)
    return open_delimited(head, blocks, options, notes)


def _named(encoding: str | None) -> str | None:
    try:
        "".encode(encoding or "utf-8")
        return codecs.lookup(encoding).name if encoding else None
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is unknown; try cp1251 or gbk") from None
