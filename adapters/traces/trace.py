"""A trace file, read once and checked, then played as often as needed."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

import numpy as np

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.recording import files_of
from queuetune.estimator.core.events import IS_OFFER, Batch, Floats, Jobs
from queuetune.estimator.core.hints import Hint, Hints
from queuetune.estimator.core.state import Records, grown

from . import formats
from .formats import recognise
from .interpret import Interpreter
from .reading import Notes, OpenedFile, Options
from .recorded import Recorded
from .spool import Spool

STANDARD_INPUT = "-"


class Trace:
    """Times count from the first row, whose own time is `origin`."""

    def __init__(self, name: str) -> None:
        self.name, self.format, self.notes = name, "", Notes()
        self.has_events = False
        self.classes: tuple[str, ...] = ()
        self.has_hints, self._hints = False, tuple[Hint, ...]()
        self.offered = np.zeros(0, np.int64)  # jobs of each class
        self.origin, self._end = math.inf, -math.inf
        self.sizeless = 0  # jobs; each is given the mean size of the others
        self._sizes = 0.0
        self._spool = Spool()
        self._recorded: Recorded | None = None

    def read(self, chunks: Iterator[bytes], options: Options) -> None:
        source = recognise(chunks, options, self.notes)
        if isinstance(source, OpenedFile):
            self._read_tables(source, options)
        else:
            self._recorded = Recorded()
            for rows in self._recorded.read(source, self.notes):
                self._add(rows, len(self._recorded.classes))
            self.format, self.classes = "recording", tuple(self._recorded.classes)
            self.has_events, self.has_hints = True, self._recorded.has_hints
        if not self.rows:
            examples = self.notes.examples
            why = " (line {}: {})".format(*examples[0]) if examples else ""
            raise InputError(f"no row can be used{why}")
        self._note_doubts()

    def _read_tables(self, source: OpenedFile, options: Options) -> None:
        tables = filter(len, source.tables)
        table = next(tables, None)
        if table is None:
            raise InputError("the file holds no rows below its header")
        interpreter = Interpreter(source, table, options, self.notes)
        with ThreadPoolExecutor(1) as other_core:
            while table is not None:
                following = other_core.submit(next, tables, None)
                self._add(interpreter.rows(table), len(interpreter.classes))
                table = following.result()
        self.format, self.classes = source.format, tuple(interpreter.classes)
        self.has_events = interpreter.columns.event is not None
        if interpreter.hints:
            self.has_hints, self._hints = True, tuple(interpreter.hints.numbers)

    def close(self) -> None:
        self._spool.close()
        if self._recorded:
            self._recorded.close()

    def _add(self, rows: Records, classes: int) -> None:
        if not len(rows):
            return
        self._spool.add(rows)
        # Contiguous copies pay for themselves: numpy is slow on the fields of packed records.
        time, sizes, index = rows["time"].copy(), rows["size"].copy(), rows["class_index"]
        self.origin = min(self.origin, float(time.min()))
        self._end = max(self._end, float(time.max()))
        if rows["event"].any():
            offered = IS_OFFER[rows["event"]]
            sizes, index = sizes[offered], index[offered]
        self.offered = grown(self.offered, classes - len(self.offered))
        self.offered += np.bincount(index, minlength=classes)
        sizeless = int(np.count_nonzero(np.isnan(sizes)))
        self.sizeless += sizeless
        self._sizes += float(np.nansum(sizes) if sizeless else sizes.sum())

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
            columns = self._since_origin(rows["time"]), self._sizes_of(rows), index
            yield Jobs(*columns, self.classes, hint=self._hints_of(rows))

    def _hints_of(self, rows: Records) -> Hints | None:
        return Hints(rows["hint"].astype(np.int32), self._hints) if self._hints else None

    def _sizes_of(self, rows: Records) -> Floats:
        size: Floats = rows["size"].copy()
        if self.sizeless:
            size[np.isnan(size) & IS_OFFER[rows["event"]]] = self.mean_size
        return size

    def event_chunks(self) -> Iterator[Batch]:
        if self._recorded:
            batches = self._recorded.batches()
            yield from (replace(batch, time=batch.time - self.origin) for batch in batches)
            return
        for rows in self._spool.chunks():
            index = rows["class_index"].astype(np.int32)
            time, size = self._since_origin(rows["time"]), self._sizes_of(rows)
            yield Batch(
                time,
                rows["event"].copy(),
                index,
                self.classes,
                size=size,
                hint=self._hints_of(rows),
            )


@contextmanager
def open_trace(
    path: str,
    options: Options,
    on_progress: Callable[[int], None] = lambda _: None,
    queue: str | None = None,
) -> Iterator[Trace]:
    """`on_progress` is told the bytes of each block. A folder is read as `queue`'s recording."""
    with closing(Trace("standard input" if path == STANDARD_INPUT else path)) as trace:
        try:
            trace.read(_blocks(path, queue, on_progress), options)
        except OSError as error:
            raise InputError(f"{trace.name}: {error.strerror or error}") from None
        except InputError as error:
            raise InputError(f"{trace.name}: {error}") from None
        yield trace


def _blocks(path: str, queue: str | None, on_progress: Callable[[int], None]) -> Iterator[bytes]:
    files = files_of(Path(path), queue) if Path(path).is_dir() else [Path(path)]
    if not files:
        raise InputError("this folder holds no such recording")
    for number, each in enumerate(files):
        if number:
            yield b"\n"  # The last file may end in the middle of a line.
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else each.open("rb") as file:
            while block := file.read(formats.BLOCK):
                on_progress(len(block))
                yield block
