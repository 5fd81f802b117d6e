"""Admits or refuses jobs by the current thresholds, and tells the service what happened."""

import math
import random
import threading
import time
from collections import deque
from typing import Self

from . import limits
from .address import Broker, Location
from .errors import quoted
from .reporter import (
    LARGEST_BATCH,
    ByClass,
    CommandFilter,
    Message,
    Reporter,
    new_source,
    of_class,
)

DEFAULT_CLASS = "default"


class Refused(Exception):
    """The job's class is at its threshold."""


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

    While the broker is away the thresholds stay, and the latest `buffer` events are kept.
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
        **access: Location,
    ) -> None:
        if unit not in ("jobs", "size") or buffer < 1:
            raise ValueError("unit is 'jobs' or 'size', and buffer is at least 1")
        self._start, self._sized, self._commands = (
            threshold,
            unit == "size",
            CommandFilter(min, max),
        )
        self._classes: dict[str, _Class] = {}
        self._events: deque[tuple[float, str, str, float]] = deque(maxlen=buffer)
        self._count = 0  # of all events so far
        self._lock = threading.Lock()
        # Times read as the wall clock's, but never step.
        self._source, self._epoch = new_source(), time.time() - time.monotonic()
        self._reporter = Reporter(queue, Broker.parse(broker, **access), self._take, self._obey)

    def admit(self, class_: str = DEFAULT_CLASS, size: float = 1.0) -> bool:
        """If this returns True, call `done` or `abandon` with the same arguments later."""
        if not self._sized:
            size = 1.0
        elif not 0 <= size < 1e15:
            raise ValueError(f"a size is a finite number, 0 or more, not {size!r}")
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
            self._events.append((time.monotonic(), event, class_, size))
            self._count += 1
        return event == "arrival"

    def done(self, class_: str = DEFAULT_CLASS, size: float = 1.0) -> None:
        """The job was served, well or not."""
        self._leave("departure", class_, size if self._sized else 1.0)

    def abandon(self, class_: str = DEFAULT_CLASS, size: float = 1.0) -> None:
        """The job left before its service began."""
        self._leave("abandon", class_, size if self._sized else 1.0)

    def _leave(self, event: str, class_: str, size: float) -> None:
        with self._lock:
            state = self._classes.get(class_)
            if state is None or state.jobs == 0 or not 0 <= size < math.inf:
                raise ValueError(f"no such job of class {quoted(class_)} was admitted")
            state.jobs -= 1
            state.content = state.content - size if state.jobs and state.content > size else 0.0
            self._events.append((time.monotonic(), event, class_, size))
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
        return self._reporter.connected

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
        kinds, classes = [each[1] for each in events], [each[2] for each in events]
        message["time"] = [each[0] + self._epoch for each in events]
        return (
            message
            | {"event": kinds, "class": classes}
            | ({"size": [each[3] for each in events]} if self._sized else {})
        )

    def close(self) -> None:
        self._reporter.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
