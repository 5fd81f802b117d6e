"""Lines of `key=value` pairs, perhaps after a time and other words, as Heroku and lograge write."""

import re
from collections.abc import Iterator

import polars as pl

from ..fields.columns import usual
from ..reading import OpenedFile
from ..text.stamps import DATED
from .records import MAX_KEYS, NumberedFields, grouped, opened

MIN_PAIRS = 2  # in a line

_PAIR = re.compile(r'(?<![^\s\[])([A-Za-z_@][\w.@-]{0,99})=("(?:[^"\\]++|\\.)*+"|\S*)')
_STAMP = re.compile(DATED).search


def _record(line: str) -> dict[str, str]:
    """The time in front of the pairs is the `time`, unless a pair is."""
    record, first = dict[str, str](), 0
    for pair in _PAIR.finditer(line):
        first = first if record else pair.start()
        record.setdefault(pair[1], pair[2].removeprefix('"').removesuffix('"'))
        if len(record) >= MAX_KEYS:
            break
    if len(record) < MIN_PAIRS:
        return {}
    stamp = _STAMP(line, 0, first)
    return {"time": stamp[0]} | record if stamp else record


def count_timed(lines: pl.Series) -> int:
    """How many of these lines have a pair that may say how long a job took."""
    keys = (list(_record(line)) for line in lines)
    return sum(bool(usual("duration", each) or usual("size", each)) for each in keys)


def open_logfmt(blocks: Iterator[bytes]) -> OpenedFile:
    def records() -> Iterator[NumberedFields]:
        lines = (line for block in blocks for line in block.decode().split("\n")[:-1])
        for number, line in enumerate(lines, 1):
            if line.strip() and not line.startswith("#"):
                yield number, _record(line) or "not a line of key=value pairs"

    return opened("logfmt", grouped(records()))
