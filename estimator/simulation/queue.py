"""A simulated FCFS queue with thresholds or a toll: offered jobs in, real events out.

It tells only what a live queue would know: a departure is reported when it happens, and a rejected
job's size is never looked at. Jobs that are given a patience leave if they must wait longer.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.admission import FEEDBACK, admission, coin
from ..core.events import (
    ABANDON,
    ARRIVAL,
    DEPARTURE,
    DROP,
    IS_OFFER,
    THROTTLE,
    Batch,
    Floats,
    Ids,
    Indices,
    Jobs,
)
from ..core.hints import Hints
from ..core.jit import Record, inline, kernel
from ..core.kinds import kinds_in
from ..core.settings import Feedback, Settings
from ..core.state import Records, grown
from ..core.toll import Toll, rule_of
from . import heap
from .waits import BINS, bin_of, quantile_of

# Admitted jobs and their seconds are counted as jobs; the rest in the unit of the content.
OUTCOME = np.dtype(
    [
        (name, "f8")
        for name in (
            "admitted",
            "job_seconds",
            "offered",
            "dropped",
            "throttled",
            "abandoned",
            "content_seconds",
            "overdue",
            "lost_work",  # seconds of service, in the dropped jobs
        )
    ]
)

_QUEUE = np.dtype(
    [(name, "i8") for name in ("sized", "servers", "busy", "line_start", "line_end", "leaving")]
    + [("written", "i8"), ("offered", "i8"), ("overdue_after", "f8")]
    + [("inside", "i8"), ("free", "i8"), ("work", "f8")]
)
_CLASS = np.dtype(
    [(name, "i8") for name in ("threshold", "jobs", "min", "max")]
    + [("content", "f8"), *FEEDBACK, ("outcome", OUTCOME)]
)
# `time` is the service time of a job in the line, and for any other the time at which it leaves.
_JOB = np.dtype(
    [(name, "f8") for name in ("time", "arrived", "size", "weight")]
    + [("class_index", "i8"), ("id", "i8")]
)


class _State(NamedTuple):
    queue: Records
    classes: Records
    servers: Records  # a heap: the next departure is first
    line: Records  # a ring, whose size is a power of two
    # Whether a job will give up is known when it comes, from the times at which the servers will be
    # free. Such a job delays nobody, so it waits apart from the line. Both are heaps.
    free: Records
    impatient: Records
    waits: Floats  # [class, bin]; without bins unless asked for


class _Log(NamedTuple):
    """Empty columns are not written."""

    time: Floats
    event: NDArray[np.uint8]
    class_index: Indices
    size: Floats
    id: Ids

    @classmethod
    def of(cls, events: int, sizes: int, ids: int) -> "_Log":
        columns = np.empty(events), np.empty(events, np.uint8), np.empty(events, np.int32)
        return cls(*columns, np.empty(sizes), np.empty(ids, np.int64))


_NO_LOG, _NO_PATIENCE, _NO_FARES = _Log.of(0, 0, 0), np.zeros(0), np.zeros((0, 2))
_BY_THRESHOLD = 0.0, math.nan  # the rule of a class that the toll does not name


class SimulatedQueue:
    """A class that has had no command yet follows the settings' starting values."""

    def __init__(self, settings: Settings, service_rate: float = 1.0, bins: bool = False) -> None:
        self.sends_ids = False  # even where no deadline or goal makes true latencies matter
        self._settings, self._service_rate = settings, service_rate
        self._commanded: dict[str, dict[str, float]] = {}  # by class and field
        self._classes: tuple[str, ...] = ()
        self._toll: Toll | None = None
        free = np.full(1, -np.inf).view([("time", "f8")])
        jobs = np.zeros(1, _JOB), np.zeros(16, _JOB), free, np.zeros(1, _JOB)
        waits = np.zeros((0, BINS if bins else 0))
        self._state = _State(np.zeros(1, _QUEUE), np.zeros(0, _CLASS), *jobs, waits)
        self._queue["sized"] = self._sized = settings.unit == "size"
        self._set_servers(settings.servers or 1)
        self.configure(settings)

    @property
    def _queue(self) -> Record:
        return self._state.queue[0]

    def configure(self, settings: Settings) -> None:
        """Take up another deadline."""
        self._queue["overdue_after"] = settings.overdue_after

    def _set_servers(self, count: int) -> None:
        """Servers that are too many finish their jobs. New ones start at the next event."""
        state, self._queue["servers"] = self._state, count
        times = np.sort(
            np.r_[state.free["time"], np.full(max(count - len(state.free), 0), -np.inf)]
        )
        servers = grown(state.servers, max(count - len(state.servers), 0))
        self._state = state._replace(servers=servers, free=times[-count:].view(state.free.dtype))

    @property
    def thresholds(self) -> dict[str, int]:
        return dict(zip(self._classes, self._state.classes["threshold"].tolist(), strict=True))

    @property
    def content(self) -> dict[str, float]:
        return dict(zip(self._classes, self._state.classes["content"].tolist(), strict=True))

    @property
    def outcome(self) -> Records:
        """An OUTCOME for each class. A job's seconds count once it has left."""
        return self._state.classes["outcome"]

    def obey(
        self,
        thresholds: Mapping[str, int],
        feedback: Feedback | None = None,
        toll: Toll | None = None,
    ) -> None:
        """Jobs that are already in stay, and keep their weight."""
        tables: dict[str, Mapping[str, float]] = {**(feedback or {}), "threshold": thresholds}
        self._toll = toll
        if toll:
            self._queue["free"], by_class = toll["free"], toll["classes"].items()
            tables["min"] = {name: class_rules["min"] for name, class_rules in by_class}
            tables["max"] = {name: class_rules["max"] for name, class_rules in by_class}
        for field, values in tables.items():
            for name, value in values.items():
                self._commanded.setdefault(name, {})[field] = value
                if name in self._classes:
                    self._state.classes[field][self._classes.index(name)] = value

    def _add_classes(self, names: tuple[str, ...]) -> None:
        classes = grown(self._state.classes, len(names) - len(self._classes))
        for index, name in list(enumerate(names))[len(self._classes) :]:
            start = {"threshold": self._settings.start(name), "gain": 1.0}
            start |= self._settings.start_feedback(name) | self._commanded.get(name, {})
            for field, value in start.items():
                classes[field][index] = value
        waits = grown(self._state.waits, len(names) - len(self._classes), 0)
        self._state, self._classes = self._state._replace(classes=classes, waits=waits), names

    def wait_quantile(self, part: float, classes: slice) -> float:
        """The wait that this part of those classes' jobs stayed within. Needs `bins`."""
        return quantile_of(self._state.waits[classes].sum(axis=0), part)

    def take_waits(self) -> Floats:
        """Count all classes' latencies since the last call, in the bins of waits.py.

        The first call has none.
        """
        counts: Floats = np.zeros(BINS)
        if self._state.waits.shape[1]:
            counts = self._state.waits.sum(axis=0)
        self._state = self._state._replace(waits=np.zeros((len(self._classes), BINS)))
        return counts

    def offer(self, jobs: Jobs, until: float = -np.inf) -> Batch:
        """Run to the last of the jobs, or on to `until`. Later calls only add to `jobs.classes`."""
        queue, settings = self._queue, self._settings
        most = int(queue["inside"]) + 2 * len(jobs)
        named = self.sends_ids or settings.overdue_after < np.inf or settings.admission == "toll"
        log = _Log.of(most, most * self._sized, most * named)
        self._run(jobs, until, log)
        count = queue["written"]
        columns = log.time[:count], log.event[:count], log.class_index[:count]
        size, ids = log.size[:count] if self._sized else None, log.id[:count] if named else None
        servers, hint, tolled = int(queue["servers"]), None, self._toll is not None
        if jobs.hint is not None:
            hint = Hints(np.full(count, len(jobs.hint.names), np.int32), (*jobs.hint.names, None))
            hint.index[IS_OFFER[log.event[:count]]] = jobs.hint.index
        return Batch(
            *columns, self._classes, size=size, id=ids, servers=servers, hint=hint, tolled=tolled
        )

    def run(self, jobs: Jobs, until: float = -np.inf) -> None:
        """Like `offer`, for the outcome alone."""
        self._run(jobs, until, _NO_LOG)

    def run_until(self, time: float) -> Batch:
        """The departures up to `time`. Infinity drains the queue."""
        none = np.empty(0)
        return self.offer(Jobs(none, none, np.empty(0, np.int32), self._classes), time)

    def _run(self, jobs: Jobs, until: float, log: _Log) -> None:
        if len(jobs.classes) > len(self._classes):
            self._add_classes(jobs.classes)
        if jobs.servers and jobs.servers != self._queue["servers"]:
            self._set_servers(jobs.servers)
        work = jobs.size if jobs.work is None else jobs.work
        patience = _NO_PATIENCE if jobs.patience is None else jobs.patience
        columns = jobs.time, jobs.size, work, patience, jobs.class_index, self._rules(jobs)
        self._queue["written"] = start = 0
        while (start := _run(self._state, *columns, self._service_rate, until, log, start)) >= 0:
            full = "impatient" if self._queue["leaving"] == len(self._state.impatient) else "line"
            self._state = self._state._replace(**{full: np.tile(getattr(self._state, full), 2)})

    def _rules(self, jobs: Jobs) -> Floats:
        """Each job's weight and room."""
        if not (self._toll and len(jobs)):
            return _NO_FARES
        kinds, which = kinds_in(jobs.classes, jobs.class_index, jobs.hint)
        by_class = self._toll["classes"]
        rules = [
            rule_of(by_class[name], hint) if name in by_class else _BY_THRESHOLD
            for name, hint in kinds
        ]
        return np.array(rules, np.float64)[which]


