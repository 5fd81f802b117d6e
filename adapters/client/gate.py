"""Admits or refuses jobs by the current thresholds, and tells the service what happened."""

import math
import os
import random
import secrets
import threading
import time
import weakref
from collections import deque
from typing import Self

from . import limits
from .address import Broker, Location
from .commands import ByClass, CommandFilter, of_class
from .errors import quoted
from .job import Job, JobId
from .reporter import LARGEST_BATCH, Message, Reporter, new_source

DEFAULT_CLASS = "default"


class _Class:
    __slots__ = "content", "feedback", "jobs", "threshold"

    def __init__(self, threshold: int) -> None:
        self.threshold, self.jobs, self.content = threshold, 0, 0.0
        self.feedback: dict[str, float] = {}

    def chance(self) -> float:
        rule = self.feedback
        gain = rule.get("gain", 1.0) if self.jobs >= rule.get("level", 0) else 1.0
        return gain - rule.get("slope", 0.0) * self.jobs


class Gate:
    """Safe to share between threads and tasks. No call waits for the network.

    In each process it is one replica of the queue: after a fork it starts again, empty, under the
    thresholds that it had. While the broker is away they stay, and the latest `buffer` events are
    kept. `workers` is how many jobs are served at once, if that is known; it may be changed.
    """

    def __init__(
        self,
        queue: str,
        broker: str = "mqtt://127.0.0.1:1883",
        *,
        threshold: ByClass = 100,
        min: ByClass = 1,
        max: ByClass | None = None,
        unit: str = "jobs",
        buffer: int = 100_000,
        workers: int | None = None,
        **access: Location | int,
    ) -> None:
        if unit not in ("jobs", "size") or buffer < 1:
            raise ValueError("unit is 'jobs' or 'size', and buffer is at least 1")
        self.workers = workers
        self._queue, self._broker = queue, Broker.parse(broker, **access)
        self._start, self._sized, self._buffer = threshold, unit == "size", buffer
        self._commands = CommandFilter(min, max)
        self._classes: dict[str, _Class] = {}
        self._reporter: Reporter | None = None
        self._closed = False
        self._begin()
        self._connect()
        _GATES.add(self)

    def _begin(self) -> None:
        self._lock = threading.Lock()  # At a fork, another thread may have held the old one.
        self._events: deque[tuple[float, str, str, float, JobId | None]]
        self._events = deque(maxlen=self._buffer)
        self._count = 0  # of all events so far
        self._first_id = secrets.randbits(48)
        # Times read as the wall clock's, but never step.
        self._source, self._epoch = new_source(), time.time() - time.monotonic()
        for state in self._classes.values():
            state.jobs, state.content = 0, 0.0

    def _after_fork(self) -> None:
        """It connects when first used, since many children never use it."""
        if self._reporter:
            self._reporter.leave_to_parent()
        self._reporter = None
        self._begin()

    def _connect(self) -> None:
        with self._lock:
            if not (self._reporter or self._closed):
                self._reporter = Reporter(
                    self._queue, self._broker, self._take, self._obey, replica=self._source
                )

    def job(
        self, class_: str = DEFAULT_CLASS, size: float = 1.0, *, id: JobId | None = None
    ) -> Job:
        """For `with` or `async with`, or as a decorator. It raises Refused instead of starting."""
        if callable(class_):
            raise TypeError("write @gate.job(), with the brackets")
        return Job(self, class_, size, id)

    def admit(
        self, class_: str = DEFAULT_CLASS, size: float = 1.0, *, id: JobId | None = None
    ) -> bool:
        """If this returns True, call `done` or `abandon` with the same arguments later."""
        return self._offer(class_, size, id, False) is not False

    def done(
        self, class_: str = DEFAULT_CLASS, size: float = 1.0, *, id: JobId | None = None
    ) -> None:
        """The job was served, well or not."""
        self._leave("departure", class_, size, id)

    def abandon(
        self, class_: str = DEFAULT_CLASS, size: float = 1.0, *, id: JobId | None = None
    ) -> None:
        """The job left before its service began."""
        self._leave("abandon", class_, size, id)

    def _offer(self, class_: str, size: float, id: JobId | None, named: bool) -> JobId | None:
        """Returns False, or the job's id. If it must be `named`, it gets one."""
        if not self._sized:
            size = 1.0
        elif not 0 <= size < 1e15:
            raise ValueError(f"a size is a finite number, 0 or more, not {size!r}")
        if self._reporter is None:
            self._connect()
        with self._lock:
            state = self._classes.get(class_) or self._add(class_)
            if state.content >= state.threshold:
                event = "drop"
            elif state.feedback and random.random() >= state.chance():
                event = "throttle"
            else:
                event = "arrival"
                state.jobs += 1
                state.content += size
            if id is None and named:
                id = self._first_id + self._count
            self._events.append((time.monotonic(), event, class_, size, id))
            self._count += 1
        return event == "arrival" and id

    def _leave(self, event: str, class_: str, size: float, id: JobId | None) -> None:
        if not self._sized:
            size = 1.0
        with self._lock:
            state = self._classes.get(class_)
            if state is None or state.jobs == 0 or not 0 <= size < math.inf:
                raise ValueError(f"no such job of class {quoted(class_)} was admitted")
            state.jobs -= 1
            state.content = state.content - size if state.jobs and state.content > size else 0.0
            self._events.append((time.monotonic(), event, class_, size, id))
            self._count += 1

    def _add(self, name: str) -> _Class:
        if problem := limits.name_problem(name):
            raise ValueError(f"the class {quoted(name)} {problem}")
        if len(self._classes) >= limits.CLASSES:
            raise ValueError(f"a queue may have {limits.CLASSES} classes")
        self._classes[name] = _Class(self._commands.clamp(name, of_class(self._start, name, 100)))
        return self._classes[name]

    @property
    def thresholds(self) -> dict[str, int]:
        with self._lock:
            return {name: state.threshold for name, state in self._classes.items()}

    @property
    def content(self) -> dict[str, float]:
        with self._lock:
            return {name: state.content for name, state in self._classes.items()}

    @property
    def connected(self) -> bool:
        self._connect()
        return self._reporter is not None and self._reporter.connected

    @property
    def workers(self) -> int | None:
        return self._workers

    @workers.setter
    def workers(self, count: int | None) -> None:
        if count is not None and not (isinstance(count, int) and 0 <= count <= limits.SERVERS):
            raise ValueError(f"workers is a whole number up to {limits.SERVERS:,}, not {count!r}")
        self._workers = count

    def _obey(self, payload: bytes) -> None:
        if (command := self._commands.accept(payload)) is None:
            return
        thresholds, feedback = command
        with self._lock:
            for name, threshold in thresholds.items():
                try:
                    state = self._classes.get(name) or self._add(name)
                except ValueError:
                    continue
                state.threshold = threshold
                state.feedback = {key: each[name] for key, each in feedback.items() if name in each}

    def _take(self) -> Message:
        with self._lock:
            waiting, states = len(self._events), self._classes.items()
            message: Message = {"source": self._source, "seq": self._count - waiting}
            message["thresholds"] = {name: state.threshold for name, state in states}
            if waiting <= LARGEST_BATCH:
                events = list(self._events)
                self._events.clear()
                message["content"] = {name: state.content for name, state in states}
            else:
                events = [self._events.popleft() for _ in range(LARGEST_BATCH)]
        epoch, ids = self._epoch, [each[4] for each in events]
        message["time"] = [each[0] + epoch for each in events]
        message["event"] = [each[1] for each in events]
        message["class"] = [each[2] for each in events]
        if self._workers:
            message["servers"] = self._workers
        if self._sized:
            message["size"] = [each[3] for each in events]
        if any(id is not None for id in ids):
            message["id"] = ids
        return message

    def close(self) -> None:
        self._closed = True
        if self._reporter:
            self._reporter.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


_GATES: weakref.WeakSet[Gate] = weakref.WeakSet()


def _after_fork() -> None:
    for gate in _GATES:
        gate._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
