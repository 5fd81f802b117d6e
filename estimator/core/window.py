"""What was measured over a stretch of the stream, and how long such a stretch is."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .capacity import Capacity
from .events import ARRIVAL, CONTENT_CHANGE, DROP, THROTTLE, Event, Floats
from .kinds import KindTally
from .settings import Settings, seconds
from .state import ABANDONMENT, LOSS, OVERDUE, THRESHOLD, WORKLOAD, Records

# An automatic window is a fixed share of all arrivals so far. So a short trace gets many early
# decisions, and a long or fast stream is not interrupted for nothing.
MIN_WINDOW_ARRIVALS = 12
# Each pair is such a share and the most arrivals that it may give. The longer window holds.
GROWTH = (1 / 100, 2000), (1 / 200, 8000)
# After something unusual, windows start short again, and have at most this share of the arrivals
# since then.
REGROWTH = 1 / 20
# After a window that has changed nothing, the next may have the whole REGROWTH share, even if
# GROWTH gives less. It also has at least MIN_SETTLED_ARRIVALS, or SETTLED_PART of all arrivals so
# far if that is less.
MIN_SETTLED_ARRIVALS, SETTLED_PART = 60, 1 / 10

MAX_STRETCH = 1.3  # Jobs count as waiting from this factor on their usual latency.

NO_LIMIT = 2**62
_COUNTED = np.array([Event.ARRIVAL, Event.DROP, Event.ABANDON, Event.THROTTLE, Event.DEPARTURE])


def usual_length(offered: int) -> float:
    """The arrivals in an automatic window after `offered` jobs, if nothing cuts it short."""
    return max(MIN_WINDOW_ARRIVALS, *(min(offered * part, most) for part, most in GROWTH))


def window_limits(
    settings: Settings, offered: int, since_restart: int, arrival_rate: float, most_settled: float
) -> tuple[int, float]:
    """The arrivals and the seconds at which the next window closes, whichever comes first."""
    window = settings.window
    if isinstance(window, int):
        return window, math.inf
    if window == "auto":
        regrown = since_restart * REGROWTH
        settled = max(regrown, min(MIN_SETTLED_ARRIVALS, offered * SETTLED_PART))
        lengths = [min(usual_length(offered), regrown), min(settled, most_settled)]
        # Many windows between two commands would be work for nothing.
        lengths.append(min(arrival_rate * settings.command_interval / 10, offered, GROWTH[0][1]))
        return int(max(MIN_WINDOW_ARRIVALS, *lengths)), math.inf
    return NO_LIMIT, seconds(window)


class Present(NamedTuple):
    """The latest jobs of one replica beside their usual latency. Zeros mean that it is unknown."""

    demand: float = 0.0  # the jobs that would be in flight if none waited
    stretch: float = 0.0  # their latency over the usual one


@dataclass(frozen=True, slots=True)
class Window:
    """Arrays have an entry for each of `classes`; in matrices, [i, j] is class i by threshold j.

    Over several replicas, amounts and rates are sums. What describes a line is that of one.
    """

    classes: tuple[str, ...]
    end: float
    duration: float
    replicas: int  # that had events
    line_seconds: float  # the sum of their durations
    offered: int  # jobs since the start of the stream
    damaged: bool  # events were missing or impossible
    stalled: bool  # for a time no job left, though some were in flight
    servers: int  # that the gradient was taken with
    model: Capacity
    knows_jobs: bool  # whether ids, or a given number of servers, show each job's service time
    knows_retries: bool  # whether a retry would show by its id
    reaction: float  # by how much the offered rate falls for each job more inside
    content: Floats  # at the end, without the leaked
    peak: float  # the most jobs in flight lately, of all classes together
    leaked: Floats
    stuck: Floats  # content of which none has left for long, while the class was rejected
    in_force: Floats  # thresholds, at the end
    known: NDArray[np.bool_]  # whether that is more than a guess
    arrival_rate: Floats  # offered jobs per second
    capacity: float  # jobs per second, with all servers busy
    service_time: float  # the mean; zero while unknown
    default_drop_cost: float  # zero while unknown
    tally: Records
    columns: Floats  # [measure, class, column]: the derivatives, laid out as in state.py
    extra: Floats  # the derivatives of the content at the end
    backlog: float  # seconds that the servers need for the jobs that wait at the end
    saturated_for: float  # seconds since a server was last free
    feedback: dict[str, Floats]  # the rule's parameters
    shared: bool  # whether jobs share the servers, or are not served in order
    tolled: bool  # whether a toll judged the jobs, so that the derivatives speak of no threshold
    kinds: KindTally  # empty unless the admission is the toll
    awaits_workers: bool  # whether it is a job queue that says that it has no worker
    present: Present

    def by(self, parameter: int) -> Floats:
        """[measure, i, j]: the derivatives by one parameter of each class j."""
        return self.columns[:, :, parameter :: 3 if "gain" in self.feedback else 1]

    @property
    def derivatives(self) -> Floats:
        return self.by(THRESHOLD)

    @property
    def amounts(self) -> Floats:
        """[measure, class]: content-seconds; and the dropped, abandoned, throttled and overdue."""
        amounts: Floats = self.tally["sizes"].T[_COUNTED]
        amounts[WORKLOAD], amounts[OVERDUE] = self.content_seconds, self.tally["overdue"]
        return amounts

    @property
    def first_content(self) -> Floats:
        """One replica's content at the start."""
        content: Floats = self.content - self.tally["sizes"] @ CONTENT_CHANGE / self.replicas
        return content

    @property
    def mean_size(self) -> float:
        """The mean size of the admitted jobs."""
        jobs = sum(self.tally["events"][:, ARRIVAL].tolist())
        return float(sum(self.tally["sizes"][:, ARRIVAL].tolist()) / jobs) if jobs else 1.0

    @property
    def offers(self) -> int:
        """The jobs offered in this window."""
        return int(
            sum(row[ARRIVAL] + row[DROP] + row[THROTTLE] for row in self.tally["events"].tolist())
        )

    def count(self, event: Event) -> Floats:
        """How many such events each class had."""
        counts: Floats = self.tally["events"][:, event]
        return counts

    @property
    def job_seconds(self) -> Floats:
        return self.tally["job_seconds"]

    @property
    def content_seconds(self) -> Floats:
        return self.tally["content_seconds"]

    @property
    def workload_gradient(self) -> Floats:
        """The derivatives of the mean content."""
        return self.per_second(self.derivatives[WORKLOAD])

    @property
    def loss_gradient(self) -> Floats:
        """The derivatives of the drops per second."""
        return self.per_second(self.derivatives[LOSS])

    @property
    def abandon_gradient(self) -> Floats:
        """The derivatives of the abandons per second."""
        return self.per_second(self.derivatives[ABANDONMENT])

    def per_second(self, amount: Floats) -> Floats:
        """A window of simultaneous events has no rates: they read zero."""
        return amount / self.duration if self.duration > 0 else amount * 0.0
