"""Tables from records that each name their own fields, as in JSON and logfmt."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import polars as pl

from queuetune.adapters.client.errors import InputError

from ..reading import LINE, PROBLEM, OpenedFile

AT_ONCE = 20_000  # records in a table
MAX_CHARACTERS = 2**25  # of the values in a table
MAX_KEYS = 200  # The commonest among the first records become the columns.

NumberedFields = tuple[int, dict[str, Any] | str]  # a line's number, and its fields or its problem


def grouped(records: Iterator[NumberedFields]) -> Iterator[list[NumberedFields]]:
    group: list[NumberedFields] = []
    characters = 0
    for record in records:
        group.append(record)
        characters += sum(map(len, record[1].values())) if isinstance(record[1], dict) else 0
        if len(group) >= AT_ONCE or characters > MAX_CHARACTERS:
            yield group
            group, characters = [], 0
    yield group


def opened(name: str, groups: Iterator[list[NumberedFields]]) -> OpenedFile:
    first = next(groups)
    keys = (key for _, each in first if isinstance(each, dict) for key in each)
    counts = Counter(key for key in keys if not key.startswith("\0"))
    commonest = dict(counts.most_common(MAX_KEYS))
    names = [key for key in counts if key in commonest]
    if not names and first and isinstance(first[0][1], str):
        raise InputError(f"line {first[0][0]}: {first[0][1]}; write one object on each line")
    tables = (_table(group, names) for group in itertools.chain([first], groups))
    return OpenedFile(name, names, tables, filled=commonest)


def _table(records: list[NumberedFields], names: list[str]) -> pl.DataFrame:
    def problem_of(record: dict[str, Any] | str) -> str | None:
        if isinstance(record, str):
            return record
        return (
            "an object without any of the first lines' keys"
            if record.keys().isdisjoint(names)
            else None
        )

    objects = [record if isinstance(record, dict) else {} for _, record in records]
    try:
        columns = [
            pl.Series(name, [each.get(name) for each in objects], pl.String) for name in names
        ]
    except UnicodeEncodeError:
        raise InputError("not valid JSON: a string holds half of a surrogate pair") from None
    lines = pl.Series(LINE, [number for number, _ in records], pl.Int64)
    problems = pl.Series(PROBLEM, [problem_of(record) for _, record in records], pl.String)
    return pl.DataFrame([*columns, lines, problems])
