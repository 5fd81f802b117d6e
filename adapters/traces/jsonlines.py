"""One JSON object a line, or one JSON array of objects."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl
from pydantic_core import from_json

from queuetune.adapters.client.errors import InputError

from .reading import LINE, PROBLEM, OpenedFile

LARGEST_ARRAY = 64 * 2**20  # bytes; an array cannot be read piece by piece
_MOST_KEYS = 200
_COMMENTS = rb"(?:\s*(?://|#|```)[^\n]*\n)*\s*"

Objects = list[tuple[int, dict[str, Any] | str]]  # a line's number, and its object or its problem


def is_json(head: bytes) -> bool:
    return re.match(_COMMENTS + rb"(\{|\[\s*\{)", head[:10_000]) is not None


def open_json(head: bytes, rest: Iterator[bytes]) -> OpenedFile:
    blocks = itertools.chain([head], rest)
    array = re.match(_COMMENTS + rb"\[", head[:10_000])
    groups = _array(blocks) if array else _lines(blocks)
    first = next(groups)
    keys = (key for _, record in first if isinstance(record, dict) for key in record)
    names = [key for key in dict.fromkeys(keys) if key not in (LINE, PROBLEM)][:_MOST_KEYS]
    if not names and first and isinstance(first[0][1], str):
        raise InputError(f"line {first[0][0]}: {first[0][1]}; write one object on each line")
    tables = (_table(records, names) for records in itertools.chain([first], groups))
    return OpenedFile("json" if array else "jsonl", names, tables)


def _lines(blocks: Iterable[bytes]) -> Iterator[Objects]:
    number = 0
    for block in blocks:
        records: Objects = []
        for line in block.splitlines():
            number += 1
            line = line.strip()
            if line and not line.startswith((b"//", b"#", b"```")):
                try:
                    records.append((number, _flat(from_json(line.removesuffix(b",")))))
                except ValueError:
                    records.append((number, "not valid JSON"))
        yield records


def _array(blocks: Iterable[bytes]) -> Iterator[Objects]:
    text = bytearray()
    for block in blocks:
        text += block
        if len(text) > LARGEST_ARRAY:
            raise InputError(
                f"a JSON array may have {LARGEST_ARRAY >> 20} MiB: write one object on each line"
            )
    try:
        yield [(number, _flat(item)) for number, item in enumerate(from_json(text), 1)]
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None


def _flat(value: object) -> dict[str, Any] | str:
    """Nested objects become keys with dots. Lists are left out."""
    if not isinstance(value, dict):
        return "not a JSON object"
    flat = {}
    for key, item in value.items():
        if isinstance(item, dict):
            inner = _flat(item)
            assert isinstance(inner, dict)
            flat.update({f"{key}.{name}": each for name, each in inner.items()})
        elif item is not None:
            flat[key] = "[...]" if isinstance(item, list) else str(item)
    return flat


def _table(records: Objects, names: list[str]) -> pl.DataFrame:
    objects = [record if isinstance(record, dict) else {} for _, record in records]
    columns = [pl.Series(name, [each.get(name) for each in objects], pl.String) for name in names]
    problems = [
        record
        if isinstance(record, str)
        else None
        if not record.keys().isdisjoint(names)
        else "an object without any of the first lines' keys"
        for _, record in records
    ]
    lines = pl.Series(LINE, [number for number, _ in records], pl.Int64)
    return pl.DataFrame([*columns, lines, pl.Series(PROBLEM, problems, pl.String)])
