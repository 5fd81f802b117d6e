"""Tables with commas, semicolons, tabs, bars or blanks between the fields."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.estimator.core.events import EVENT_NAMES

from ..fields.columns import UNIT_OF_WORD, count_known
from ..reading import LINE, PROBLEM, EmptyFile, Notes, OpenedFile, Options
from ..text.stamps import CLOCK, DATED

BLANKS = " "
_FORMATS = {"\t": "tsv", ";": "csv", "|": "csv", ",": "csv", BLANKS: "columns"}
_PREAMBLE = 50  # lines that may stand above the header
MAX_NAME_WORDS = 8  # of a column
MAX_LABELS = 2  # in a row that only blanks divide, and that has no header: a class and an event
_DIGIT = re.compile(r"\d").search
_STAMP = re.compile(f"{DATED}|{CLOCK}").search
# Such a row's other fields. A level or a quantity with its unit is the sign of a log.
_LABEL = re.compile(
    r"(?!(INFO|DEBUG|WARN\w*|ERROR|[\d.]+ ?[mµun]?s)$)([^\s=\[\]]*|[^\W\d]+( \w+){1,2})"
).fullmatch
_DATA = re.compile(r"[-+]?\.?\d[\d.,:/ TZe+-]*")


def open_delimited(
    head: bytes, rest: Iterator[bytes], options: Options, notes: Notes, is_header_known: bool
) -> OpenedFile | None:
    """None unless the lines form a table: under names that we know, or else under any or none."""
    lines = head.split(b"\n", _PREAMBLE + 2)[:-1]
    texts = [line[:100_000].decode(errors="ignore") for line in lines]
    if is_header_known and (w3c := _w3c_header(texts)):
        software = re.search(rb"(?m)^#Software:(.*)", head)
        opened = _open_w3c(*w3c, itertools.chain([head], rest))
        return replace(opened, software=software[1].decode()) if software else opened
    found = (
        _find_header(texts, options) if is_header_known else _guess_header(texts, options, notes)
    )
    if found is None:
        return None
    separator, names, first = found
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


def _w3c_header(lines: list[str]) -> tuple[str, list[str]] | None:
    """The separator and the names, as IIS, Tomcat and CloudFront write them."""
    for line, below in itertools.pairwise([*lines, ""]):
        if line.startswith("#Fields:"):
            return "\t" if "\t" in below else BLANKS, line.replace("\0", "").split()[1:]
    return None


def _open_w3c(separator: str, names: list[str], blocks: Iterator[bytes]) -> OpenedFile:
    """Each #Fields line holds from there on. The columns are those of the first."""

    def tables() -> Iterator[pl.DataFrame]:
        line, present = 1, names
        for part in (part for block in blocks for part in re.split(rb"(?m)^(?=#Fields:)", block)):
            if part.startswith(b"#Fields:"):
                present = part.partition(b"\n")[0].decode().replace("\0", "").split()[1:] or names
            absent = [pl.lit(None, pl.String).alias(each) for each in {*names} - {*present}]
            rows = re.sub(rb"(?m)^#.*", b"", part)
            if separator == BLANKS:  # Tomcat puts quotes around a field, where IIS writes a plus.
                rows = re.sub(rb'"(?<!\S")[^"\n]*"', lambda text: text[0].replace(b" ", b"+"), rows)
            for table in _tables(iter([rows]), line, present, separator, set()):
                table = table.filter(
                    pl.any_horizontal(pl.nth(range(len({*present}))).is_not_null())
                )
                yield table.with_columns(absent).select(*dict.fromkeys(names), LINE, PROBLEM)
            line += part.count(b"\n")

    return OpenedFile(_FORMATS[separator], names, tables(), separator)


def _has_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether half of these lines are rows of such a table. Words alone line up only by chance."""
    rows = [_fields(line, separator) for line in lines if line.strip() and line[0] not in "#%"]
    widths = [width] if separator == BLANKS else range(min(width, 2), width + 2)
    fitting = (len(row) in widths and any(map(_DIGIT, row)) for row in rows)
    return 2 * sum(fitting) >= len(rows) or (separator != BLANKS and width > 1 and len(rows) < 5)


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
            if (
                score[0]
                and score > best_score
                and _is_header(names, lines[number + 1 :], separator)
            ):
                best, best_score = (separator, names, number + 1), score
    return best


def _is_header(names: list[str], below: list[str], separator: str) -> bool:
    is_prose = any(len(name.split()) > MAX_NAME_WORDS or _STAMP(name) for name in names)
    is_prose |= separator == BLANKS and any(re.search(r"[=\[\]]|:$", name) for name in names)
    return not is_prose and _has_rows(below, separator, len(names))


def _guess_header(
    lines: list[str], options: Options, notes: Notes
) -> tuple[str, list[str], int] | None:
    """No name is known: either there is no header, or flags will have to explain it."""
    rows = [(n, line) for n, line in enumerate(lines) if line.strip() and line[0] not in "#%"]
    if not rows:
        raise EmptyFile("the file holds no rows")
    middle = rows[min(len(rows), _PREAMBLE) // 2][1]
    separator = next((each for each in _FORMATS if each in middle.strip()), ",")
    width = len(typical := _fields(middle, separator))  # A title above the header has another.
    first, line = next((n, line) for n, line in rows if len(_fields(line, separator)) == width)
    fields, words = (
        _fields(line, separator),
        [each for each in typical if not _DATA.fullmatch(each)],
    )
    if not (options.time_column or _has_rows(lines[first:], separator, width)):
        return None
    if not any(_DATA.fullmatch(field) for field in fields):
        is_header = _is_header(fields, lines[first + 1 :], separator) and re.search(r"\d", middle)
        return (separator, fields, first + 1) if is_header or options.time_column else None
    are_labels = all(map(_LABEL, words)) and (separator != BLANKS or len(words) <= MAX_LABELS)
    if not (options.time_column or (are_labels and len(words) < width)):
        return None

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
