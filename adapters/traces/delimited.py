"""Tables with commas, semicolons, tabs, bars or blanks between the fields."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.estimator.core.events import EVENT_NAMES

from .columns import UNIT_OF_WORD, count_known
from .reading import LINE, PROBLEM, EmptyFile, Notes, OpenedFile, Options

BLANKS = " "
_FORMATS = {"\t": "tsv", ";": "csv", "|": "csv", ",": "csv", BLANKS: "columns"}
_PREAMBLE = 50  # lines that may stand above the header
_DATA = re.compile(r"[-+]?\.?\d[\d.,:/ TZe+-]*")


def open_delimited(
    head: bytes, rest: Iterator[bytes], options: Options, notes: Notes
) -> OpenedFile:
    lines = head.split(b"\n", _PREAMBLE + 2)[:-1]
    texts = [line[:100_000].decode(errors="ignore") for line in lines]
    found = _w3c_header(texts) or _find_header(texts, options)
    separator, names, first = found or _guess_header(texts, options, notes)
    names = [name.replace("\0", "") for name in names]  # Our own columns' names start with that.
    notes.guesses["separator"] = "blanks" if separator == BLANKS else repr(separator)

    unit = None
    below = _fields(texts[first], separator) if first < len(texts) else []
    if below and not any(re.search(r"\d", field) for field in below):
        units = [UNIT_OF_WORD.get(field.strip("()[] ").lower()) for field in below]
        if any(units) or any(field.startswith(("(", "[")) for field in below):
            unit, first = next(filter(None, units), None), first + 1

    body = head[sum(len(line) + 1 for line in lines[:first]) :]
    numeric: set[str] = set()
    tables = _tables(itertools.chain([body], rest), first + 1, names, separator, numeric)
    return OpenedFile(_FORMATS[separator], names, tables, separator, unit, numeric=numeric)


def _fields(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return line.split()
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _w3c_header(lines: list[str]) -> tuple[str, list[str], int] | None:
    """As IIS and CloudFront write it."""
    for number, (line, below) in enumerate(itertools.pairwise([*lines, ""])):
        if line.startswith("#Fields:"):
            return "\t" if "\t" in below else BLANKS, line.split()[1:], number + 1
    return None


def _find_header(lines: list[str], options: Options) -> tuple[str, list[str], int] | None:
    """The separator, the names and the number of lines up to the data."""
    best, best_score = None, (0, False)
    for number, line in enumerate(lines[:_PREAMBLE]):
        below = next((each for each in lines[number + 1 :] if each.strip()), line)
        for separator in _FORMATS:
            names = _fields(line.lstrip("# "), separator)
            width = len(_fields(below, separator))
            # A title in plain words also has blanks between them, and may well say "time".
            if separator == BLANKS and width != len(names):
                continue
            if any(_DATA.fullmatch(name) for name in names):
                continue
            score = count_known(names, options), width > 1
            if score[0] and score > best_score:
                best, best_score = (separator, names, number + 1), score
    return best


def _guess_header(lines: list[str], options: Options, notes: Notes) -> tuple[str, list[str], int]:
    """No name is known: either there is no header, or flags will have to explain it."""
    rows = [(n, line) for n, line in enumerate(lines) if line.strip() and line[0] not in "#%"]
    if not rows:
        raise EmptyFile("the file holds no rows")
    middle = rows[min(len(rows), _PREAMBLE) // 2][1]
    if not options.time_column and re.search(
        r'"[A-Z]{3,7} /|\[[^]]*\d:\d\d:\d\d[^]]*\] |\b(GET|POST) /', middle
    ):
        raise InputError(
            f"a line such as {quoted(middle)} is of no known format: give the format string from "
            "the server's config as --log-format"
        )
    separator = next((each for each in _FORMATS if each in middle.strip()), ",")
    width = len(_fields(middle, separator))  # A title above the header has another.
    first, line = next((n, line) for n, line in rows if len(_fields(line, separator)) == width)
    fields = _fields(line, separator)
    if not any(_DATA.fullmatch(field) for field in fields):
        return separator, fields, first + 1

    names: list[str] = []
    for number, field in enumerate(fields, 1):
        roles = ["time", "size"] if _DATA.fullmatch(field) else ["class"]
        roles = ["event"] if field.lower() in EVENT_NAMES else roles
        names.append(next((role for role in roles if role not in names), str(number)))
    notes.guesses["header"] = f"none; the columns are taken as {', '.join(names)}"
    if len(names) > 3 or any(name.isdigit() for name in names):
        notes.warnings["header"] = (
            f"there is no header, so {quoted(line)} is read as {', '.join(names)}; "
            "--time-column, --class-column and --size-column take a column's number"
        )
    return separator, names, first


def _tables(
    blocks: Iterator[bytes], line: int, names: list[str], separator: str, numeric: set[str]
) -> Iterator[pl.DataFrame]:
    width = len(names)
    keep = {name: str(names.index(name)) for name in names}
    for block in blocks:
        if separator != BLANKS and b'"' in block:
            if block.count(b'"') % 2:  # The block ends inside a quoted field.
                block += next(blocks, b"")
            table = _split_quoted(block, line, width, separator)
            line += block.count(b"\n")
        elif block:
            table = _split_plain(block, line, width, separator, [keep[name] for name in numeric])
            line += len(table)
        else:
            continue
        surplus, problem = table[str(width)], pl.lit(None, pl.String)
        if surplus.null_count() < len(table):
            too_long = pl.lit(f"more fields than the {width} columns")
            problem = pl.when(surplus.str.strip_chars() != "").then(too_long)
        columns = [table[place].alias(name) for name, place in keep.items()]
        yield pl.DataFrame([*columns, table[LINE]]).with_columns(problem.alias(PROBLEM))


def _schema(width: int) -> dict[str, type[pl.String]]:
    """One column more than the header has, to catch rows that are too long."""
    return {str(place): pl.String for place in range(width + 1)}


def _split_plain(
    block: bytes, line: int, width: int, separator: str, numeric: list[str]
) -> pl.DataFrame:
    if separator == BLANKS:
        block = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", block))
    # Polars takes the number of fields from the first row, so we supply that row.
    header = separator.join(_schema(width)).encode() + b"\n"
    read = functools.partial(
        pl.read_csv,
        header + block,
        separator=separator,
        quote_char=None,
        infer_schema=False,
        truncate_ragged_lines=True,
    )
    try:
        table = read(schema_overrides=dict.fromkeys(numeric, pl.Float64))
    except pl.exceptions.ComputeError:
        table = read()
    return table.hstack([pl.Series(LINE, np.arange(line, line + len(table)))])


def _split_quoted(block: bytes, line: int, width: int, separator: str) -> pl.DataFrame:
    text = io.StringIO(block.decode())
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    rows, numbers, padding = [], [line], [""] * (width + 1)
    try:
        for row in reader:
            rows.append((row + padding)[: width + 1])
            numbers.append(line + reader.line_num)
    except csv.Error:
        raise InputError(f"line {numbers[-1]}: a quote opens here and is never closed") from None
    if block.count(b'"') % 2 and numbers[-1] - numbers[-2] > 1:
        raise InputError(f"line {numbers[-2]}: a quote opens here and is never closed")
    table = pl.DataFrame(rows, schema=_schema(width), orient="row")
    return table.with_columns(pl.Series(LINE, numbers[:-1]))
