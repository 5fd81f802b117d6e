"""From a table of text to rows of numbers. Every format passes through here."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.client.web.failures import is_failing_status
from queuetune.estimator.core.events import DEFAULT_CLASS, EVENT_CODES, EVENT_NAMES
from queuetune.estimator.core.state import Records

from ..jobs.spool import ROW, SERVED, TIMED_OUT, TIMED_ROW, TURNED_AWAY
from ..reading import LINE, PROBLEM, Layout, Notes, OpenedFile, Options
from .columns import choose_columns, listed, usual
from .durations import read_amounts, states_units
from .hints import HintReader
from .numbers import choose_decimal, read_numbers
from .requests import GAVE_UP, REFUSED
from .times import TimeReader
from .units import WHOLE_SECONDS, no_duration

MAX_DISORDER_SHARE = 0.002  # of the lines; several writers cause a little
# HTTP statuses. A proxy writes 0 or -1 if the request ended before it had any answer.
REFUSALS, TIMEOUTS = [429, 503], [-1, 0, 408, 460, 499, 504]
FEW_CLASSES = 6  # comparing with each of so many is faster than hashing

_NO_SIZE = ["", "-", "n/a", "na", "null", "none", "unknown"]
# A comment or a row of totals; but not a spreadsheet's error, such as #N/A or #DIV/0!.
_NOT_DATA = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|```|(?i:(grand )?(totals?|sum):?$)")

# Rows that cannot be used, why, and the column to quote.
Check = tuple[pl.Series, str, pl.Series]


class Interpreter:
    """`earlier` has read a file before this one, and its classes and hints keep their numbers."""

    def __init__(
        self,
        source: OpenedFile,
        names: list[str],
        layout: Layout,
        sample: pl.DataFrame,
        options: Options,
        notes: Notes,
        earlier: "Interpreter | None" = None,
    ) -> None:
        self.classes: dict[str, int] = earlier.classes if earlier else {}
        options = replace(options, skip_bad=options.skip_bad or layout.is_log)
        self.columns = columns = choose_columns(names, options, layout)
        self._source, self._layout, self._options, self._notes = source, layout, options, notes
        self._wait = layout.wait if set(columns.size) <= {layout.duration, layout.size} else None
        self.is_timed = bool(columns.is_latency or self._wait)
        self.may_wait_within = columns.is_latency and not (columns.start or layout.came)
        self._needs_duration = bool(
            columns.is_latency and columns.size and (layout.is_log or columns.status)
        )
        numeric = [sample[name] for name in (columns.time, *columns.size)]
        self._decimal = {"point": ".", "comma": ","}.get(options.decimal or "") or choose_decimal(
            numeric, source.separator
        )
        clock = sample[columns.time].cast(pl.String).str.contains(r"^\s*\d\d?:\d\d").any()
        self._date = columns.date if clock else None
        unit = columns.time_unit or source.time_unit
        self._times = TimeReader(self._time_text(sample), unit, self._decimal, options, notes)
        self.has_unit = bool(columns.unit or not columns.size or states_units(numeric[-1]))
        self.has_real_time = self._times.is_real or layout.is_log
        if self._decimal == "." and not self._times.has_dates and not layout.is_log:
            source.numeric.update([columns.time, *columns.size])
            source.numeric.intersection_update(source.columns)
            source.numeric.difference_update([columns.class_, columns.event, columns.hint])
        self.hints: HintReader | None = earlier.hints if earlier else None
        if columns.hint and not self.hints:
            self.hints = HintReader(sample[columns.hint], self._decimal)
        self.routes: HintReader = earlier.routes if earlier else HintReader(pl.Series())
        self._spellings: dict[str, int] = {}  # of the classes, with their numbers
        self.stamps_end: bool = earlier.stamps_end if earlier else self._find_stamp(sample)
        self._note_guesses(names, sample)
        self._doubt_sizes(names, sample)

    @property
    def meaning(self) -> tuple[object, ...]:
        """What files must share to be read as one."""
        columns = self.columns
        return self.is_timed, columns.stamp, columns.size, columns.event is None

    def _find_stamp(self, sample: pl.DataFrame) -> bool:
        """A line is written when its request ends, so stamps of the start are out of order."""
        if self.columns.stamp != "unclear":
            return self.columns.stamp == "end"
        steps = self._times.read(self._time_text(sample)).drop_nulls().diff()
        return bool((steps < 0).sum() <= MAX_DISORDER_SHARE * len(steps))

    def _note_guesses(self, names: list[str], sample: pl.DataFrame) -> None:
        columns, layout, guesses = self.columns, self._layout, self._notes.guesses
        guesses.update({"layout": layout.tool} if layout.tool else {})
        guesses.update(columns.describe())
        if layout.size_is and not self._options.size_column:
            guesses["size column"] = layout.size_is
        if layout.is_log:
            guesses["columns"] = ", ".join(names[:40])
        if self._decimal == ",":
            guesses["decimal mark"] = "comma"
        if self.hints and columns.hint:
            guesses["hint column"] += ", as numbers" if self.hints.is_numeric else ", as labels"
        if columns.is_latency and columns.size:
            marks, other = ("end", "start") if self.stamps_end else ("start", "end")
            why = ", to judge by the order of the lines" if columns.stamp == "unclear" else ""
            guesses["stamp"] = f"the {marks} of each job{why} (or --{other}-column {columns.time})"
        if not self.has_unit and columns.is_latency:
            guesses["size column"] += ", shown as s, though nothing says so (--duration-unit)"
        if layout.warning:
            self._notes.warnings["layout"] = layout.warning
        if layout.size_is == "bytes sent" and not self._options.size_column:
            self._notes.warnings["bytes"] = (
                "no line has a duration, so bytes stand in for the work, and the log cannot show "
                "the load. Log $request_time or %D, or name that field with --log-format"
            )
        if (name := usual("application", names)) and (count := sample[name].n_unique()) > 1:
            self._notes.warnings["applications"] = (
                f"{count} services are taken for one queue: choose one with --only {name}=NAME"
            )

    def _doubt_sizes(self, names: list[str], sample: pl.DataFrame) -> None:
        """Beside a simulator's bare times, a size is in their unit, and a job without one has 1."""
        columns, notes = self.columns, self._notes
        if columns.event or not self.has_real_time:
            return
        if columns.is_amount or not (columns.size or columns.end):
            notes.question = no_duration(listed(names))
        elif self._layout.is_log and columns.is_latency and columns.unit == "s" and columns.size:
            text = sample[next(iter(columns.size))].cast(pl.String)
            if text.str.contains(r"^(\d+|-)$").all() and 2 * (text == "0").sum() > len(text):
                notes.question = WHOLE_SECONDS

    def _time_text(self, table: pl.DataFrame) -> pl.Series:
        time = table[self.columns.time]
        return table[self._date] + " " + time if self._date else time

    def rows(self, table: pl.DataFrame) -> Records:
        """The table's usable rows. A size that the file does not give is NaN."""
        text = self._time_text(table)
        time = self._times.read(text)
        checks: list[Check] = [(~_is_time(time), "bad time", text)]
        size, event = self._sizes(table, time, checks), self._events(table, checks)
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
        rows = np.empty(len(time), TIMED_ROW if self.is_timed else ROW)
        rows["time"], rows["size"] = time.to_numpy(), size.to_numpy()
        rows["event"], rows["class_index"] = event.to_numpy(), numbers
        rows["hint"] = (
            self.hints.read(table[str(self.columns.hint)].filter(~bad))
            if self.hints and self.columns.hint
            else 0
        )
        if not self.is_timed:
            return rows
        table = table.filter(~bad)
        status = self._statuses(table)
        self._add_timing(rows, table)
        self._add_outcomes(rows, table, status)
        return self._requests_among(rows, status) if self._needs_duration else rows

    def _statuses(self, table: pl.DataFrame) -> pl.Series:
        if not self.columns.status:
            return pl.repeat(None, len(table), dtype=pl.Int64, eager=True)
        return read_numbers(table[self.columns.status], ".").cast(pl.Int64, strict=False)

    def _requests_among(self, rows: Records, status: pl.Series) -> Records:
        """Without a duration, only its answer can show that a row of a log is a request.

        One that has no time at an upstream server was answered by the proxy, and is no job there.
        """
        is_request = ~np.isnan(rows["size"]) | (rows["fate"] != SERVED)
        if not any(name.startswith("upstream") for name in self.columns.size):
            is_request |= status.is_not_null().to_numpy()
        self._notes.not_jobs += int((~is_request).sum())
        requests: Records = rows[is_request]
        return requests

    def _add_timing(self, rows: Records, table: pl.DataFrame) -> None:
        rows["wait"] = 0
        if self._wait:
            rows["wait"] = table[self._wait].fill_null(0).to_numpy()
        elif self._layout.came:
            came = self._times.read(table[self._layout.came]).to_numpy()
            rows["wait"] = np.nan_to_num(rows["time"] - rows["size"] - came).clip(0, limits.TIME)
        elif self.columns.start:
            began = self._times.read(table[self.columns.start]).to_numpy()
            rows["wait"] = np.nan_to_num(began - rows["time"]).clip(0, limits.TIME)

    def _add_outcomes(self, rows: Records, table: pl.DataFrame, status: pl.Series) -> None:
        def is_among(statuses: list[int]) -> NDArray[np.bool_]:
            return status.is_in(statuses).fill_null(False).to_numpy()

        rows["route"] = self.routes.read(table[self.columns.route]) if self.columns.route else 0
        failing = [each for each in status.drop_nulls().unique() if is_failing_status(each, {})]
        rows["failed"], rows["fate"] = is_among(failing), SERVED
        rows["fate"][is_among(TIMEOUTS)] = TIMED_OUT
        rows["fate"][is_among(REFUSALS)] = TURNED_AWAY
        for name, fate in ((REFUSED, TURNED_AWAY), (GAVE_UP, TIMED_OUT)):
            if name in table.columns:
                rows["fate"][table[name].fill_null(False).to_numpy()] = fate

    def _sizes(self, table: pl.DataFrame, time: pl.Series, checks: list[Check]) -> pl.Series:
        columns = self.columns
        if columns.end:
            times = [time]
            for text in (table[name] for name in (columns.start, columns.end) if name):
                times.append(self._times.read(text))
                checks.append((~_is_time(times[-1]) & ~_blank(text), "bad time", text))
            size = times[-1] - times[-2]
            checks.append(((size < 0).fill_null(False), "ends before it starts", text))
            return size
        total = pl.Series(np.full(len(table), 0.0 if columns.size else np.nan))
        for name, weight in columns.size.items():
            size = read_amounts(table[name], self._decimal, weight)
            wrong = ~size.is_between(0, 1e18).fill_null(True)
            if size.null_count():
                wrong |= size.is_null() & ~_blank(table[name])
            if self._layout.is_log:  # Logs write -1 for what they do not know.
                unknown = (size < 0).fill_null(False)
                wrong, size = wrong & ~unknown, size.set(unknown, None)
            checks.append((wrong, "bad size (give a finite number, 0 or more)", table[name]))
            total += size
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
        own = len(set(self._source.columns))  # Derived columns come after those.
        cells = [row[:own] for row in table.drop(LINE, PROBLEM).filter(bad).rows()]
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
