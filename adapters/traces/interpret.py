"""From a table of text to rows of numbers. Every format passes through here."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.estimator.core.events import DEFAULT_CLASS, EVENT_CODES, EVENT_NAMES
from queuetune.estimator.core.state import Records

from .columns import choose_columns
from .hints import HintReader
from .numbers import choose_decimal, read_numbers
from .reading import LINE, PROBLEM, Notes, OpenedFile, Options
from .spool import ROW
from .times import TimeReader

FEW_CLASSES = 6  # comparing with each of so many is faster than hashing

_NO_SIZE = ["", "-", "n/a", "na", "null", "none", "unknown"]
# A comment or a row of totals; but not a spreadsheet's error, such as #N/A or #DIV/0!.
_NOT_DATA = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|```|(?i:(grand )?(totals?|sum):?$)")

# Rows that cannot be used, why, and the column to quote.
Check = tuple[pl.Series, str, pl.Series]


class Interpreter:
    def __init__(
        self, source: OpenedFile, sample: pl.DataFrame, options: Options, notes: Notes
    ) -> None:
        self.classes: dict[str, int] = {}
        if source.log_class:
            class_column = options.class_column or source.log_class
            options = replace(options, class_column=class_column, skip_bad=True)
        self.columns = columns = choose_columns(source.columns, options)
        self._source, self._options, self._notes = source, options, notes
        notes.guesses.update(columns.describe())
        if source.size_is and not options.size_column:
            notes.guesses["size column"] = source.size_is
        if source.log_class:
            notes.guesses["columns"] = ", ".join(source.columns)
        numeric = [sample[name] for name in (columns.time, *columns.size)]
        self._decimal = {"point": ".", "comma": ","}.get(options.decimal or "") or choose_decimal(
            numeric, source.separator
        )
        if self._decimal == ",":
            notes.guesses["decimal mark"] = "comma"
        clock = sample[columns.time].cast(pl.String).str.contains(r"^\s*\d\d?:\d\d").any()
        self._date = columns.date if clock else None
        unit = columns.time_unit or source.time_unit
        self._times = TimeReader(self._time_text(sample), unit, self._decimal, options, notes)
        if self._decimal == "." and not self._times.has_dates:
            source.numeric.update([columns.time, *columns.size])
            source.numeric.difference_update([columns.class_, columns.event, columns.hint])
        self.hints = HintReader(sample[columns.hint], self._decimal) if columns.hint else None
        if self.hints:
            notes.guesses["hint column"] += (
                ", as numbers" if self.hints.is_numeric else ", as labels"
            )
        self._spellings: dict[str, int] = {}  # of the classes, with their numbers

    def _time_text(self, table: pl.DataFrame) -> pl.Series:
        time = table[self.columns.time]
        return table[self._date] + " " + time if self._date else time

    def rows(self, table: pl.DataFrame) -> Records:
        """The table's usable rows. A size that the file does not give is NaN."""
        text = self._time_text(table)
        time = self._times.read(text)
        checks: list[Check] = [(~_is_time(time), "bad time", text)]
        size, event = self._sizes(table, checks), self._events(table, checks)
        if self.columns.class_:
            names = table[self.columns.class_].cast(pl.String).fill_null("")
        else:
            names = pl.repeat("", len(table), eager=True)
        numbers = self._class_numbers(names)
        unknown = numbers.min(initial=0) < 0
        if unknown:
            for name in names.unique().head(4 * limits.CLASSES):
                if problem := limits.name_problem(_tidy(name) or DEFAULT_CLASS):
                    checks.append((names == name, f"the class {problem}", names))

        bad = table[PROBLEM].is_not_null()
        for failed, _, _ in checks:
            bad |= failed
        if bad.any():
            self._refuse(table, bad, checks)
            time, size, event, names = (each.filter(~bad) for each in (time, size, event, names))
        if len(numbers) > len(names) or unknown:
            self._learn_classes(names)
            numbers = self._class_numbers(names)
        rows = np.empty(len(time), ROW)
        rows["time"], rows["size"] = time.to_numpy(), size.to_numpy()
        rows["event"], rows["class_index"] = event.to_numpy(), numbers
        rows["hint"] = (
            self.hints.read(table[str(self.columns.hint)].filter(~bad)) if self.hints else 0
        )
        return rows

    def _sizes(self, table: pl.DataFrame, checks: list[Check]) -> pl.Series:
        columns = self.columns
        if columns.start and columns.end:
            start, end = (self._times.read(table[name]) for name in (columns.start, columns.end))
            for time, text in ((start, table[columns.start]), (end, table[columns.end])):
                checks.append((~_is_time(time) & ~_blank(text), "bad time", text))
            checks.append(((end < start).fill_null(False), "ends before it starts", text))
            return end - start
        total = pl.Series(np.full(len(table), 0.0 if columns.size else np.nan))
        for name, weight in columns.size.items():
            size = read_numbers(table[name], self._decimal)
            wrong = ~size.is_between(0, 1e18).fill_null(True)
            if size.null_count():
                wrong |= size.is_null() & ~_blank(table[name])
            checks.append((wrong, "bad size (give a finite number, 0 or more)", table[name]))
            total += size * weight
        return total

    def _events(self, table: pl.DataFrame, checks: list[Check]) -> pl.Series:
        if self.columns.event is None:
            return pl.Series(np.zeros(len(table), np.uint8))
        text = table[self.columns.event].cast(pl.String)
        codes = {each: EVENT_CODES.get(_tidy(each).lower()) for each in text.drop_nulls().unique()}
        event = text.replace_strict(codes, default=None, return_dtype=pl.UInt8)
        checks.append((event.is_null(), f"bad event (use {', '.join(EVENT_NAMES)})", text))
        return event

    def _class_numbers(self, names: pl.Series) -> NDArray[np.int16]:
        """-1 for a spelling that is new."""
        if len(self._spellings) > FEW_CLASSES:
            places = names.cast(pl.Enum(list(self._spellings)), strict=False).to_physical()
            numbers = pl.Series(list(self._spellings.values()), dtype=pl.Int16).gather(places)
            return numbers.fill_null(-1).to_numpy()
        found = np.full(len(names), -1, np.int16)
        for spelling, number in self._spellings.items():
            found += (names == spelling).to_numpy() * np.int16(number + 1)
        return found

    def _learn_classes(self, names: pl.Series) -> None:
        for spelling in names.unique(maintain_order=True):
            name = _tidy(spelling) or DEFAULT_CLASS
            self._spellings[spelling] = self.classes.setdefault(name, len(self.classes))
            if len(self.classes) > limits.CLASSES:
                raise InputError(
                    f"column {quoted(self.columns.class_)} has more than {limits.CLASSES} classes: "
                    "choose another with --class-column, or --class-column none"
                )

    def _refuse(self, table: pl.DataFrame, bad: pl.Series, checks: list[Check]) -> None:
        """Stop at a bad row, or note it. Empty rows, comments and totals are not data at all."""
        notes = self._notes
        cells = table.select(pl.exclude(LINE, PROBLEM)).filter(bad).rows()
        for index, row in zip(bad.arg_true(), cells, strict=True):
            texts = [text for cell in row if cell is not None and (text := str(cell).strip())]
            reason, value = table[PROBLEM][index], ""
            if texts and (_NOT_DATA.match(texts[0]) or texts == self._source.columns):
                continue
            if reason is None:
                if set(texts) <= {"-"}:
                    continue
                _, reason, column = next(check for check in checks if check[0][index])
                value = f": {quoted(column[index] or '')}"
            notes.skip(table[LINE][index], reason, value, self._options)


def _is_time(seconds: pl.Series) -> pl.Series:
    return seconds.is_between(-limits.TIME, limits.TIME).fill_null(False)


def _blank(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String).str.strip_chars().str.to_lowercase()
    return text.is_in(_NO_SIZE).fill_null(True)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())
