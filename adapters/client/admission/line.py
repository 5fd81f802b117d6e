"""One process's line: what it holds, whether it admits a job, and the events not yet sent.

Every job passes through `offer` and `leave`, so they make no call that they can do without.
"""

import itertools
import random
import secrets
import threading
import time
from collections.abc import Callable
from time import monotonic

from .. import limits
from ..errors import quoted
from ..transport.reporter import Message, new_source
from .commands import MAX_LIMIT, ByClass, CommandFilter, Orders, of_class
from .event_log import FIELDS, EventLog
from .tenants import Rejections, Tenant, Tenants, spare_places
from .toll import Key, LocalClassRules, hint_of

JobId = int | str

DEFAULT_CLASS = "default"
SERVED_ABANDON = "served abandon"  # The job had its service, but nobody was left to answer.
MAX_IDLE_KINDS = 1024  # of a class, beyond those that have jobs inside
SERVICE, LOCAL = "service", "local"  # who may read the events


class _Kind:
    __slots__ = "jobs", "room", "weight"

    def __init__(self) -> None:
        self.jobs, self.weight, self.room = 0, 0.0, 0.0


class _Class:
    __slots__ = "class_rules", "content", "feedback", "jobs", "kinds", "tenants", "threshold"

    def __init__(self, threshold: int) -> None:
        self.threshold, self.jobs, self.content = threshold, 0, 0.0
        self.feedback: dict[str, float] = {}
        self.class_rules: LocalClassRules | None = None
        self.kinds: dict[Key, _Kind] = {}
        self.tenants: Tenants | None = None  # once a job has named one

    def throttles(self) -> bool:
        rule = self.feedback
        gain = rule.get("gain", 1.0) if self.jobs >= rule.get("level", 0) else 1.0
        return random.random() >= gain - rule.get("slope", 0.0) * self.jobs

    def any_kind_inside(self) -> _Kind:
        return next(each for each in self.kinds.values() if each.jobs)

    def add_kind(self, key: Key) -> _Kind:
        if len(self.kinds) >= MAX_IDLE_KINDS + 2 * self.jobs:
            self.weigh()
        kind = self.kinds[key] = _Kind()
        if self.class_rules:
            kind.weight, kind.room = self.class_rules.rule(key)
        return kind

    def weigh(self) -> float:
        """The work inside, by the present rules. Kinds without jobs are forgotten."""
        self.kinds = {key: kind for key, kind in self.kinds.items() if kind.jobs}
        for key, kind in self.kinds.items():
            kind.weight, kind.room = self.class_rules.rule(key) if self.class_rules else (0.0, 0.0)
        return sum(kind.weight * kind.jobs for kind in self.kinds.values())


