"""Admits or rejects jobs by the current thresholds or toll, and tells the service what happened."""

import weakref
from collections.abc import Callable
from typing import Any, Self

from . import limits
from .admission.commands import ByClass, CommandFilter
from .admission.job import Job
from .admission.line import DEFAULT_CLASS, JobId, Line
from .admission.route import checked_route
from .admission.tenants import Tenant
from .admission.toll import Hint, key_of
from .control import Control
from .errors import quoted
from .local import local_estimator
from .local.tuning import Keys
from .transport.address import ACCESS_KEYS, Broker


class Gate:
    """Safe to share between threads and tasks. No call waits for the network.

    With `broker=None` it tunes itself, by `keys` such as drop_cost="1s". With a broker it obeys the
    service, and tunes itself only while that is away, if the client's `local` extra is installed.

    In each process it is one replica of the queue: after a fork it starts again, empty, under the
    thresholds that it had. While the broker is away the latest `buffer` events are kept. `workers`
    is how many jobs are served at once, if that is known; it may be changed.

    With a `clock`, for tests and simulations, it takes all times from there, starts no thread, and
    tunes only in `poll`.
    """

    def __init__(
        self,
        queue: str,
        broker: str | None = "mqtt://127.0.0.1:1883",
        *,
        threshold: ByClass | None = None,
        min: ByClass = 1,
        max: ByClass | None = None,
        unit: str = "jobs",
        buffer: int = 100_000,
        workers: int | None = None,
        clock: Callable[[], float] | None = None,
        **keys: Any,
    ) -> None:
        if unit not in ("jobs", "size") or buffer < 1:
            raise ValueError("unit is 'jobs' or 'size', and buffer is at least 1")
        access = {key: keys.pop(key) for key in ACCESS_KEYS if key in keys}
        if broker is None and access:
            raise TypeError(f"{next(iter(access))} needs a broker")
        if clock is not None and broker is not None:
            raise TypeError("a clock needs broker=None")
        if broker is None and (problem := limits.name_problem(queue)):
            raise ValueError(f"the queue name {quoted(queue)} {problem}")
        commands, threshold = CommandFilter(min, max), {} if threshold is None else threshold
        self._line = Line(threshold, commands, unit == "size", buffer, queue, clock)
        own = {"threshold": threshold, "min": min, "max": {} if max is None else max, "unit": unit}
        tuner = _checked(keys | own) if broker is None or keys.keys() - {"fixed"} else None
        parsed = None if broker is None else Broker.parse(broker, **access)
        self._control = Control(
            queue, parsed, keys | own, tuner, self._line, commands, clock is not None
        )
        self.workers = workers
        if broker is not None:
            self._wake()
        elif clock is None:
            local_estimator.load().warm_up()
        weakref.finalize(self, self._control.close_soon).atexit = False

    def _wake(self) -> None:
        self._control.wake()

    def poll(self) -> None:
        """Tune by the events so far, in a gate that has a `clock`. Any error of that is raised."""
        self._control.poll()

    def job(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
        tenant: Tenant = None,
        route: str | None = None,
    ) -> Job:
        """For `with` or `async with`, or as a decorator. It raises Refused instead of starting.

        A `hint` is a label or a number that goes with how long the job takes. A `tenant` is
        any key for whose job it is, so that the heavy users are rejected first. A `route` names the
        part of the program that it goes to, which may get a limit of its own.

        A job whose code raises has failed, unless it was cancelled or the error is Refused.
        """
        if callable(class_):
            raise TypeError("write @gate.job(), with the brackets")
        key = None if hint is None else key_of(hint)
        route = "" if route is None else checked_route(route)
        return Job(self._line, self._wake, (class_, size, id, key, tenant, route))

    def admit(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
        tenant: Tenant = None,
        route: str | None = None,
    ) -> bool:
        """If this returns True, call `done` or `abandon` with the same arguments later."""
        key = None if hint is None else key_of(hint)
        route = "" if route is None else checked_route(route)
        self._control.wake()
        return self._line.offer(class_, size, id, key, False, tenant, None, "", route) is not False

    def done(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
        tenant: Tenant = None,
        route: str | None = None,
        failed: bool = False,
    ) -> None:
        """The job was served. It has `failed` if it ended in an error."""
        key = None if hint is None else key_of(hint)
        route = "" if route is None else checked_route(route)
        self._line.leave("departure", class_, size, id, key, None, route, failed)

    def abandon(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        id: JobId | None = None,
        hint: Hint = None,
        tenant: Tenant = None,
        route: str | None = None,
    ) -> None:
        """The job left before its service began."""
        key = None if hint is None else key_of(hint)
        route = "" if route is None else checked_route(route)
        self._line.leave("abandon", class_, size, id, key, None, route)

    @property
    def thresholds(self) -> dict[str, int]:
        return self._line.thresholds

    @property
    def route_limits(self) -> dict[str, dict[str, int]]:
        """Each route that has a limit of its own, with that limit by class."""
        return {
            route: dict(each.limits) for route, each in self._line.routes.items() if each.limits
        }

    @property
    def content(self) -> dict[str, float]:
        with self._line.lock:
            ended = backlog.ended if (backlog := self._control.backlog) else {}
            states = self._line.classes.items()
            return {name: state.content - ended.get(name, 0) for name, state in states}

    @property
    def connected(self) -> bool:
        self._control.wake()
        return (reporter := self._control.reporter) is not None and reporter.connected

    @property
    def unheard(self) -> bool:
        """Whether the broker cannot be reached, or no service answers our events there."""
        return (reporter := self._control.reporter) is not None and reporter.is_unheard

    @property
    def workers(self) -> int | None:
        return self._control.workers

    @workers.setter
    def workers(self, count: int | None) -> None:
        if count is not None and not (isinstance(count, int) and 0 <= count <= limits.SERVERS):
            raise ValueError(f"workers is a whole number up to {limits.SERVERS:,}, not {count!r}")
        self._control.workers = count

    def close(self) -> None:
        """Send the last events, and end the gate's threads. The program's exit does so too."""
        self._control.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _checked(keys: Keys) -> Any:
    """A tuner with these keys. It is made now, since the thread could only log a mistake."""
    estimator = local_estimator.load()
    if unknown := keys.keys() - estimator.KEYS:
        raise TypeError(f"unknown argument {min(unknown)}")
    return estimator.LocalTuner(keys)