def simulate(settings: Settings, jobs: Iterable[Jobs], service_rate: float = 1.0) -> Records:
    """Each class's OUTCOME if the settings' starting values are kept to the end."""
    queue = SimulatedQueue(settings, service_rate)
    for chunk in jobs:
        queue.run(chunk)
    queue.run_until(np.inf)
    return queue.outcome


@kernel
def _run(
    state: _State,
    time: Floats,
    sizes: Floats,
    work: Floats,
    patience: Floats,
    class_index: Indices,
    rules: Floats,
    service_rate: float,
    until: float,
    log: _Log,
    start: int,
) -> int:
    """Returns the job for which there was no room, or -1 at the end."""
    queue = state.queue[0]
    for n in range(start, len(time) + 1):
        _serve_until(state, time[n] if n < len(time) else until, log)
        if n == len(time):
            break
        line_full = queue.line_end - queue.line_start == len(state.line)
        if line_full or queue.leaving == len(state.impatient):
            return n
        i, size = class_index[n], sizes[n] if queue.sized else 1.0
        klass, event = state.classes[i], ARRIVAL
        queue.offered += 1
        klass.outcome.offered += size
        chance = admission(klass, klass.jobs)
        weight, room = (rules[n, 0], rules[n, 1]) if len(rules) else _BY_THRESHOLD
        service = work[n] / service_rate
        if _is_refused(queue, klass, room):
            event = DROP
            klass.outcome.dropped += size
            klass.outcome.lost_work += service
        elif chance < 1 and coin(queue.offered) >= chance:
            event = THROTTLE
            klass.outcome.throttled += size
        else:
            klass.outcome.admitted += 1
            klass.jobs += 1
            klass.content += size
            queue.inside += 1
            queue.work += weight
            if len(patience) and not _gets_served(state.free, time[n], patience[n], service):
                deadline = time[n] + patience[n]
                job = state.impatient[heap.push(state.impatient, queue.leaving, deadline)]
                job.time = deadline
                queue.leaving += 1
            else:
                job = state.line[queue.line_end & (len(state.line) - 1)]
                job.time = service
                queue.line_end += 1
            job.arrived, job.size, job.class_index, job.id = time[n], size, i, queue.offered
            job.weight = weight
            _start_service(state, time[n])
        _write(queue, log, time[n], event, i, size, queue.offered)
    return -1


