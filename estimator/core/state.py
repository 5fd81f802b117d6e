"""Everything the kernels remember, as plain arrays.

Its size depends on the number of classes and on the most jobs that have waited at once, never on
the length of the stream.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .admission import FEEDBACK
from .events import EVENT_NAMES, Event, Floats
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

# The measures that are differentiated: job-seconds, drops, abandons and throttled jobs.
WORKLOAD, LOSS, ABANDONMENT, THROTTLING = MEASURES = range(4)
# What they are differentiated by. Class j's parameters are the columns from j * queue.parameters.
THRESHOLD, GAIN, LEVEL = range(3)

QUEUE = np.dtype(
    [
        ("servers", "i8"),
        ("infer_drops", "i8"),
        ("fluid", "i8"),  # whether to use the papers' estimator, in which jobs have no size
        ("feedback", "i8"),
        ("parameters", "i8"),  # of each class
        ("lateness", "f8"),  # an event older than this means that the clock was set back
        ("trusted", "i8"),  # whether the events come from our own simulation
        ("clock", "f8"),  # NaN until the first event
        ("busy", "i8"),  # servers
        ("capacity", RATE),  # its clock runs in proportion to the busy servers
        ("service_time", "f8"),  # the mean over all content; zero while unknown
        ("elapsed", "f8"),  # unlike the clock, this never steps back
        # The history holds the offered jobs numbered history_start to history_end - 1.
        ("history_start", "i8"),
        ("history_end", "i8"),
        ("flow_events", "i8", len(FLOW_EVENTS)),
        ("faults", "i8", len(FAULTS)),
        # The waiting line holds the jobs numbered line_start to line_end - 1.
        ("line_start", "i8"),
        ("line_end", "i8"),
        # The same for the jobs in service, of which there are `busy`.
        ("serving_start", "i8"),
        # The same for the changes of perturbation that travel with the line.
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
    ]
)

CLASS = np.dtype(
    [
        ("jobs", "i8"),
        ("jobs_in_service", "i8"),
        ("content", "f8"),  # the same as `jobs`, unless the unit is size
        ("content_in_service", "f8"),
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
        ("peak", "f8"),
        ("longest_drain", "f8"),  # from a crest until a server fell idle
    ]
)

JOB = np.dtype(
    [("class_index", "i8"), ("number", "i8"), ("size", "f8"), ("arrived", "f8"), ("began", "f8")]
)
# An offered job, for the twin. `fate` is the last event that it had.
OFFER = np.dtype(
    [
        ("time", "f8"),
        ("size", "f4"),
        ("service_time", "f4"),  # NaN unless we saw it served
        ("wait", "f4"),
        ("class_index", "i2"),
        ("fate", "i2"),
    ]
)
HISTORY = 2**13  # offered jobs
MOST_JOBS = 2**21  # that a queue which is not simulated is believed to hold
MOST_CHANGE_BYTES = 2**26
EXTRA_JOBS = np.dtype([("waiting", "f8"), ("serving", "f8")])
COLUMN = np.dtype([("backlog", "f8"), ("mean_backlog", "f8")])
CHANGE = np.dtype([("job", "i8"), ("class_index", "i8"), ("time", "f8")])


class Rings(NamedTuple):
    """Three rings. See waiting_line.py."""

    waiting: Records
    serving: Records
    history: Records


class Perturbation(NamedTuple):
    """There is a column for each parameter of each class. See perturbation.py."""

    jobs: Records  # [class, column]
    columns: Records
    changes: Records  # a ring
    change_rows: Floats  # [place in that ring, column]


class State:
    """A ring's size is a power of two, and its entry number n lives at n modulo that size."""

    STORED = {
        "queues": "queues",
        "classes": "classes",
        "tally": "tally",
        "derivatives": "derivatives",
        "waiting": "rings.waiting",
        "serving": "rings.serving",
        "extra": "extra",
    }

    def __init__(self, settings: Settings) -> None:
        self.queues = np.zeros(1, QUEUE)
        self.queue = queue = self.queues[0]
        queue["servers"], queue["clock"] = settings.servers, np.nan
        queue["infer_drops"], queue["fluid"] = settings.infer_drops, settings.model == "fluid"
        queue["feedback"], queue["parameters"] = (
            settings.feedback != "none",
            len(settings.parameters),
        )
        queue["lateness"] = LATENESS if settings.lateness is None else settings.lateness
        self.classes: Records = np.zeros(0, CLASS)
        self.tally: Records = np.zeros(0, TALLY)
        self.derivatives: Floats = np.zeros(
            (len(MEASURES), 0, 0)
        )  # [measure, class, column], in this window
        servers = np.zeros(1 << (settings.servers - 1).bit_length(), JOB)
        self.rings = Rings(np.zeros(16, JOB), servers, np.zeros(HISTORY, OFFER))
        self.extra = Perturbation(
            np.zeros((0, 0), EXTRA_JOBS),
            np.zeros(0, COLUMN),
            np.zeros(16, CHANGE),
            np.zeros((16, 0)),
        )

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

    @property
    def overgrown(self) -> bool:
        """Whether memory is going on jobs that must have left without our hearing of it."""
        queue, rows = self.queue, self.extra.change_rows
        changes = (queue["changes_end"] - queue["changes_start"]) * rows.strides[0]
        return bool(
            queue["line_end"] - queue["line_start"] >= MOST_JOBS or changes >= MOST_CHANGE_BYTES
        )

    def make_room(self, jobs: int = 1) -> None:
        """For `jobs` more jobs and one more change. In a ring copied twice, no entry moves."""
        queue, extra = self.queue, self.extra
        while queue["line_end"] - queue["line_start"] + jobs > len(self.rings.waiting):
            self.rings = self.rings._replace(waiting=np.tile(self.rings.waiting, 2))
        if queue["changes_end"] - queue["changes_start"] == len(extra.changes):
            self.extra = extra._replace(
                changes=np.tile(extra.changes, 2), change_rows=np.tile(extra.change_rows, (2, 1))
            )

    def refill(self, content: Floats, mean_size: float) -> None:
        """Start again, unperturbed, from a queue with this content of each class."""
        queue, classes = self.queue, self.classes
        counts = np.ceil(np.minimum(content / mean_size, MOST_JOBS / len(content))).astype(np.int64)
        # The order of the jobs is unknown: spread each class evenly along the line.
        places = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
        jobs = np.zeros(len(places), JOB)
        jobs["class_index"] = np.repeat(np.arange(len(counts)), counts)[
            places.argsort(kind="stable")
        ]
        sizes = content / np.maximum(counts, 1)
        jobs["size"], jobs["number"] = sizes[jobs["class_index"]], -1
        jobs["arrived"] = jobs["began"] = queue["elapsed"]
        serving, waiting = np.split(jobs, [queue["servers"]])

        classes["jobs"], classes["content"], classes["delay"] = counts, content, 0.0
        classes["jobs_in_service"] = np.bincount(serving["class_index"], minlength=len(counts))
        classes["content_in_service"] = classes["jobs_in_service"] * sizes
        queue["serving_start"] = queue["line_start"] = queue["line_end"] = 0
        self.make_room(len(waiting))
        queue["busy"], queue["line_end"] = len(serving), len(waiting)
        self.rings.serving[: len(serving)], self.rings.waiting[: len(waiting)] = serving, waiting
        fates = self.rings.history["fate"]
        fates[fates == Event.ARRIVAL] = Event.DEPARTURE  # We will never hear of them again.
        queue["changes_start"], queue["perturbed"] = queue["changes_end"], False
        self.extra.jobs[:] = self.extra.columns[:] = 0


def grown(array: NDArray[Any], *more: int) -> NDArray[Any]:
    """A copy that is longer along each axis by so many zeros."""
    larger = np.zeros(
        [size + add for size, add in zip(array.shape, more, strict=True)], array.dtype
    )
    larger[tuple(map(slice, array.shape))] = array
    return larger
