"""A simulated FCFS queue with thresholds: offered jobs in, the events of a real queue out.

It tells only what a live queue would know: a departure is reported when it happens, and a refused
job's size is never looked at.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .events import ARRIVAL, DEPARTURE, DROP, THROTTLE, Batch, Floats, Indices, Jobs
from .feedback import FEEDBACK, admission, coin
from .jit import inline, kernel
from .settings import Feedback, Settings
from .state import Records, grown

OUTCOME = np.dtype([(name, "f8") for name in ("admitted", "dropped", "throttled", "job_seconds")])
_QUEUE = np.dtype(
    [("busy", "i8"), ("line_start", "i8"), ("line_end", "i8"), ("written", "i8"), ("offered", "i8")]
)
_CLASS = np.dtype([("threshold", "i8"), ("content", "i8"), *FEEDBACK, ("outcome", OUTCOME)])
# `time` is the service time of a waiting job, and the end of service of one at a server.
_JOB = np.dtype([("time", "f8"), ("arrived", "f8"), ("class_index", "i8")])


class _State(NamedTuple):
    queue: Records
    classes: Records
    servers: Records  # a heap: the next departure is first
    line: Records  # a ring, whose size is a power of two


class _Log(NamedTuple):
    time: Floats
    event: NDArray[np.uint8]
    class_index: Indices


class SimulatedQueue:
    """A class that has had no command yet follows the settings' starting values."""

    def __init__(self, settings: Settings, service_rate: float = 1.0) -> None:
        self._settings, self._service_rate, servers = settings, service_rate, settings.servers
        self._commanded: dict[str, dict[str, float]] = {}  # by class and field
        self._classes: tuple[str, ...] = ()
        self._state = _State(
            np.zeros(1, _QUEUE), np.zeros(0, _CLASS), np.zeros(servers, _JOB), np.zeros(16, _JOB)
        )

    @property
    def thresholds(self) -> dict[str, int]:
        return dict(zip(self._classes, self._state.classes["threshold"].tolist(), strict=True))

    @property
    def content(self) -> dict[str, int]:
        return dict(zip(self._classes, self._state.classes["content"].tolist(), strict=True))

    @property
    def outcome(self) -> Records:
        """An OUTCOME for each class. A job's seconds count once it has left."""
        return self._state.classes["outcome"]

    def obey(self, thresholds: Mapping[str, int], feedback: Feedback | None = None) -> None:
        """Jobs that are already in stay, even above a lowered threshold."""
        tables: dict[str, Mapping[str, float]] = {**(feedback or {}), "threshold": thresholds}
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
        self._state, self._classes = self._state._replace(classes=classes), names

    def offer(self, jobs: Jobs, until: float = -np.inf) -> Batch:
        """Run to the last of the jobs, or on to `until`. Later calls only add to `jobs.classes`."""
        if len(jobs.classes) > len(self._classes):
            self._add_classes(jobs.classes)
        queue = self._state.queue[0]
        most_held = int(queue["busy"] + queue["line_end"] - queue["line_start"]) + len(jobs)
        while len(self._state.line) < most_held:
            self._state = self._state._replace(line=np.tile(self._state.line, 2))

        size = most_held + len(jobs)
        log = _Log(np.empty(size), np.empty(size, np.uint8), np.empty(size, np.int32))
        count = _run(
            self._state, jobs.time, jobs.size, jobs.class_index, self._service_rate, until, log
        )
        return Batch(log.time[:count], log.event[:count], log.class_index[:count], self._classes)

    def run_until(self, time: float) -> Batch:
        """The departures up to `time`. Infinity drains the queue."""
        none = np.empty(0)
        return self.offer(Jobs(none, none, np.empty(0, np.int32), self._classes), time)


def simulate(settings: Settings, jobs: Iterable[Jobs], service_rate: float = 1.0) -> Records:
    """Each class's OUTCOME if the settings' starting values are kept to the end."""
    queue = SimulatedQueue(settings, service_rate)
    for chunk in jobs:
        queue.offer(chunk)
    queue.run_until(np.inf)
    return queue.outcome


@kernel
def _run(
    state: _State,
    time: Floats,
    size: Floats,
    class_index: Indices,
    service_rate: float,
    until: float,
    log: _Log,
) -> int:
    queue = state.queue[0]
    queue.written = 0
    for n in range(len(time)):
        _serve_until(state, time[n], log)
        klass = state.classes[class_index[n]]
        queue.offered += 1
        if klass.content >= klass.threshold:
            _write(state, log, time[n], DROP, class_index[n])
            klass.outcome.dropped += 1
            continue
        chance = admission(klass, klass.content)
        if chance < 1 and coin(queue.offered) >= chance:
            _write(state, log, time[n], THROTTLE, class_index[n])
            klass.outcome.throttled += 1
            continue
        _write(state, log, time[n], ARRIVAL, class_index[n])
        klass.outcome.admitted += 1
        klass.content += 1
        if queue.busy < len(state.servers):
            _start_service(state, time[n] + size[n] / service_rate, time[n], class_index[n])
        else:
            job = state.line[queue.line_end & (len(state.line) - 1)]
            job.time, job.arrived, job.class_index = size[n] / service_rate, time[n], class_index[n]
            queue.line_end += 1
    _serve_until(state, until, log)
    return int(queue.written)


@inline
def _serve_until(state: _State, time: float, log: _Log) -> None:
    queue = state.queue[0]
    while queue.busy > 0 and state.servers[0].time <= time:
        now, i = state.servers[0].time, state.servers[0].class_index
        _write(state, log, now, DEPARTURE, i)
        state.classes[i].content -= 1
        state.classes[i].outcome.job_seconds += now - state.servers[0].arrived
        _finish_service(state)
        if queue.line_start < queue.line_end:
            job = state.line[queue.line_start & (len(state.line) - 1)]
            _start_service(state, now + job.time, job.arrived, job.class_index)
            queue.line_start += 1


@inline
def _start_service(state: _State, end: float, arrived: float, class_index: int) -> None:
    heap, place = state.servers, state.queue[0].busy
    state.queue[0].busy += 1
    while place > 0 and heap[(place - 1) // 2].time > end:
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place].time, heap[place].arrived, heap[place].class_index = end, arrived, class_index


@inline
def _finish_service(state: _State) -> None:
    state.queue[0].busy -= 1
    heap, last, place = state.servers, state.queue[0].busy, 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        if child + 1 < last and heap[child + 1].time < heap[child].time:
            child += 1
        if heap[last].time <= heap[child].time:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[last]


@inline
def _write(state: _State, log: _Log, time: float, event: int, class_index: int) -> None:
    n = state.queue[0].written
    log.time[n], log.event[n], log.class_index[n] = time, event, class_index
    state.queue[0].written += 1
