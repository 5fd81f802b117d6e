"""Admits or refuses jobs by the current thresholds or toll, and tells the service what happened."""

import os
import weakref
from typing import Self

from . import limits
from .address import Broker, Location
from .commands import ByClass, CommandFilter
from .job import Job
from .line import JobId, Line
from .reporter import Message, Reporter
from .toll import Hint, key_of

DEFAULT_CLASS = "default"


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
        self._commands = CommandFilter(min, max)
        self._line = Line(threshold, self._commands, unit == "size", buffer)
        self._reporter: Reporter | None = None
        self._closed = False
        self._connect()
        _GATES.add(self)

    def _after_fork(self) -> None:
        """It connects when first used, since many children never use it."""
        if self._reporter:
            self._reporter.leave_to_parent()
        self._reporter = None
        self._line.begin()

    def _connect(self) -> None:
        with self._line.lock:
            if not (self._reporter or self._closed):
                self._reporter = Reporter(
                    self._queue, self._broker, self._take, self._obey, replica=self._line.source
                )

    def job(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
    ) -> Job:
        """For `with` or `async with`, or as a decorator. It raises Refused instead of starting.

        A `hint` is a label or a number that goes with how long the job takes.
        """
        if callable(class_):
            raise TypeError("write @gate.job(), with the brackets")
        return Job(self, (class_, size, id, None if hint is None else key_of(hint)))

    def admit(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
    ) -> bool:
        """If this returns True, call `done` or `abandon` with the same arguments later."""
        key = None if hint is None else key_of(hint)
        if self._reporter is None:
            self._connect()
        return self._line.offer(class_, size, id, key, False) is not False

    def done(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
    ) -> None:
        """The job was served, well or not."""
        self._line.leave("departure", class_, size, id, None if hint is None else key_of(hint))

    def abandon(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
    ) -> None:
        """The job left before its service began."""
        self._line.leave("abandon", class_, size, id, None if hint is None else key_of(hint))

    @property
    def thresholds(self) -> dict[str, int]:
        with self._line.lock:
            return {name: state.threshold for name, state in self._line.classes.items()}

    @property
    def content(self) -> dict[str, float]:
        with self._line.lock:
            return {name: state.content for name, state in self._line.classes.items()}

    @property
    def connected(self) -> bool:
        self._connect()
        return self._reporter is not None and self._reporter.connected

    @property
    def unheard(self) -> bool:
        """Whether the broker cannot be reached, or no service answers our events there."""
        return self._reporter is not None and self._reporter.is_unheard

    @property
    def workers(self) -> int | None:
        return self._workers

    @workers.setter
    def workers(self, count: int | None) -> None:
        if count is not None and not (isinstance(count, int) and 0 <= count <= limits.SERVERS):
            raise ValueError(f"workers is a whole number up to {limits.SERVERS:,}, not {count!r}")
        self._workers = count

    def _obey(self, payload: bytes) -> None:
        if orders := self._commands.accept(payload):
            self._line.obey(orders)

    def _take(self) -> Message:
        return self._line.take() | ({"servers": self._workers} if self._workers else {})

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
