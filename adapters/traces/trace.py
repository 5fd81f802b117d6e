"""A trace file, read once and checked, then played as often as needed."""

import copy
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unicodedata import normalize

import numpy as np

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.client.web.routes import Routes
from queuetune.adapters.protocol.recording import files_of
from queuetune.estimator.core.events import IS_OFFER, Batch, Floats, Jobs
from queuetune.estimator.core.hints import HintKey, Hints
from queuetune.estimator.core.state import Records, grown

from .fields.interpret import Interpreter
from .fields.layouts import layout_of
from .fields.requests import Requests
from .fields.times import EPOCH_SECONDS
from .fields.units import doubt_unit
from .formats.recognise import recognise
from .formats.recorded import Recorded
from .jobs.clock import TICKS, Clock, spread
from .jobs.latencies import Logged, as_served, study
from .jobs.record import events_of, requests_of
from .jobs.spool import Spool
from .reading import EmptyFile, Notes, OpenedFile, Options
from .text import packing, stream

STANDARD_INPUT = "-"

File = tuple[str, Iterator[bytes]]  # its name, where it is one of several


class Trace:
    """Times count from the first row, whose own time is `origin`."""

    def __init__(self, name: str) -> None:
        self.name, self.format, self.notes = name, "", Notes()
        self.has_events = False
        self.is_spread = False  # whether its arrivals were spread within coarse stamps
        self.classes: tuple[str, ...] = ()
        self.has_hints, self._hints = False, tuple[HintKey, ...]()
        self.logged: Logged | None = None  # where the file has latencies
        self.routes: tuple[str, ...] = ()  # of a log's `requests`; the first stands for none
        self.offered = np.zeros(0, np.int64)  # jobs of each class
        self.origin, self._end = math.inf, -math.inf
        self.sizeless = 0  # jobs; each is given the mean size of the others
        self._sizes = 0.0
        self._spool, self._clock = Spool(), Clock()
        self._as_logged: Spool | None = None  # The spool then has service times instead.
        self._parts: list[Trace] = []
        self._labels = Routes()
        self._recorded: Recorded | None = None
        self._interpreter: Interpreter | None = None

    def read(self, files: Iterable[File], options: Options) -> None:
        problem: InputError | None = None
        for name, chunks in files:
            try:
                for member in packing.unpacked(chunks, self.notes):
                    try:
                        self._read_file(recognise(member, options, self.notes), options)
                    except EmptyFile as error:
                        problem = error
            except InputError as error:
                raise InputError(f"{name}: {error}" if name else error) from None
        if not self.rows:
            examples, others = self.notes.examples, self.notes.not_jobs
            why = " (line {}: {})".format(*examples[0]) if examples else ""
            why = why or (f": all {others:,} record something other than a job" * bool(others))
            raise problem if problem and not why else InputError(f"no row can be used{why}")
        if self._interpreter and not self.has_events:
            self._settle(self._interpreter, options)
        self._note_doubts()

    def _read_file(self, source: OpenedFile | Iterator[bytes], options: Options) -> None:
        before = self.format
        self.format = source.format if isinstance(source, OpenedFile) else "recording"
        if before not in ("", self.format):
            raise InputError(f"this is {self.format}, and the files before it were {before}")
        if isinstance(source, OpenedFile):
            self._read_tables(source, options)
            return
        self._recorded = self._recorded or Recorded()
        for rows in self._recorded.read(source, self.notes):
            self._add(rows, len(self._recorded.classes))
        self.classes = tuple(self._recorded.classes)
        self.has_events, self.has_hints = True, self._recorded.has_hints

    def _read_tables(self, source: OpenedFile, options: Options) -> None:
        layout = source.layout or layout_of(source.columns, source.filled, source.software)
        earlier = self._interpreter
        requests = Requests(source.columns, layout, options, self.notes, self._labels)
        tables = filter(len, map(requests.jobs_of, filter(len, source.tables)))
        if (table := next(tables, None)) is None:
            raise EmptyFile("the file holds no rows below its header")
        interpreter = Interpreter(
            source, requests.names, layout, table, options, self.notes, earlier
        )
        if earlier and earlier.meaning != interpreter.meaning:
            raise InputError("its columns do not mean the same as those of the files before it")
        with ThreadPoolExecutor(1) as other_core:
            while table is not None:
                following = other_core.submit(next, tables, None)
                self._add(interpreter.rows(table), len(interpreter.classes), interpreter.stamps_end)
                table = following.result()
        self._interpreter, self.classes = interpreter, tuple(interpreter.classes)
        self.has_events = interpreter.columns.event is not None
        if interpreter.hints:
            self.has_hints, self._hints = True, tuple(interpreter.hints.numbers)

    def _settle(self, interpreter: Interpreter, options: Options) -> None:
        """Turn stamps and durations as they were written into arrivals and service times."""
        guesses, clock, ends = self.notes.guesses, self._clock, interpreter.stamps_end
        if self._spool.unsorted and not interpreter.is_timed:
            guesses["order"] = f"{self._spool.unsorted:,} rows are out of order; sorted by time"
        rate, tick = self.jobs / (self.duration or 1), 0.0 if options.exact_times else clock.tick
        chunks = self._spool.chunks()
        self.is_spread = bool(tick and clock.makes_bursts(rate, self.mean_size))
        if self.is_spread:
            chunks = spread(chunks, tick, evenly=ends)
            self.notes.warnings["clock"] = guesses["clock"] = (
                f"stamps are whole {TICKS[tick]}s, so the jobs of each were spread over it "
                "(--exact-times keeps them as bursts)"
            )
        if self.is_spread or ends:
            self._respool(map(_from_end, chunks) if ends else chunks)
        if not (interpreter.is_timed and self.sizeless < self.jobs):
            return
        if not interpreter.has_unit:
            (column,) = interpreter.columns.size
            doubt_unit(
                self.notes,
                column,
                self.mean_size,
                self.jobs,
                self.duration,
                interpreter.has_real_time,
            )
        self.routes = tuple(str(name or "") for name in interpreter.routes.numbers)
        self._logged_mean = self.mean_size
        self._study = partial(
            study,
            may_wait_within=interpreter.may_wait_within,
            rough=tick > self.mean_size / 100,
            servers=options.log_servers,
        )
        if self._spool.unsorted:  # It is read many times, so it is sorted once.
            self._respool(self._spool.chunks())
        self._as_logged = self._spool
        self._take_waits_out(self._as_logged)

    def _take_waits_out(self, as_logged: Spool) -> None:
        self.logged = self._study(as_logged)
        self._fill_spool(as_served(as_logged.chunks(), self.logged))

    def of_routes(self, numbers: Sequence[int]) -> "Trace":
        """The jobs of only these routes of a log, with the servers that they show by themselves."""
        assert self._as_logged is not None
        part = copy.copy(self)
        part._as_logged, part._parts, part.offered = Spool(), [], np.zeros_like(self.offered)
        self._parts.append(part)
        for rows in self._as_logged.chunks():
            part._as_logged.add(rows := rows[np.isin(rows["route"], numbers)])
            part.offered += np.bincount(rows["class_index"], minlength=len(self.classes))
        part._take_waits_out(part._as_logged)
        return part

    def as_record(self) -> "Trace":
        """A log as a record of events, which needs no model of its servers."""
        record = copy.copy(self)
        record.has_events, record.has_hints = True, False
        return record

    def _respool(self, chunks: Iterable[Records]) -> None:
        with closing(self._spool):
            self._fill_spool(chunks)

    def _fill_spool(self, chunks: Iterable[Records]) -> None:
        self._spool, self.sizeless, self._sizes = Spool(), 0, 0.0
        for rows in chunks:
            self._spool.add(rows)
            self._add_sizes(rows["size"])

    def close(self) -> None:
        for each in (self._spool, self._as_logged, self._recorded, *self._parts):
            if each is not None:
                each.close()

    def _add(self, rows: Records, classes: int, stamps_end: bool = False) -> None:
        if not len(rows):
            return
        self._spool.add(rows)
        # Contiguous copies pay for themselves: numpy is slow on the fields of packed records.
        time, sizes, index = rows["time"].copy(), rows["size"].copy(), rows["class_index"]
        self._clock.watch(time)
        time = _from_end(rows)["time"] if stamps_end else time
        self.origin = min(self.origin, float(time.min()))
        self._end = max(self._end, float(time.max()))
        if rows["event"].any():
            offered = IS_OFFER[rows["event"]]
            sizes, index = sizes[offered], index[offered]
        self.offered = grown(self.offered, classes - len(self.offered))
        self.offered += np.bincount(index, minlength=classes)
        self._add_sizes(sizes)

    def _add_sizes(self, sizes: Floats) -> None:
        sizeless = int(np.count_nonzero(np.isnan(sizes)))
        self.sizeless += sizeless
        self._sizes += float(np.nansum(sizes) if sizeless else sizes.sum())

    def _note_doubts(self) -> None:
        guesses, warnings = self.notes.guesses, self.notes.warnings
        if self.notes.not_jobs:
            guesses["not jobs"] = f"{self.notes.not_jobs:,} rows, which are left out"
        if self._spool.unsorted and self.has_events:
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
    def has_dates(self) -> bool:
        """Whether its times count from 1970."""
        return EPOCH_SECONDS[0] < self.origin < EPOCH_SECONDS[1]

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

    def logged_chunks(self) -> Iterator[tuple[Jobs, Floats]]:
        """The jobs that the log's own queue admitted, and their latencies there."""
        for jobs, rows in zip(self.job_chunks(), self._spool.chunks(), strict=True):
            known = ~np.isnan(rows["wait"])
            yield jobs.take(known), (rows["wait"] + rows["size"])[known]

    def served_chunks(self) -> Iterator[Records]:
        """The rows of a log's jobs whose service was seen. Each size is a service time."""
        for rows in self._spool.chunks():
            served = rows[~np.isnan(rows["wait"])]
            served["time"] = self._since_origin(served["time"])
            yield served

    def requests(self, since: float = -math.inf, until: float = math.inf) -> Iterator[Records]:
        """Those of a log, in order of arrival and with the latencies that they had there."""
        assert self._as_logged is not None
        for rows in self._as_logged.chunks():
            came = self._since_origin(rows["time"])
            if len(came[part := slice(*came.searchsorted([since, until]))]):
                yield requests_of(rows[part], came[part], self._logged_mean)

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
        if self.logged:
            yield from events_of(self.requests(), self.classes, self.routes)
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


