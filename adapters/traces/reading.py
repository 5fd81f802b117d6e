"""What the user said about a file, and what was guessed or skipped while reading it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import polars as pl

from queuetune.adapters.client.errors import InputError

# Every table has the column LINE. A format may add PROBLEM, for rows that it could not split.
LINE, PROBLEM = "\0line", "\0problem"

EXAMPLES = 20  # skipped lines that are kept to be shown


@dataclass(frozen=True)
class Options:
    """Each is the flag of the same name. None asks for a guess."""

    time_column: str | None = None
    class_column: str | None = None
    size_column: str | None = None
    event_column: str | None = None
    hint_column: str | None = None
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
    skipped: Counter[str] = field(default_factory=Counter)  # lines, by reason
    examples: list[tuple[int, str]] = field(default_factory=list)

    def skip(self, line: int, reason: str, value: str, options: Options) -> None:
        if not options.skip_bad:
            raise InputError(f"line {line}: {reason}{value}. Mend it, or use --skip-bad")
        self.skipped[reason] += 1
        if len(self.examples) < EXAMPLES:
            self.examples.append((line, reason + value))


@dataclass
class OpenedFile:
    """A file that has been recognised."""

    format: str
    columns: list[str]
    tables: Iterator[pl.DataFrame]
    separator: str = ","
    time_unit: str | None = None  # where the file or its format says
    # A log's default class column. Other kinds of line are normal in a log, and are skipped.
    log_class: str | None = None
    size_is: str | None = None
    # Columns found to hold plain numbers. A format may then skip their text, for speed.
    numeric: set[str] = field(default_factory=set)
