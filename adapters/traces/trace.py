"""A trace file, read once and checked, then played as often as needed."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import BinaryIO
from unicodedata import normalize

import numpy as np
import polars as pl

from queuetune.adapters.errors import InputError, quoted
from queuetune.estimator.events import IS_OFFER, Batch, Floats, Jobs
from queuetune.estimator.state import Records, grown

from .formats import recognise
from .interpret import Interpreter
from .reading import Notes, Options
from .spool import Spool

STANDARD_INPUT = "-"
_BLOCK = 4 * 2**20  # bytes


class Trace:
    """Times count from the first row, whose own time is `origin`."""

    def __init__(self, name: str, spool: Spool) -> None:
        self.name, self.format, self.notes = name, "", Notes()
        self.has_events = False
        self.classes: tuple[str, ...] = ()
        self.offered = np.zeros(0, np.int64)  # jobs of each class
        self.origin, self._end = math.inf, -math.inf
        self.sizeless = 0  # jobs; each is given the mean size of the others
        self._sizes = 0.0
        self._spool = spool

    def read(self, chunks: Iterator[bytes], options: Options) -> None:
        source = recognise(chunks, options, self.notes)
        tables = filter(len, source.tables)
        sample = next(tables, None)
        if sample is None:
            raise InputError("the file holds no rows below its header")
        interpreter = Interpreter(source, sample, options, self.notes)
        table: pl.DataFrame | None = sample
        with ThreadPoolExecutor(1) as other_core:
            while table is not None:
                following = other_core.submit(next, tables, None)
                self._add(interpreter.rows(table), len(interpreter.classes))
                table = following.result()
        self.format, self.classes = source.format, tuple(interpreter.classes)
        self.has_events = interpreter.columns.event is not None
        if not self.rows:
            examples = self.notes.examples
            why = " (line {}: {})".format(*examples[0]) if examples else ""
            raise InputError(f"no row can be used{why}")
        self._note_doubts()

    def _add(self, rows: Records, classes: int) -> None:
        if not len(rows):
            return
        self._spool.add(rows)
        self.origin = min(self.origin, float(rows["time"].min()))
        self._end = max(self._end, float(rows["time"].max()))
        offered = IS_OFFER[rows["event"]]
        sizes = rows["size"][offered]
        self.offered = grown(self.offered, classes - len(self.offered))
        self.offered += np.bincount(rows["class_index"][offered], minlength=classes)
        self.sizeless += int(np.count_nonzero(np.isnan(sizes)))
        self._sizes += float(np.nansum(sizes))

    def _note_doubts(self) -> None:
        guesses, warnings = self.notes.guesses, self.notes.warnings
        if self._spool.unsorted:
            guesses["order"] = f"{self._spool.unsorted:,} rows are out of order; sorted by time"
        if self.sizeless and not self.has_events:
            why = "the mean of the others" if self.sizeless < self.jobs else "see --size-column"
            warnings["size"] = guesses["missing sizes"] = (
                f"{self.sizeless:,} of {self.jobs:,} jobs have no size; "
                f"each gets {self.mean_size:.6g} ({why})"
            )
        spellings: dict[str, str] = {}
        for name in self.classes:
            like = spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)
            if like != name:
                warnings["classes"] = f"{quoted(like)} and {quoted(name)} count as two classes"
        if skipped := self.notes.skipped.total():
            warnings["skipped"] = "{:,} lines were skipped; the first is line {}: {}".format(
                skipped, *self.notes.examples[0]
            )

    @property
    def rows(self) -> int:
        return len(self._spool)

    @property
    def jobs(self) -> int:
        return int(self.offered.sum())

    @property
    def duration(self) -> float:
        return float(self._since_origin(np.array([self._end]))[0])

    @property
    def mean_size(self) -> float:
        sized = self.jobs - self.sizeless
        return self._sizes / sized if sized else 1.0

    def _since_origin(self, time: Floats) -> Floats:
        """Drop the digits that are only the rounding error of a large timestamp."""
        if self.origin == 0:
            return time.copy()
        error = 4 * np.spacing(max(abs(self.origin), abs(self._end), 1e-9))
        return np.round(time - self.origin, max(-math.ceil(math.log10(error)), 0))

    def job_chunks(self) -> Iterator[Jobs]:
        """The offered jobs."""
        for rows in self._spool.chunks():
            if self.has_events:
                rows = rows[IS_OFFER[rows["event"]]]
            index = rows["class_index"].astype(np.int32)
            yield Jobs(self._since_origin(rows["time"]), self._sizes_of(rows), index, self.classes)

    def _sizes_of(self, rows: Records) -> Floats:
        size: Floats = rows["size"].copy()
        if self.sizeless:
            size[np.isnan(size) & IS_OFFER[rows["event"]]] = self.mean_size
        return size

    def event_chunks(self) -> Iterator[Batch]:
        for rows in self._spool.chunks():
            index = rows["class_index"].astype(np.int32)
            time, size = self._since_origin(rows["time"]), self._sizes_of(rows)
            yield Batch(time, rows["event"].copy(), index, self.classes, size=size)


@contextmanager
def open_trace(
    path: str, options: Options, on_progress: Callable[[int], None] = lambda _: None
) -> Iterator[Trace]:
    """`on_progress` is told the size of each block of bytes that was read."""
    name = "standard input" if path == STANDARD_INPUT else path
    with closing(Spool()) as spool:
        trace = Trace(name, spool)
        try:
            with ExitStack() as stack:
                file = sys.stdin.buffer
                if path != STANDARD_INPUT:
                    file = stack.enter_context(Path(path).open("rb"))
                trace.read(_blocks(file, on_progress), options)
        except OSError as error:
            raise InputError(f"{name}: {error.strerror or error}") from None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        yield trace


def _blocks(file: BinaryIO, on_progress: Callable[[int], None]) -> Iterator[bytes]:
    while block := file.read(_BLOCK):
        on_progress(len(block))
        yield block
