"""One process's line: what it holds, whether it admits a job, and the events not yet sent.

Every job passes through `offer` and `leave`, so they make no call that they can do without.
"""

import itertools
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import monotonic

from .. import limits
from ..errors import quoted
from ..transport.reporter import Message, new_source
from .class_state import OTHER_ROUTES, ClassState
from .commands import (
    MAX_LIMIT,
    START_LIMIT,
    ByClass,
    CommandFilter,
    LocalRouteLimit,
    Orders,
    of_class,
)
from .event_log import EventLog, columns_of
from .rejection_log import RejectionLog
from .seats import Seats
from .tenants import Rejections, Tenant, Tenants, spare_places
from .toll import Key

JobId = int | str

DEFAULT_CLASS = "default"
WAITS_STAY_LONG = "requests keep waiting too long in front of the workers"
SERVICE, LOCAL = "service", "local"  # who may read the events
ADMIT = "admit"  # a ruling that lets a job pass every limit but the gate's own `max`


class Line:
    """Safe to share between threads. It keeps the latest `buffer` events.

    `start` has the thresholds that the user has stated.
    """

    def __init__(
        self,
        start: ByClass,
        commands: CommandFilter,
        sized: bool,
        buffer: int,
        queue: str = "queue",
        clock: Callable[[], float] | None = None,
    ) -> None:
        self.classes: dict[str, ClassState] = {}
        self.routes: Mapping[str, LocalRouteLimit] = {}
        self.clock = clock or monotonic
        self._start, self._commands, self._sized = start, commands, sized
        self._buffer, self._queue = buffer, queue
        self._tolled, self._free = False, 0
        self._min: Mapping[str, int] = {}  # as the last command said
        self._is_shadow = False
        self._obeying: str | None = None  # as the messages say it
        self.on_half_full: Callable[[], None] = lambda: None  # once for each new threshold
        self.begin()

    def begin(self) -> None:
        """Start as a new replica: empty, and under the present limits."""
        self.lock = threading.RLock()  # At a fork, another thread may have held the old one.
        # Whether this thread is inside the lock already. That happens when the garbage collector or
        # a signal's handler ends a job, in the middle of our own work.
        self.is_interrupted: Callable[[], bool] = self.lock._is_owned  # type: ignore[attr-defined]
        self._postponed: deque[Callable[[], None]] = deque()
        self.host: Seats | None = None  # if the limits hold for all workers of the host together
        self._logged_at = -math.inf
        self.events, self._rejections = EventLog(self._buffer), Rejections()
        self.rejection_log = RejectionLog(self._queue)
        self._jobs = 0
        self._work, self._ids = 0.0, itertools.count(secrets.randbits(48))
        self.source = new_source()
        # Unless the user gave a clock, times read as the wall clock's, but never step.
        self._epoch = time.time() - monotonic() if self.clock is monotonic else 0.0
        for state in self.classes.values():
            state.empty()

    @property
    def has_had_jobs(self) -> bool:
        """Whether any job has come since the last command."""
        with self.lock:
            return any(state.kinds for state in self.classes.values())

    @property
    def has_ever_had_jobs(self) -> bool:
        return self._logged_at > -math.inf

    def renew_source(self) -> None:
        """The service takes a replica that has said farewell to be gone for good."""
        self.source = new_source()

    @property
    def thresholds(self) -> dict[str, int]:
        with self.lock:
            return {name: state.threshold for name, state in self.classes.items()}

    def offer(
        self,
        class_: str,
        size: float,
        id: JobId | None,
        key: Key,
        named: bool,
        tenant: Tenant = None,
        at: float | None = None,
        ruling: str = "",
        route: str = "",
    ) -> JobId | None:
        """Returns False, or the job's id. If it must be `named`, it gets one.

        It came `at` that time, or now. A `ruling` is ADMIT, or a reason to reject it in any case.
        Whoever gives the time holds the lock, and flushes the `rejection_log` after it.
        """
        if self._postponed and not self.is_interrupted():
            self.do_postponed()
        if not self._sized:
            size = 1.0
        elif not 0 <= size < 1e15:
            raise ValueError(f"a size is a finite number, 0 or more, not {size!r}")
        if id is None and named:
            id = next(self._ids)
        with self.lock:
            state = self.classes.get(class_) or self._add(class_)
            kind = state.kinds.get(key) or state.add_kind(key)
            now = self.clock() if at is None else at
            if self.host:
                state.look_elsewhere(self.host, class_, route, now)
            if ruling:
                fits = ruling == ADMIT and state.content < self._commands.clamp(class_, MAX_LIMIT)
                event = "arrival" if fits else "drop"
            elif class_rules := state.class_rules:
                fits = (
                    self._work < kind.room
                    or self._jobs < self._free
                    or state.jobs < class_rules.min
                )
                event = "arrival" if fits and state.jobs < class_rules.max else "drop"
            elif state.content + state.elsewhere >= state.threshold:
                event = "drop"
            else:
                event = "throttle" if state.feedback and state.throttles() else "arrival"
            is_route_full = state.route_limits and not ruling and state.is_route_full(route)
            if (tenant is not None or state.tenants) and ruling in ("", WAITS_STAY_LONG):
                event = self._among_tenants(class_, state, tenant, route, event)
            elif is_route_full:
                event = "drop"
            events = self.events
            now = self._logged_at = now if now > self._logged_at else self._logged_at
            events.fields += now, event, class_, size, id, key, route, False
            if len(events.fields) > events.most:
                events.forget_oldest()
            if event == "arrival":
                state.jobs += 1
                state.content += size
                state.route_jobs[route] = state.route_jobs.get(route, 0) + 1
                kind.jobs += 1
                self._jobs += 1
                self._work += kind.weight
                if state.content + state.elsewhere <= state.wake_above:
                    return id
                state.wake_above = math.inf
            elif self.rejection_log.is_news(route, now):
                self.rejection_log.add(route, now, self._why(class_, route, event, ruling))
        if event == "arrival":
            self.on_half_full()
            return id
        if at is None:
            self.rejection_log.flush()
        return False

    def has_room(self, class_: str, route: str, now: float) -> bool:
        """Whether a job fits the limits of its class and its route. The caller holds the lock."""
        state = self.classes.get(class_) or self._add(class_)
        if self.host:
            state.look_elsewhere(self.host, class_, route, now)
        is_full = state.content + state.elsewhere >= state.threshold or state.is_route_full(route)
        return not (is_full or state.class_rules)

    def _why(self, class_: str, route: str, event: str, ruling: str) -> str:
        state = self.classes[class_]
        if state.is_route_full(route):
            route = route if route in self.routes else OTHER_ROUTES
            why = self.routes[route].why
            return why or f"the route's limit of {state.route_limits[route]} is reached"
        if ruling not in ("", ADMIT):
            return ruling
        if state.class_rules:
            return f"the queue is too full for the toll of class {class_!r}"
        if event == "throttle":
            return f"feedback thins out class {class_!r}"
        return f"the limit of {state.threshold} for class {class_!r} is reached"

    def _among_tenants(
        self, class_: str, state: ClassState, tenant: Tenant, route: str, event: str
    ) -> str:
        """The job's fate, if its class's limit alone would give it this one."""
        tenants = state.tenants = state.tenants or Tenants()
        key = hash(tenant)  # Always, so that a wrong key shows on a calm day.
        if event == "drop" or state.is_route_full(route):
            if not (tenants.is_light(key) and state.route_has_spare_place(route)):
                event = "drop"
            elif event == "drop" and self._has_spare_place(class_, state):
                event = "arrival"
        tenants.add_offer(event != "arrival")
        if event != "arrival" and tenant is not None:
            self._rejections.add(tenant)
        return event

    def _has_spare_place(self, class_: str, state: ClassState) -> bool:
        """Never beyond the gate's `max`, nor in a class that is shut."""
        if class_rules := state.class_rules:
            return state.jobs < class_rules.max and self._jobs < class_rules.total + spare_places(
                class_rules.total
            )
        most = self._commands.clamp(class_, int(state.threshold + spare_places(state.threshold)))
        return state.threshold > 0 and state.content + state.elsewhere < most

    def leave(
        self,
        event: str,
        class_: str,
        size: float,
        id: JobId | None,
        key: Key,
        at: float | None = None,
        route: str = "",
        failed: bool = False,
    ) -> None:
        what = event, class_, size if self._sized else 1.0, id, key, at, route, failed
        if self.is_interrupted():
            self.postpone(lambda: self.leave(*what))
            return
        with self.lock:
            self.remove(*what)

    def postpone(self, call: Callable[[], None]) -> None:
        self._postponed.append(call)

    def do_postponed(self) -> None:
        while self._postponed:
            with suppress(IndexError, ValueError):  # Its caller is no longer there to be told.
                self._postponed.popleft()()

    def remove(
        self,
        event: str,
        class_: str,
        size: float,
        id: JobId | None,
        key: Key,
        at: float | None,
        route: str,
        failed: bool,
    ) -> None:
        """As `leave`, for a caller who holds the lock."""
        state = self.classes.get(class_)
        if state is None or state.jobs == 0 or not 0 <= size < 1e300:
            raise ValueError(f"no such job of class {quoted(class_)} was admitted")
        if not (on_route := state.route_jobs.pop(route, 0)):
            raise ValueError(f"no job with the route {quoted(route or None)} was admitted")
        if on_route > 1:
            state.route_jobs[route] = on_route - 1
        kind = state.kinds.get(key)
        if kind is None or not kind.jobs:  # The caller gave another hint than before.
            kind = state.any_kind_inside()
        state.jobs -= 1
        state.content = state.content - size if state.jobs and state.content > size else 0.0
        kind.jobs -= 1
        self._jobs -= 1
        self._work = self._work - kind.weight if self._jobs else 0.0
        # An id says better than a hint which job it was.
        key = key if id is None else None
        now = self.clock() if at is None else at
        now = self._logged_at = now if now > self._logged_at else self._logged_at
        self.events.fields += now, event, class_, size, id, key, route, failed

    def share(self, host: Seats | None) -> None:
        """From now on, count the other workers' jobs too. With None, stop that."""
        with self.lock:
            self.host = host
            for state in self.classes.values():
                state.elsewhere = state.route_elsewhere = 0

    def _add(self, name: str) -> ClassState:
        if problem := limits.name_problem(name):
            raise ValueError(f"the class {quoted(name)} {problem}")
        if len(self.classes) >= limits.CLASSES:
            raise ValueError(f"a queue may have {limits.CLASSES} classes")
        state = self.classes[name] = ClassState(self._unless_commanded(name))
        self._limit_routes_of(name, state)
        return state

    def _unless_commanded(self, name: str) -> int:
        if self._obeying == "admit_all":
            return MAX_LIMIT
        unstated = MAX_LIMIT if self._is_shadow else START_LIMIT
        return self._commands.clamp(name, of_class(self._start, name, unstated))

    def set_shadow(self, is_shadow: bool) -> None:
        """In shadow mode, a class that no command has named has only the limit the user stated."""
        with self.lock:
            self._is_shadow = is_shadow
            for name, state in self.classes.items():
                if not state.is_commanded:
                    state.set_threshold(self._unless_commanded(name))

    def lift_route_limits(self) -> None:
        with self.lock:
            self.routes = {}
            for state in self.classes.values():
                state.route_limits = {}

    def _limit_routes_of(self, name: str, state: ClassState) -> None:
        routes = self.routes.items()
        state.route_limits = {route: of.limits[name] for route, of in routes if name in of.limits}
        state.named_routes = self.routes
        # A min of 1 is the default, which nobody has asked for.
        stated = self._commands.clamp(name, of_class(self._min, name, 1))
        state.min = stated if stated > 1 else 0

    def obey(self, orders: Orders) -> None:
        thresholds, feedback = {} if orders.restore else orders.thresholds, orders.feedback
        toll = None if self._sized else orders.toll
        with self.lock:
            obeying = "admit_all" if orders.admit_all else None if orders.restore else "limits"
            keeps_others, self._obeying = self._obeying == obeying == "limits", obeying
            for name, state in () if keeps_others else self.classes.items():
                state.set_threshold(self._unless_commanded(name))
                state.feedback, state.is_commanded = {}, False
            for name, threshold in thresholds.items():
                try:
                    state = self.classes.get(name) or self._add(name)
                except ValueError:
                    continue
                state.set_threshold(threshold)
                state.is_commanded = True
                state.feedback = {key: each[name] for key, each in feedback.items() if name in each}
            self.routes, self._min = {} if orders.restore else orders.routes, orders.min
            for name, state in self.classes.items():
                state.class_rules = toll.classes.get(name) if toll else None
                self._limit_routes_of(name, state)
            self._tolled, self._free = toll is not None, toll.free if toll else 0
            self._work = sum(state.weigh() for state in self.classes.values())

    def take(self, reader: str = SERVICE) -> Message:
        """The oldest events that are kept, and that this reader has not had."""
        self.do_postponed()
        with self.lock:
            (seq, events, is_all), states = self.events.read(reader), self.classes.items()
            message: Message = {"source": self.source, "seq": seq}
            if reader == SERVICE and (tenants := self._rejections.take()):
                message["rejected_tenants"] = tenants
            message["thresholds"] = self.thresholds
            if self._tolled:
                message["tolled"] = True
            if self._obeying:
                message["obeying"] = self._obeying
            if is_all:
                message["content"] = {name: state.content for name, state in states}
        return message | columns_of(events, self._epoch, self._sized)