def _from_end(rows: Records) -> Records:
    rows = rows.copy()
    rows["time"] -= np.nan_to_num(rows["size"]) + rows["wait"]
    return rows


@contextmanager
def open_trace(
    paths: str | Sequence[str],
    options: Options,
    on_progress: Callable[[int], None] = lambda _: None,
    queue: str | None = None,
) -> Iterator[Trace]:
    """`on_progress` is told the bytes of each block. A folder is read as `queue`'s recording."""
    paths = [paths] if isinstance(paths, str) else list(dict.fromkeys(paths))
    name = "standard input" if paths[0] == STANDARD_INPUT else paths[0]
    files = ((path * (len(paths) > 1), _blocks(path, queue, on_progress)) for path in paths)
    with closing(Trace(f"{name} and {len(paths) - 1} more" if paths[1:] else name)) as trace:
        try:
            trace.read(files, options)
        except OSError as error:
            raise InputError(f"{error.filename or trace.name}: {error.strerror or error}") from None
        except InputError as error:
            raise InputError(error if paths[1:] else f"{trace.name}: {error}") from None
        yield trace


def _blocks(path: str, queue: str | None, on_progress: Callable[[int], None]) -> Iterator[bytes]:
    files = files_of(Path(path), queue) if Path(path).is_dir() else [Path(path)]
    if not files:
        raise InputError(f"this folder holds no such recording. Name other files, as {path}/*")
    for number, each in enumerate(files):
        if number:
            yield b"\n"  # The last file may end in the middle of a line.
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else each.open("rb") as file:
            for block in stream.blocks_of(file):
                on_progress(len(block))
                yield block
