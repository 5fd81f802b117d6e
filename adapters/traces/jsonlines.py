"""JSON: one object a line, an array of them, or a document that holds them, as HAR and OTLP do."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl
from pydantic_core import from_json

from queuetune.adapters.client.errors import InputError

from .reading import LINE, PROBLEM, OpenedFile

LARGEST_VALUE = 64 * 2**20  # characters of one object that is spread over lines
AT_ONCE = 20_000  # of those objects
_MOST_KEYS = 200
_COMMENTS = rb"(?:\s*(?://|#|```)[^\n]*\n)*\s*"
_BETWEEN = re.compile(r"(?:[\s,\[\]]|(?://|#|```)[^\n]*)*")
_HAR_ENTRIES = re.compile(rb'\s*\{\s*"log"\s*:\s*\{.*?"entries"\s*:\s*\[', re.DOTALL)
_HAR_END = re.compile(r"\s*\]")

Objects = list[tuple[int, dict[str, Any] | str]]  # a line's number, and its object or its problem


def is_json(head: bytes) -> bool:
    return re.match(_COMMENTS + rb"(\[\s*)*\{", head[:10_000]) is not None


def open_json(head: bytes, rest: Iterator[bytes]) -> OpenedFile:
    har = _HAR_ENTRIES.match(head)
    spread = har or re.match(
        _COMMENTS + rb"(\[|\{[^\n]*[{\[]\s*\n|\{[^}\n]*,\s*\n|\{\s*\n)", head[:10_000]
    )
    blocks = itertools.chain([head[har.end() if har else 0 :]], rest)
    groups = _values(blocks, is_har=bool(har)) if spread else _lines(blocks)
    first = next(groups, [])
    keys = (key for _, record in first if isinstance(record, dict) for key in record)
    names = [key for key in dict.fromkeys(keys) if not key.startswith("\0")][:_MOST_KEYS]
    if not names and first and isinstance(first[0][1], str):
        raise InputError(f"line {first[0][0]}: {first[0][1]}; write one object on each line")
    tables = (_table(records, names) for records in itertools.chain([first], groups))
    return OpenedFile("json" if spread else "jsonl", names, tables)


def _lines(blocks: Iterable[bytes]) -> Iterator[Objects]:
    number = 0
    for block in blocks:
        records: Objects = []
        for line in block.splitlines():
            number += 1
            line = line.strip()
            if line and not line.startswith((b"//", b"#", b"```")):
                try:
                    value = from_json(line.removesuffix(b","))
                except ValueError:
                    records.append((number, "not valid JSON"))
                else:
                    records += [(number, each) for each in _records(value)]
        yield records


def _values(blocks: Iterator[bytes], is_har: bool) -> Iterator[Objects]:
    """Objects one after another, within any arrays. They are numbered in place of lines."""
    decoder, text, place, number = json.JSONDecoder(), "", 0, 0
    records: Objects = []
    for block in itertools.chain(blocks, [None]):
        text, place = text[place:] + (block or b"").decode(), 0
        while not (is_har and _HAR_END.match(text, place)):
            between = _BETWEEN.match(text, place)
            if (start := between.end() if between else place) == len(text):
                break
            try:
                value, place = decoder.raw_decode(text, start)
            except (ValueError, RecursionError) as error:
                if block is None or len(text) - place > LARGEST_VALUE:
                    why = (
                        getattr(error, "msg", "it is too deep")
                        if block is None
                        else "it is too long"
                    )
                    raise InputError(f"object {number + 1} is not valid JSON: {why}") from None
                break
            number += 1
            records += [(number, each) for each in _records(value)]
        else:
            break
        if len(records) >= AT_ONCE:
            yield records
            records = []
    yield records


def _records(value: object) -> Iterator[dict[str, Any] | str]:
    if not isinstance(value, dict):
        yield "not a JSON object"
    elif "resourceSpans" in value:
        for resource in _objects(value, "resourceSpans"):
            shared = _attributes(resource.get("resource"))
            for scope in _objects(resource, "scopeSpans") + _objects(
                resource, "instrumentationLibrarySpans"
            ):
                yield from (
                    _flat(span) | _attributes(span) | shared for span in _objects(scope, "spans")
                )
    else:
        yield _flat(value)


def _objects(owner: object, key: str) -> list[dict[str, Any]]:
    items = owner.get(key) if isinstance(owner, dict) else None
    return [each for each in items if isinstance(each, dict)] if isinstance(items, list) else []


def _attributes(owner: object) -> dict[str, Any]:
    """OpenTelemetry lists them, and wraps each value in its type."""
    pairs = ((each.get("key"), each.get("value")) for each in _objects(owner, "attributes"))
    return _flat(
        {str(key): next(iter(v.values()), None) for key, v in pairs if isinstance(v, dict)}
    )


def _flat(value: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """Nested objects become keys with dots. Lists are left out."""
    flat = {}
    for key, item in value.items():
        if isinstance(item, dict):
            inner = _flat(item, depth + 1) if depth < 20 else {}
            flat.update({f"{key}.{name}": each for name, each in inner.items()})
        elif item is not None:
            flat[key] = "[...]" if isinstance(item, list) else str(item)
    return flat


def _table(records: Objects, names: list[str]) -> pl.DataFrame:
    objects = [record if isinstance(record, dict) else {} for _, record in records]
    problems = [
        record
        if isinstance(record, str)
        else None
        if not record.keys().isdisjoint(names)
        else "an object without any of the first lines' keys"
        for _, record in records
    ]
    try:
        columns = [
            pl.Series(name, [each.get(name) for each in objects], pl.String) for name in names
        ]
    except UnicodeEncodeError:
        raise InputError("not valid JSON: a string holds half of a surrogate pair") from None
    lines = pl.Series(LINE, [number for number, _ in records], pl.Int64)
    return pl.DataFrame([*columns, lines, pl.Series(PROBLEM, problems, pl.String)])
