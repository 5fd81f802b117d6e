"""Admits or rejects jobs by the current thresholds or toll, and tells the service what happened."""

import logging
import math
import os
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Self

from . import limits
from .admission.backlog import ONE_SERVER, Backlog
from .admission.commands import ByClass, CommandFilter, Orders
from .admission.job import Job
from .admission.line import DEFAULT_CLASS, LOCAL, SERVICE, JobId, Line
from .admission.route import checked_route
from .admission.tenants import Tenant
from .admission.toll import Hint, key_of
from .errors import quoted
from .local import local_estimator
from .local.self_tuning import Keys, SelfTuning
from .local.tuning_thread import TuningThread
from .transport.address import ACCESS_KEYS, Broker
from .transport.reporter import Message, Reporter

log = logging.getLogger("queuetune")

MAX_UNHEARD_SECONDS = 1.5  # before a gate tunes itself. A broker's restart takes less.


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
        self.workers = workers
        access = {key: keys.pop(key) for key in ACCESS_KEYS if key in keys}
        if broker is None and access:
            raise TypeError(f"{next(iter(access))} needs a broker")
        if clock is not None and broker is not None:
            raise TypeError("a clock needs broker=None")
        if broker is None and (problem := limits.name_problem(queue)):
            raise ValueError(f"the queue name {quoted(queue)} {problem}")
        self._queue, self._is_polled = queue, clock is not None
        self._broker = None if broker is None else Broker.parse(broker, **access)
        self._commands = CommandFilter(min, max)
        threshold = {} if threshold is None else threshold
        self._line = Line(threshold, self._commands, unit == "size", buffer, queue, clock)
        own = {"threshold": threshold, "min": min, "max": {} if max is None else max, "unit": unit}
        self._keys = keys | own
        self._is_shadow = False
        if broker is None or keys.keys() - {"fixed"}:
            self._is_shadow = _checked(self._keys).is_shadow
        self._line.set_shadow(self._is_shadow)
        if broker is None and clock is None:
            with local_estimator.running():
                local_estimator.load().warm_up()
        self._last_orders: Orders | None = None  # of the service
        self._backlog: Backlog | None = None  # behind WSGI middleware
        self._reporter: Reporter | None = None
        self._tuning: SelfTuning | None = None
        self._thread: TuningThread | None = None
        self._closed = False
        self._line.on_next_job, self._line.on_half_full = self._start, self._hurry
        self._start()
        _GATES.add(self)

    def _after_fork(self) -> None:
        """Become a new replica, which starts when first used, since many children never use it."""
        if self._reporter:
            self._reporter.leave_to_parent()
        if self._tuning:
            self._tuning.close()
        self._line.on_next_job = self._start
        self._line.begin()
        if self._tuning and self._tuning.is_active:
            self._line.lift_route_limits()
        self._reporter = self._tuning = self._thread = None
        if self._backlog:
            self._backlog.begin()

    def _start(self) -> None:
        with self._line.lock:
            if self._closed or not self._line.on_next_job:
                return
            self._heard_at = time.monotonic()
            if self._broker:
                self._line.events.add_reader(SERVICE)
                self._reporter = Reporter(
                    self._queue,
                    self._broker,
                    self._take,
                    self._obey,
                    self._line.source,
                    self._note_settings,
                )
            if not self._broker or (local_estimator.is_installed() and not self._keys.get("fixed")):
                hooks = lambda: self._take(LOCAL), self._keys_to_tune_by, self._hand_back
                self._tuning = SelfTuning(self._queue, self._line, self._commands, *hooks)
                self._thread = None if self._is_polled else TuningThread(self._tuning)
            self._line.on_next_job = None

    def _hurry(self) -> None:
        """A class is half full. If that is harmless, its limit must rise before it is reached."""
        for worker in (self._reporter, self._thread):
            if worker:
                worker.hurry()

    def poll(self) -> None:
        """Tune by the events so far, in a gate that has a `clock`. Any error of that is raised."""
        if not self._is_polled:
            raise RuntimeError("only a gate with a clock is polled: this one has a thread for that")
        self._start()
        if self._tuning and not self._closed:
            self._tuning.step()

    def _keys_to_tune_by(self) -> Keys | None:
        """None while the service is in charge, or the operator had switched its tuning off."""
        if not self._reporter:
            return None if self._broker else self._keys
        if not self._reporter.is_unheard:
            self._heard_at = time.monotonic()
        keys, last = self._keys | self._reporter.receipts.settings, self._last_orders
        is_off = (
            keys.get("shadow") or keys.get("fixed") or (last and (last.restore or last.admit_all))
        )
        return None if is_off or time.monotonic() - self._heard_at < MAX_UNHEARD_SECONDS else keys

    def _hand_back(self) -> None:
        log.info("%s: the service is in charge again", self._queue)
        self._line.obey(self._last_orders or Orders(self.thresholds, {}, None))

    def _max_wait(self, class_: str) -> float:
        """The wait that the class's jobs may keep having behind WSGI middleware."""
        waits: Mapping[str, float] = {}
        if self._tuning and self._tuning.is_active:
            waits = self._tuning.max_waits
        elif self._reporter and not (self._last_orders and self._last_orders.admit_all):
            waits = self._reporter.receipts.max_waits
        return waits.get(class_, math.inf) if self._commands.clamp(class_, 1) <= 1 else math.inf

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
        return Job(self._line, (class_, size, id, key, tenant, route))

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
        return (
            self._line.offer(class_, size, id, key, False, tenant, None, False, route) is not False
        )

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
        with self._line.lock:
            return {name: state.threshold for name, state in self._line.classes.items()}

    @property
    def route_limits(self) -> dict[str, dict[str, int]]:
        """Each route that has a limit of its own, with that limit by class."""
        return {
            route: dict(each.limits) for route, each in self._line.routes.items() if each.limits
        }

    @property
    def content(self) -> dict[str, float]:
        with self._line.lock:
            return {name: state.content for name, state in self._line.classes.items()}

    @property
    def connected(self) -> bool:
        self._start()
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
            self._last_orders = orders
            if orders.restore:  # The service has gone into shadow mode, as its receipts will say.
                self._line.set_shadow(True)
            self._line.obey(orders)

    def _note_settings(self, settings: Keys) -> None:
        self._line.set_shadow(self._is_shadow or settings.get("shadow") is True)

    def _take(self, reader: str = SERVICE) -> Message:
        if self._backlog:
            self._backlog.catch_up()
        message = self._line.take(reader)
        if self._backlog and self._backlog.has_one_worker:
            return message | ONE_SERVER
        return message | ({"servers": self._workers} if self._workers else {})

    def close(self) -> None:
        self._closed = True
        if self._tuning:
            self._tuning.close()
        if self._thread:
            self._thread.close()
        if self._tuning and self._tuning.is_active:  # Nobody is left to open a route again.
            self._line.lift_route_limits()
        if self._reporter:
            self._reporter.close()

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


_GATES: weakref.WeakSet[Gate] = weakref.WeakSet()


def _after_fork() -> None:
    for gate in _GATES:
        gate._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
