"""Everything the kernels remember, as plain arrays.

Its size depends on the number of classes and on the most jobs that have waited at once, never on
the length of the stream.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .admission import FEEDBACK
from .events import EVENT_NAMES, NO_ID, Event, Floats
from .jit import Record, inline
from .kinds import KIND_TALLY, NO_KIND
from .rates import RATE
from .settings import LATENESS, Settings

Records: TypeAlias = NDArray[Any]

FLOW_EVENTS = ("exogenous", "full_start", "full_end", "empty", "induced")
EXOGENOUS, FULL_START, FULL_END, EMPTY, INDUCED = range(len(FLOW_EVENTS))

FAULTS = (
    "late_event",
    "clock_step",
    "departure_from_empty",
    "content_mismatch",
    "gap",
    "source_restart",
)
LATE_EVENT, CLOCK_STEP, DEPARTURE_FROM_EMPTY, CONTENT_MISMATCH, GAP, SOURCE_RESTART = range(
    len(FAULTS)
)

# The measures that are differentiated: job-seconds, drops, abandons, throttled and overdue jobs.
WORKLOAD, LOSS, ABANDONMENT, THROTTLING, OVERDUE = MEASURES = range(5)
# What they are differentiated by. Class j's parameters are the columns from j * queue.parameters.
THRESHOLD, GAIN, LEVEL = range(3)

# Bits for news that should not wait for the end of a window. NEW_PEAK means more jobs in flight
# than lately. CHANGE_OF_PACE means a jump of the throughput, a stall, or a limit that stuck jobs
# fill.
NEW_PEAK, CHANGE_OF_PACE = 1, 2

QUEUE = np.dtype(
    [
        ("servers", "i8"),  # as far as we know
        ("contention", "f8"),  # beyond them, throughput goes as the content to minus this power
        ("shared", "i8"),  # whether jobs overtake more others than a line would let them
        ("overdue_after", "f8"),
        ("infer_drops", "i8"),
        ("fluid", "i8"),  # whether to use the papers' estimator, in which jobs have no size
        ("feedback", "i8"),
        ("parameters", "i8"),  # of each class
        ("lateness", "f8"),  # an event older than this means that the clock was set back
        ("trusted", "i8"),  # whether the events come from our own simulation
        ("tolled", "i8"),  # whether it goes by a toll now
        ("ahead", "i8"),  # jobs that have had to wait in this busy period
        ("clock", "f8"),  # NaN until the first event
        ("busy", "i8"),  # servers
        ("capacity", RATE),  # its clock runs in proportion to the busy servers
        ("service_time", "f8"),  # the mean over all content; zero while unknown
        ("usual_service_time", "f8"),  # of a job, as the capacity model has it
        ("mean_size", "f8"),  # of the served jobs
        ("elapsed", "f8"),  # unlike the clock, this never steps back
        ("worked", "f8"),  # like `elapsed`, but it stops in a stall
        ("share_worked", "f8"),  # the service that a job would have had, were the servers shared
        ("stall_after", "f8"),  # seconds of service without a departure, that are a stall
        ("stalled", "i8"),
        ("idle_at", "f8"),  # on the clock `worked`: when a server was last free
        # The history holds the offered jobs numbered history_start to history_end - 1.
        ("history_start", "i8"),
        ("history_end", "i8"),
        ("flow_events", "i8", len(FLOW_EVENTS)),
        ("faults", "i8", len(FAULTS)),
        # The jobs numbered line_start to line_end - 1 wait, and the `busy` before them are served.
        ("line_start", "i8"),
        ("line_end", "i8"),
        # The changes of perturbation that travel with the line.
        ("changes_start", "i8"),
        ("changes_end", "i8"),
        ("perturbed", "i8"),  # false while every perturbation is zero
        ("congested", "i8"),  # whether all servers were busy during the unsettled time
        ("unsettled", "f8"),  # seconds not yet credited to the derivatives
        # The open window.
        ("duration", "f8"),
        ("offered", "i8"),
        ("offered_limit", "i8"),
        ("duration_limit", "f8"),
        ("damaged", "i8"),
        ("was_tolled", "i8"),
        ("was_stalled", "i8"),
        ("urgent", "i8"),  # of the bits above
    ]
)

CLASS = np.dtype(
    [
        ("jobs", "i8"),
        ("jobs_in_service", "i8"),
        ("content", "f8"),  # the same as `jobs`, unless the unit is size
        ("content_in_service", "f8"),
        ("leaked_jobs", "i8"),  # the queue counts these two as content too, but we do not
        ("leaked", "f8"),
        ("returned_jobs", "i8"),  # that had been set aside like those, and left after all
        ("least_jobs", "i8"),  # see learning/leaks.py
        ("quiet_since", "f8"),  # when a job last left, or came to an empty class
        ("quiet_drops", "i8"),  # since then
        ("stuck", "f8"),  # content that was found stuck, until some of it leaves
        ("stuck_for", "f8"),  # how long the class had been quiet then
        ("overdue_at_top", "f8"),  # fading share, of the jobs that came in near the threshold
        ("in_force", "i8"),  # the threshold
        ("reported", "i8"),  # whether the queue states in_force, or we infer it
        ("known", "i8"),  # whether in_force is more than a guess: stated, reported or hit
        *FEEDBACK,
        ("delay", "f8"),  # see service_scale.py
        ("full", "i8"),  # whether a full period is under way
        ("arrival_rate", RATE),
        ("served", "f8"),  # content, fading
        ("served_jobs", "f8"),  # all three fade alike
        ("served_seconds", "f8"),
        ("served_content_seconds", "f8"),
        ("weight", "f8"),  # service time of a unit of content, over that of all classes
        ("lifetime", "f8"),  # how long a unit of content stays in service; zero while unknown
        ("share", "f8"),  # of the jobs that leave, for one job of mean weight served
        ("share_seconds", "f8"),  # its integral over the unsettled time
        ("last_change", "i8"),
        ("patience", "f8"),  # how long the oldest job had waited at the last abandon
        ("timeouts", "f8"),  # fading share of abandons that came after that same wait
        ("crest", "f8"),  # the highest content of this busy period
        ("crest_age", "f8"),
        ("events", "i8", len(EVENT_NAMES)),  # since the start
    ]
)

# What a window adds up for each class, beside the derivatives.
TALLY = np.dtype(
    [
        ("events", "f8", len(EVENT_NAMES)),
        ("sizes", "f8", len(EVENT_NAMES)),  # of those events; 1 each, unless the unit is size
        ("job_seconds", "f8"),
        ("content_seconds", "f8"),
        ("served_seconds", "f8"),
        ("slower_job_seconds", "f8"),  # the derivatives by the scale of all service times
        ("slower_drops", "f8"),
        ("overdue", "f8"),  # content that took longer than `overdue_after`
        ("failed", "f8"),  # jobs. The scan counts them as abandoned, since they are no throughput.
        ("retries", "f8"),  # content offered under an id that was rejected before
        ("others_at_drops", "f8"),  # jobs of other classes and replicas, summed over the drops
        ("peak", "f8"),
        ("longest_drain", "f8"),  # from a crest until a server fell idle
    ]
)

JOB = np.dtype(
    [
        ("class_index", "i2"),
        ("kind", "i2"),
        ("hint_slot", "i2"),  # see learning/hint_weights.py
        ("at_top", "i2"),  # whether it came in near the threshold
        ("number", "i8"),  # in the history
        ("id", "i8"),
        ("size", "f8"),
        ("arrived", "f8"),
        ("entered", "f8"),  # these two on the queue's clock `worked`
        ("began", "f8"),
        ("share_began", "f8"),  # on `share_worked`
    ]
)
# An offered job, for the simulation. `fate` is the last event that it had.
OFFER = np.dtype(
    [
        ("time", "f8"),
        ("size", "f4"),
        ("service_time", "f4"),  # NaN unless we saw it served
        ("wait", "f4"),
        ("class_index", "i2"),
        ("kind", "i2"),
        ("fate", "i1"),
        ("retry", "i1"),
    ]
)
FIRST_RING = 16  # entries
HISTORY_JOBS = 2**13  # offered jobs
MAX_JOBS = 2**21  # the most jobs in flight that we believe of a real queue
MAX_CHANGE_BYTES = 2**26  # of one queue's ring of changes, so that many classes cannot fill memory
EXTRA_JOBS = np.dtype([("waiting", "f8"), ("serving", "f8")])
COLUMN = np.dtype([("backlog", "f8"), ("mean_backlog", "f8")])
CHANGE = np.dtype([("job", "i8"), ("class_index", "i8"), ("time", "f8")])


class Rings(NamedTuple):
    """The jobs in flight and the latest offered ones, moved by ipa/events/waiting_line.py."""

    jobs: Records
    history: Records
    kinds: Records  # not a ring, but a KIND_TALLY for each number that those two may hold


class Perturbation(NamedTuple):
    """There is a column for each parameter of each class. See perturbation.py."""

    jobs: Records  # [class, column]
    columns: Records
    changes: Records  # a ring
    change_rows: Floats  # [place in that ring, column]


class State:
    """A ring's size is a power of two, and its entry number n lives at n modulo that size."""

    def __init__(self, settings: Settings) -> None:
        self.queues = np.zeros(1, QUEUE)
        self.queue = queue = self.queues[0]
        queue["servers"], queue["clock"], queue["stall_after"] = 1, np.nan, np.inf
        queue["mean_size"] = 1.0
        queue["infer_drops"], queue["fluid"] = settings.infer_drops, settings.model == "fluid"
        queue["feedback"] = settings.feedback != "none"
        queue["parameters"] = len(settings.parameters)
        queue["lateness"] = LATENESS if settings.lateness is None else settings.lateness
        self.classes: Records = np.zeros(0, CLASS)
        self._columns_of, self._columns = self.classes, dict[str, Floats]()
        self.tally: Records = np.zeros(0, TALLY)
        # [measure, class, column], in this window
        self.derivatives: Floats = np.zeros((len(MEASURES), 0, 0))
        self.rings = Rings(
            np.zeros(FIRST_RING, JOB), np.zeros(HISTORY_JOBS, OFFER), np.zeros(0, KIND_TALLY)
        )
        self.extra = Perturbation(
            np.zeros((0, 0), EXTRA_JOBS),
            np.zeros(0, COLUMN),
            np.zeros(FIRST_RING, CHANGE),
            np.zeros((FIRST_RING, 0)),
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves out the views, and the history, which is large and soon refilled."""
        rings = self.rings._replace(history=np.zeros(0, OFFER))
        return vars(self) | {"queue": None, "rings": rings, "_columns": {}}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved, queue=saved["queues"][0])
        self.rings = self.rings._replace(history=np.zeros(HISTORY_JOBS, OFFER))
        self.queue["history_start"] = self.queue["history_end"]

    def add_class(self, threshold: int, known: bool) -> None:
        self.classes, self.tally = grown(self.classes, 1), grown(self.tally, 1)
        added = self.classes[-1]
        added["in_force"], added["known"] = threshold, known
        added["weight"], added["gain"], added["last_change"] = 1.0, 1.0, -1
        more = int(self.queue["parameters"])
        self.derivatives = grown(self.derivatives, 0, 1, more)
        jobs, columns, changes, rows = self.extra
        self.extra = Perturbation(
            grown(jobs, 1, more), grown(columns, more), changes, grown(rows, 0, more)
        )

    def column(self, field: str) -> Floats:
        """A view of one field of `classes`. It is kept, since numpy takes long to make one."""
        if self._columns_of is not self.classes:
            self._columns_of, self._columns = self.classes, {}
        if field not in self._columns:
            self._columns[field] = self.classes[field]
        return self._columns[field]

    @property
    def overgrown(self) -> bool:
        """Whether memory is going on jobs that must have left without our hearing of it."""
        queue, rows = self.queue, self.extra.change_rows
        changes = (queue["changes_end"] - queue["changes_start"]) * rows.strides[0]
        return bool(self.jobs_inside >= MAX_JOBS or changes >= MAX_CHANGE_BYTES)

    @property
    def jobs_inside(self) -> int:
        return int(self.queue["busy"] + self.queue["line_end"] - self.queue["line_start"])

    def jobs_in_order(self) -> Records:
        """A copy of the jobs in flight, the oldest first."""
        end = int(self.queue["line_end"])
        jobs: Records = self.rings.jobs.take(np.arange(end - self.jobs_inside, end), mode="wrap")
        return jobs

    def make_room(self, jobs: int = 1) -> None:
        """Grow the rings for `jobs` more jobs and one more change.

        A ring grows by repeating itself, so each entry is still at its number modulo the new size.
        """
        queue, extra = self.queue, self.extra
        while self.jobs_inside + jobs > len(self.rings.jobs):
            self.rings = self.rings._replace(jobs=np.tile(self.rings.jobs, 2))
        if queue["changes_end"] - queue["changes_start"] == len(extra.changes):
            self.extra = extra._replace(
                changes=np.tile(extra.changes, 2), change_rows=np.tile(extra.change_rows, (2, 1))
            )

    def refill(self, content: Floats, mean_size: float) -> None:
        """Start again, unperturbed, from a queue with this content of each class."""
        queue, classes = self.queue, self.classes
        counts = np.ceil(np.minimum(content / mean_size, MAX_JOBS / len(content))).astype(np.int64)
        # The order of the jobs is unknown: spread each class evenly along the line.
        places = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
        jobs = np.zeros(len(places), JOB)
        jobs["class_index"] = np.repeat(np.arange(len(counts)), counts)[
            places.argsort(kind="stable")
        ]
        sizes = content / np.maximum(counts, 1)
        jobs["size"], jobs["number"], jobs["kind"] = sizes[jobs["class_index"]], -1, NO_KIND
        jobs["id"], jobs["arrived"], jobs["began"] = NO_ID, queue["elapsed"], queue["worked"]
        jobs["entered"], jobs["hint_slot"] = queue["worked"], -1
        jobs["share_began"] = queue["share_worked"]
        serving = jobs[: queue["servers"]]

        classes["jobs"], classes["content"], classes["delay"] = counts, content, 0.0
        classes["jobs_in_service"] = np.bincount(serving["class_index"], minlength=len(counts))
        classes["content_in_service"] = classes["jobs_in_service"] * sizes
        classes["quiet_since"], classes["stuck"] = queue["elapsed"], 0.0
        queue["busy"] = queue["line_start"] = queue["line_end"] = 0
        queue["changes_start"], queue["perturbed"] = queue["changes_end"], False
        self._blank_rings()
        self.make_room(len(jobs))
        queue["busy"] = queue["line_start"] = len(serving)
        queue["line_end"], self.rings.jobs[: len(jobs)] = len(jobs), jobs
        fates = self.rings.history["fate"]
        fates[fates == Event.ARRIVAL] = Event.DEPARTURE  # We will never hear of them again.
        self.extra.jobs[:] = self.extra.columns[:] = 0

    @contextmanager
    def with_blank_rings(self) -> Iterator[None]:
        """Swap the rings that grow with the line for blank ones, for the length of the block."""
        rings, extra = self.rings, self.extra
        self._blank_rings()
        try:
            yield
        finally:
            self.rings, self.extra = rings, extra

    def _blank_rings(self) -> None:
        self.rings = self.rings._replace(jobs=np.zeros(FIRST_RING, JOB))
        rows = np.zeros((FIRST_RING, len(self.extra.columns)))
        self.extra = self.extra._replace(changes=np.zeros(FIRST_RING, CHANGE), change_rows=rows)

    def vacate(self) -> None:
        """Start again from an empty line, with a clock and thresholds of its own."""
        if len(self.classes):
            self.refill(np.zeros(len(self.classes)), 1.0)
        for field in ("leaked", "leaked_jobs", "least_jobs", "quiet_drops", "crest", "reported"):
            self.classes[field] = 0
        queue = self.queue
        queue["clock"], queue["capacity"]["open_gap"] = np.nan, 0.0
        queue["stalled"] = queue["congested"] = False


@inline
def jobs_inside(queue: Record) -> int:
    return int(queue.busy + queue.line_end - queue.line_start)


def grown(array: NDArray[Any], *more: int) -> NDArray[Any]:
    """A copy that is longer along each axis by so many zeros."""
    larger = np.zeros(
        [size + add for size, add in zip(array.shape, more, strict=True)], array.dtype
    )
    larger[tuple(map(slice, array.shape))] = array
    return larger