@inline
def _is_refused(queue: Record, klass: Record, room: float) -> bool:
    if math.isnan(room):
        return bool(klass.content >= klass.threshold)
    fits = queue.inside < queue.free or klass.jobs < klass.min or queue.work < room
    return not fits or bool(klass.jobs >= klass.max)


@inline
def _gets_served(free: Records, now: float, patience: float, service: float) -> bool:
    """If so, this books the server."""
    start = max(now, free[0].time)
    if start - now > patience:
        return False
    heap.pop(free, len(free))
    free[heap.push(free, len(free) - 1, start + service)].time = start + service
    return True


@inline
def _serve_until(state: _State, time: float, log: _Log) -> None:
    queue = state.queue[0]
    while queue.busy > 0:  # Only then can a job be waiting.
        now = state.servers[0].time
        if queue.leaving > 0 and state.impatient[0].time <= min(now, time):
            _leave(state, state.impatient[0], ABANDON, log)
            heap.pop(state.impatient, queue.leaving)
            queue.leaving -= 1
        elif now <= time:
            _leave(state, state.servers[0], DEPARTURE, log)
            heap.pop(state.servers, queue.busy)
            queue.busy -= 1
            _start_service(state, now)
        else:
            break


@inline
def _leave(state: _State, job: Record, event: int, log: _Log) -> None:
    wait, klass, queue = job.time - job.arrived, state.classes[job.class_index], state.queue[0]
    queue.inside -= 1
    queue.work = max(queue.work - job.weight, 0.0) if queue.inside else 0.0
    _write(queue, log, job.time, event, job.class_index, job.size, job.id)
    klass.jobs -= 1
    klass.content = klass.content - job.size if klass.jobs else 0.0
    klass.outcome.job_seconds += wait
    klass.outcome.content_seconds += wait * job.size
    klass.outcome.overdue += job.size * (wait > queue.overdue_after)
    if event == ABANDON:
        klass.outcome.abandoned += job.size
    if state.waits.shape[1]:
        state.waits[job.class_index, bin_of(wait)] += 1


@inline
def _start_service(state: _State, now: float) -> None:
    """Start to serve the first jobs in the line, while servers are free."""
    queue = state.queue[0]
    while queue.line_start < queue.line_end and queue.busy < queue.servers:
        job = state.line[queue.line_start & (len(state.line) - 1)]
        job.time += now
        state.servers[heap.push(state.servers, queue.busy, job.time)] = job
        queue.line_start += 1
        queue.busy += 1


@inline
def _write(
    queue: Record, log: _Log, time: float, event: int, i: int, size: float, name: int
) -> None:
    if len(log.time):
        n = queue.written
        log.time[n], log.event[n], log.class_index[n] = time, event, i
        if len(log.size):
            log.size[n] = size
        if len(log.id):
            log.id[n] = name
        queue.written += 1
