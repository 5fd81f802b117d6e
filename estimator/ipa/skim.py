"""Counts the events of a busy but calm line, instead of scanning them.

A gate runs the scan as plain Python, which costs far more than the rest of its work for a job. Yet
while nothing is rejected the gradient is zero, and while no job waits there is nothing new to learn
about the servers. So after a calm stretch, later batches are only *skimmed*: a few operations on
whole columns keep the counts, the cost and the latencies exact.

A batch that could lead to a decision is scanned from its first event, so a spike is met just as
soon. One short stretch is also scanned every minute, so that the model follows slow changes.
"""

import math
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from ..core.events import (
    ARRIVAL,
    CONTENT_CHANGE,
    DROP,
    EVENT_NAMES,
    NO_ID,
    THROTTLE,
    Batch,
    Floats,
    Ids,
    Indices,
)
from ..core.rates import MEMORY_GAPS
from ..core.state import State
from ..learning import latency
from ..learning.knowledge import Knowledge

_UNKNOWN_JOB = math.nan, -1


@dataclass(frozen=True, slots=True)
class Totals:
    """What one batch adds to each class."""

    seconds: float
    classes: Indices  # of each event, as the state numbers them
    events: Floats  # [class, event]
    job_seconds: Floats
    content: Floats  # after the batch

    @property
    def offers(self) -> float:
        return float(sum(self.events[:, ARRIVAL].tolist()))

    @property
    def has_rejections(self) -> bool:
        return any(row[DROP] or row[THROTTLE] for row in self.events.tolist())


def totals_of(batch: Batch, known_as: Indices, state: State) -> Totals:
    before, count, end = state.column("content"), len(state.classes), float(batch.time[-1])
    seconds, classes = end - float(state.queue["clock"]), known_as[batch.class_index]
    cells, shape = classes * len(EVENT_NAMES) + batch.event, (count, len(EVENT_NAMES))
    events = np.bincount(cells, minlength=math.prod(shape)).reshape(shape).astype(float)
    # An event changes the content from its own time until the end of the batch.
    remaining = np.bincount(cells, end - batch.time, math.prod(shape)).reshape(shape)
    job_seconds = before * seconds + remaining @ CONTENT_CHANGE
    return Totals(seconds, classes, events, job_seconds, before + events @ CONTENT_CHANGE)


@dataclass
class Skim:
    """A run of skimmed batches. The scan's ring of jobs is out of date until `finish`."""

    state: State
    known: Knowledge
    seconds: float = 0.0
    _inside: dict[int, tuple[float, int]] = field(default_factory=dict)  # when each came, and class
    _served: list[tuple[Indices, Floats]] = field(default_factory=list)  # classes and latencies

    def __post_init__(self) -> None:
        queue, jobs = self.state.queue, self.state.jobs_in_order()
        jobs = jobs[jobs["id"] != NO_ID]
        came = jobs["arrived"] + (queue["clock"] - queue["elapsed"])
        visits = zip(came.tolist(), jobs["class_index"].tolist(), strict=True)
        self._inside.update(zip(jobs["id"].tolist(), visits, strict=True))

    def add(self, batch: Batch, totals: Totals) -> None:
        state, seconds, offers = self.state, totals.seconds, totals.events[:, ARRIVAL]
        queue, tally, rates = state.queue, state.tally, state.classes["arrival_rate"]
        self.seconds += seconds
        queue["clock"] = batch.time[-1]
        queue["duration"] += seconds
        queue["elapsed"] += seconds
        queue["offered"] += int(totals.offers)
        for name in "events", "sizes":
            tally[name] += totals.events
        for name in "job_seconds", "content_seconds":
            tally[name] += totals.job_seconds
        state.column("events")[:] += totals.events.astype(np.int64)
        state.column("content")[:] = totals.content
        kept = np.exp(offers / -MEMORY_GAPS)
        rates["ticks"] = kept * rates["ticks"] + offers
        rates["span"] = kept * rates["span"] + seconds
        self.known.facts["block"]["began"] += seconds  # The model's block holds only scanned time.
        if batch.id is not None:
            self._follow_jobs(batch, batch.id, totals.classes)

    def _follow_jobs(self, batch: Batch, ids: Ids, classes: Indices) -> None:
        inside, comes = self._inside, batch.event == ARRIVAL
        visits = zip(batch.time[comes].tolist(), classes[comes].tolist(), strict=True)
        inside.update(zip(ids[comes].tolist(), visits, strict=True))
        inside.pop(NO_ID, None)
        leaves = ~comes
        came = [job[0] for job in map(inside.pop, ids[leaves].tolist(), repeat(_UNKNOWN_JOB))]
        classes, seconds = classes[leaves], batch.time[leaves] - np.array(came)
        self._served.append((classes, seconds))
        if any(self.state.column("leaked_jobs").tolist()):
            self._take_back(classes[np.isnan(seconds) & (ids[leaves] != NO_ID)])

    def _take_back(self, classes: Indices) -> None:
        """A job that leaves under an unknown id is one that the scan had set aside as leaked."""
        rows = self.state.classes
        back = np.minimum(np.bincount(classes, minlength=len(rows)), rows["leaked_jobs"])
        rows["returned_jobs"] = np.minimum(
            rows["returned_jobs"] + back, 2 * rows["leaked_jobs"] + 2
        )
        for name, change in ("leaked_jobs", -back), ("leaked", -back), ("content", back):
            rows[name] += change

    def note_latencies(self, totals: latency.Histogram) -> None:
        """Add those of the jobs that have left since the last call to the histograms."""
        if self._served:
            classes, seconds = map(np.concatenate, zip(*self._served, strict=True))
            self._served.clear()
            for i, recent in enumerate(self.known.latencies):
                latency.add_latencies(recent, totals, seconds[(classes == i) & (seconds >= 0)])

    def finish(self) -> dict[int, float]:
        """Give the scan the jobs that are now in flight. Returns when each with an id came."""
        state, queue = self.state, self.state.queue
        state.refill(state.classes["content"].copy(), 1.0)
        jobs, found = state.rings.jobs[: state.jobs_inside], dict[int, float]()
        for i in range(len(state.classes)):
            places = np.flatnonzero(jobs["class_index"] == i)
            own = [(name, came) for name, (came, k) in self._inside.items() if k == i]
            # If more ids are known than jobs are in flight, the oldest have left without theirs.
            own = own[max(len(own) - len(places), 0) :]
            named = places[: len(own)]
            ages = queue["clock"] - np.array([came for _, came in own])
            jobs["id"][named] = [name for name, _ in own]
            for clock in "arrived", "entered", "began":
                jobs[clock][named] -= ages
            found.update(own)
        self.known.facts["leaks"][["floor", "rest"]] = 0
        return found
