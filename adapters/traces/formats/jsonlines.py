"""JSON: one object a line, an array of them, or a document that holds them, as HAR and OTLP do."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic_core import from_json

from queuetune.adapters.client.errors import InputError

from ..reading import OpenedFile
from .records import NumberedFields, grouped, opened

LARGEST_VALUE = 64 * 2**20  # characters of one object that is spread over lines
# These bound what flattening a line may take. Whatever lies beyond them is left out.
MAX_KEY_LENGTH, MAX_DEPTH, MAX_FIELDS = 200, 20, 2000  # of one record
MAX_SHARED_CHARACTERS = 2000  # of the attributes that every span of a resource gets
_COMMENTS = rb"(?:\s*(?://|#|```)[^\n]*\n)*\s*"
_BETWEEN = re.compile(r"(?:[\s,\[\]]|(?://|#|```)[^\n]*)*")
_HAR_ENTRIES = re.compile(rb'\s*\{\s*"log"\s*:\s*\{.*?"entries"\s*:\s*\[', re.DOTALL)
_HAR_END = re.compile(r"\s*\]")


def is_json(head: bytes) -> bool:
    return re.match(_COMMENTS + rb"(\[\s*)*\{", head[:10_000]) is not None


def open_json(head: bytes, rest: Iterator[bytes]) -> OpenedFile:
    har = _HAR_ENTRIES.match(head)
    spread = har or re.match(
        _COMMENTS + rb"(\[|\{[^\n]*[{\[]\s*\n|\{[^}\n]*,\s*\n|\{\s*\n)", head[:10_000]
    )
    blocks = itertools.chain([head[har.end() if har else 0 :]], rest)
    records = _values(blocks, is_har=bool(har)) if spread else _lines(blocks)
    return opened("json" if spread else "jsonl", grouped(records))


def open_json_lines(blocks: Iterator[bytes]) -> OpenedFile:
    return opened("jsonl", grouped(_lines(blocks)))


def _lines(blocks: Iterable[bytes]) -> Iterator[NumberedFields]:
    lines = (line.strip() for block in blocks for line in block.splitlines())
    for number, line in enumerate(lines, 1):
        if line and not line.startswith((b"//", b"#", b"```")):
            try:
                value = from_json(line.removesuffix(b","))
            except ValueError:
                yield number, "not valid JSON"
            else:
                yield from ((number, each) for each in _records(value))


def _values(blocks: Iterator[bytes], is_har: bool) -> Iterator[NumberedFields]:
    """Objects one after another, within any arrays. They are numbered in place of lines."""
    decoder, text, place, number = json.JSONDecoder(), "", 0, 0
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
            yield from ((number, each) for each in _records(value))
        else:
            break


def _records(value: object) -> Iterator[dict[str, Any] | str]:
    if not isinstance(value, dict):
        yield "not a JSON object"
    elif "resourceSpans" in value:
        for resource in _objects(value, "resourceSpans"):
            shared = _first_few(_attributes(resource.get("resource")))
            for scope in _objects(resource, "scopeSpans") + _objects(
                resource, "instrumentationLibrarySpans"
            ):
                spans = filter(None, _objects(scope, "spans"))
                yield from (_flat(span) | _attributes(span) | shared for span in spans)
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


def _first_few(fields: dict[str, str]) -> dict[str, str]:
    """The shortest, as many as MAX_SHARED_CHARACTERS allows."""
    ordered = sorted(fields.items(), key=lambda field: len(field[1]))
    sizes = itertools.accumulate(20 + len(key) + len(value) for key, value in ordered)
    return dict(
        each for each, size in zip(ordered, sizes, strict=True) if size <= MAX_SHARED_CHARACTERS
    )


def _flat(value: dict[str, Any]) -> dict[str, str]:
    """Nested objects become keys with dots. Lists are left out."""
    flat: dict[str, str] = {}
    nested = [("", value, 0)]
    for prefix, owner, depth in nested:  # The outer keys come first, and so are never left out.
        for key, item in owner.items():
            if item is None or len(prefix) + len(key) > MAX_KEY_LENGTH or len(flat) >= MAX_FIELDS:
                continue
            if not isinstance(item, dict):
                flat[prefix + key] = "[...]" if isinstance(item, list) else str(item)
            elif depth < MAX_DEPTH and len(nested) < MAX_FIELDS:
                nested.append((f"{prefix}{key}.", item, depth + 1))
    return flat
