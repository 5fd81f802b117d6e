"""What the user said about a file, and what was guessed or skipped while reading it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from queuetune.adapters.client.errors import InputError

# Every table has the column LINE. A format may add PROBLEM, for rows that it could not split.
LINE, PROBLEM = "\0line", "\0problem"

Stamp = Literal["start", "end", "unclear"]

EXAMPLES = 20  # skipped lines that are kept to be shown


class EmptyFile(InputError):
    """Among several files, that is no fault."""


@dataclass(frozen=True)
class Options:
    """Each is the flag of the same name. None asks for a guess."""

    time_column: str | None = None
    class_column: str | None = None
    size_column: str | None = None
    event_column: str | None = None
    hint_column: str | None = None
    start_column: str | None = None
    end_column: str | None = None
    log_format: str | None = None
    log_pattern: str | None = None
    log_servers: int | None = None
    only: str | None = None
    duration_unit: str | None = None
    exact_times: bool = False
    time_unit: str | None = None
    date_order: str | None = None
    zone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_bad: bool = False


@dataclass
class Notes:
    guesses: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)  # guesses that may well be wrong
    question: str = ""  # what must be stated before the sizes can be taken for seconds
    lines_before: int = 0  # empty ones, that the format of the present file did not get
    not_jobs: int = 0  # rows that record something else
    skipped: Counter[str] = field(default_factory=Counter)  # lines, by reason
    examples: list[tuple[int, str]] = field(default_factory=list)

    def skip(self, line: int, reason: str, value: str, options: Options) -> None:
        line += self.lines_before
        if not options.skip_bad:
            raise InputError(f"line {line}: {reason}{value}. Mend it, or use --skip-bad")
        self.skipped[reason] += 1
        if len(self.examples) < EXAMPLES:
            self.examples.append((line, reason + value))


@dataclass(frozen=True)
class Layout:
    """What some tool's columns mean. What it leaves open is told by the usual names."""

    tool: str = ""
    needs: tuple[str, ...] = ()  # the columns by which it is known
    software: str = ""  # and a word of the header that names the program, if there must be one
    is_log: bool = True  # If so, other kinds of line are normal, and are skipped.
    needs_duration: bool = False  # whether only that can show that a row is a request
    time: str | None = None
    stamp: Stamp = "start"  # of a request, that the time marks
    duration: str | None = None  # that may include waiting
    unit: str | None = None
    size: str | None = None  # any other size
    size_is: str | None = None  # for a size that is derived
    wait: str | None = None  # seconds before the duration or size began
    came: str | None = None  # the time of arrival, where the duration is the service alone
    class_: str | None = "none"
    hint: str | None = None
    derived: Mapping[str, pl.Expr] = field(default_factory=dict)  # more columns
    refused: pl.Expr | None = None  # these two beside what the status shows
    timed_out: pl.Expr | None = None
    warning: str | None = None  # what is wrong with every log of this kind
    jobs: tuple[pl.Expr, ...] = ()  # The first that holds for any of the first rows tells the jobs.


@dataclass
class OpenedFile:
    """A file that has been recognised."""

    format: str
    columns: list[str]
    tables: Iterator[pl.DataFrame]
    separator: str = ","
    time_unit: str | None = None  # where the file or its format says
    layout: Layout | None = None  # where the format says
    software: str = ""  # what the header says of the program that wrote the file
    filled: Mapping[str, int] = field(default_factory=dict)  # how many of the first rows have each
    # Columns found to hold plain numbers. A format may then skip their text, for speed.
    numeric: set[str] = field(default_factory=set)