class Line:
    """Safe to share between threads. It keeps the latest `buffer` events."""

    def __init__(self, start: ByClass, commands: CommandFilter, sized: bool, buffer: int) -> None:
        self.classes: dict[str, _Class] = {}
        self._start, self._commands, self._sized = start, commands, sized
        self._buffer = buffer
        self._tolled, self._free = False, 0
        self._obeying: str | None = None  # as the messages say it
        self.on_next_job: Callable[[], None] | None = None  # until its owner clears it
        self.begin()

    def begin(self) -> None:
        """Start as a new replica: empty, and under the present limits."""
        self.lock = threading.Lock()  # At a fork, another thread may have held the old one.
        self.events, self._rejections = EventLog(self._buffer), Rejections()
        self._jobs = 0
        self._work, self._ids = 0.0, itertools.count(secrets.randbits(48))
        # Times read as the wall clock's, but never step.
        self.source, self._epoch = new_source(), time.time() - monotonic()
        for state in self.classes.values():
            state.jobs, state.content, state.kinds = 0, 0.0, {}

    @property
    def has_had_jobs(self) -> bool:
        """Whether any job has come since the last command."""
        with self.lock:
            return any(state.kinds for state in self.classes.values())

    def offer(
        self,
        class_: str,
        size: float,
        id: JobId | None,
        key: Key,
        named: bool,
        tenant: Tenant = None,
        at: float | None = None,
        is_late: bool = False,
    ) -> JobId | None:
        """Returns False, or the job's id. If it must be `named`, it gets one.

        It came `at` that time, or now. One that `is_late` is judged as if the line were full.
        """
        if wake := self.on_next_job:
            wake()
        if not self._sized:
            size = 1.0
        elif not 0 <= size < 1e15:
            raise ValueError(f"a size is a finite number, 0 or more, not {size!r}")
        if id is None and named:
            id = next(self._ids)
        with self.lock:
            state = self.classes.get(class_) or self._add(class_)
            kind = state.kinds.get(key) or state.add_kind(key)
            if is_late:
                event = "drop"
            elif class_rules := state.class_rules:
                fits = (
                    self._work < kind.room
                    or self._jobs < self._free
                    or state.jobs < class_rules.min
                )
                event = "arrival" if fits and state.jobs < class_rules.max else "drop"
            elif state.content >= state.threshold:
                event = "drop"
            else:
                event = "throttle" if state.feedback and state.throttles() else "arrival"
            if tenant is not None or state.tenants:
                event = self._among_tenants(class_, state, tenant, event)
            events = self.events
            events.fields += at or monotonic(), event, class_, size, id, key
            if len(events.fields) > events.most:
                events.forget_oldest()
            if event != "arrival":
                return False
            state.jobs += 1
            state.content += size
            kind.jobs += 1
            self._jobs += 1
            self._work += kind.weight
            return id

    def _among_tenants(self, class_: str, state: _Class, tenant: Tenant, event: str) -> str:
        """The job's fate, if the limit alone would give it this one."""
        tenants = state.tenants = state.tenants or Tenants()
        key = hash(tenant)  # Always, so that a wrong key shows on a calm day.
        if event == "drop" and tenants.is_light(key) and self._has_spare_place(class_, state):
            event = "arrival"
        tenants.add_offer(event != "arrival")
        if event != "arrival" and tenant is not None:
            self._rejections.add(tenant)
        return event

    def _has_spare_place(self, class_: str, state: _Class) -> bool:
        """Never beyond the gate's `max`, nor in a class that is shut."""
        if class_rules := state.class_rules:
            return state.jobs < class_rules.max and self._jobs < class_rules.total + spare_places(
                class_rules.total
            )
        most = self._commands.clamp(class_, int(state.threshold + spare_places(state.threshold)))
        return state.threshold > 0 and state.content < most

    def leave(
        self,
        event: str,
        class_: str,
        size: float,
        id: JobId | None,
        key: Key,
        at: float | None = None,
    ) -> None:
        if not self._sized:
            size = 1.0
        with self.lock:
            state = self.classes.get(class_)
            if state is None or state.jobs == 0 or not 0 <= size < 1e300:
                raise ValueError(f"no such job of class {quoted(class_)} was admitted")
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
            self.events.fields += at or monotonic(), event, class_, size, id, key

    def _add(self, name: str) -> _Class:
        if problem := limits.name_problem(name):
            raise ValueError(f"the class {quoted(name)} {problem}")
        if len(self.classes) >= limits.CLASSES:
            raise ValueError(f"a queue may have {limits.CLASSES} classes")
        self.classes[name] = _Class(self._unless_commanded(name))
        return self.classes[name]

    def _unless_commanded(self, name: str) -> int:
        if self._obeying == "admit_all":
            return MAX_LIMIT
        return self._commands.clamp(name, of_class(self._start, name, 100))

    def obey(self, orders: Orders) -> None:
        thresholds, feedback = {} if orders.restore else orders.thresholds, orders.feedback
        toll = None if self._sized else orders.toll
        with self.lock:
            obeying = "admit_all" if orders.admit_all else None if orders.restore else "limits"
            keeps_others, self._obeying = self._obeying == obeying == "limits", obeying
            for name, state in () if keeps_others else self.classes.items():
                state.threshold, state.feedback = self._unless_commanded(name), {}
            for name, threshold in thresholds.items():
                try:
                    state = self.classes.get(name) or self._add(name)
                except ValueError:
                    continue
                state.threshold = threshold
                state.feedback = {key: each[name] for key, each in feedback.items() if name in each}
            for name, state in self.classes.items():
                state.class_rules = toll.classes.get(name) if toll else None
            self._tolled, self._free = toll is not None, toll.free if toll else 0
            self._work = sum(state.weigh() for state in self.classes.values())

    def take(self, reader: str = SERVICE) -> Message:
        """The oldest events that are kept, and that this reader has not had."""
        with self.lock:
            (seq, events, is_all), states = self.events.read(reader), self.classes.items()
            message: Message = {"source": self.source, "seq": seq}
            if reader == SERVICE and (tenants := self._rejections.take()):
                message["rejected_tenants"] = tenants
            message["thresholds"] = {name: state.threshold for name, state in states}
            if self._tolled:
                message["tolled"] = True
            if self._obeying:
                message["obeying"] = self._obeying
            if is_all:
                message["content"] = {name: state.content for name, state in states}
        times, kinds, classes, sizes, ids, keys = (events[n::FIELDS] for n in range(FIELDS))
        epoch = self._epoch
        if SERVED_ABANDON in kinds:
            message["served"] = [
                id for id, k in zip(ids, kinds, strict=True) if k == SERVED_ABANDON
            ]
            kinds = ["abandon" if each == SERVED_ABANDON else each for each in kinds]
        message |= {"time": [each + epoch for each in times], "event": kinds, "class": classes}
        if self._sized:
            message["size"] = sizes
        if ids.count(None) < len(ids):
            message["id"] = ids
        if hints := {key: hint_of(key) for key in set(keys) - {None}}:
            message["hint"] = list(map(hints.get, keys))
        return message
