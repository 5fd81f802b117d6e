"""One live queue: its controller, and what the service knows of it beside."""

import math
import time
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any, Literal

from queuetune.adapters.client import limits
from queuetune.adapters.protocol.messages import BadMessage, Command, Events
from queuetune.estimator import Batch, Report, Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.doubt import CAVEATS, GOAL
from queuetune.estimator.core.events import DEFAULT_CLASS, LostEvents
from queuetune.estimator.core.routes import TRIAL
from queuetune.estimator.figures import events_as_sent
from queuetune.estimator.learning.usual import UsualTime
from queuetune.service.logs import Throttle

from .history import Action
from .ordering import Released
from .overrides import Overrides
from .senders import Senders
from .tenants import RejectedTenants
from .timeline import MAX_CLOCK_OFFSET, Timeline

SILENCE = 30.0  # seconds without a message, after which a feed is flagged
DECISIONS_KEPT = 50
MAX_UNSAVED_ACTIONS = 1000
FIRST_LATENCIES = 30  # jobs, after which an incident no longer moves the usual latency
REMEMBERED = {"version", "time", "thresholds", "reason"}  # of each decision


class LiveQueue:
    def __init__(self, name: str, controller: ControlLoop, overrides: Overrides) -> None:
        self.name, self.overrides = name, overrides
        self.configured = controller.settings  # without the overrides, and what commands have set
        self.command: Command | None = None  # the last one
        self.commanded_by: str | None = None  # another service, if one has commanded it
        self.unsaved = False  # these three speak of its checkpoint
        self.saved_at = -math.inf
        self.saved_classes = -1
        self.faulted_at: dict[str, float] = {}  # by kind
        self.rejected_at, self.rejected_why = -math.inf, ""  # of the last such message
        self.rejected: Counter[str] = Counter()  # messages, by reason
        self.decisions: deque[dict[str, Any]] = deque(maxlen=DECISIONS_KEPT)
        self.actions: deque[Action] = deque(maxlen=MAX_UNSAVED_ACTIONS)  # until they are archived
        self.has_new_settings = False  # that may call for a command
        self.obeying: str | None = None  # as the last message said
        self.usual_latency = UsualTime(FIRST_LATENCIES)
        self.own_limits: dict[str, int] = {}  # that were in force before a class's first command
        self.counts = dict.fromkeys(("messages", "windows", "commands"), 0)
        self.cost = self.lag = 0.0  # the cost is since the start
        self.heard_at, self.receipt_at = time.monotonic(), -math.inf
        self.log, self.tenants = Throttle(), RejectedTenants()
        self.names: set[str] = set()  # of every class that a message has named
        self._least_offset = math.inf
        self._told_silent = False
        self._use(controller)

    def _use(self, controller: ControlLoop) -> None:
        self.controller, self.senders = controller, Senders(controller.settings)
        self.served_abandons: dict[str, int] = {}  # by class
        self.start_timeline()
        self._faults, self._doubts = controller.faults, set[str]()

    def start_timeline(self) -> None:
        self.timeline = Timeline(self.controller, self.served_abandons, self.usual_latency)

    def reconfigure(self, settings: Settings) -> None:
        untuned = self.untuned if self.command and self.command.admit_all else None
        if not self.controller.reconfigure(settings, untuned):
            self._use(self.controller.successor(settings))
        self.unsaved = self.has_new_settings = True

    def add_command(self, command: Command, at: float) -> None:
        self.command = command
        self.counts["commands"] += 1
        if self.decisions and self.decisions[-1]["reason"] == TRIAL:  # Only the latest is listed.
            self.decisions.pop()
        self.decisions.append({"at": at, **command.model_dump(include=REMEMBERED)})

    def add_action(self, by: Literal["queuetune", "operator"], text: str) -> None:
        if text == TRIAL:
            return
        now = self.timeline.moment
        tail = now.percentiles
        figures = now.refused, now.mean_latency, tail.get(50), tail.get(99)
        self.actions.append(Action(time.time(), by, text, *figures))

    def note_own_limits(self, in_force: Mapping[str, int]) -> None:
        """These are in force, and may be about to be replaced by a command."""
        last = self.command
        if self.obeying and not (last and last.has_our_limits):  # Those are not its own either.
            return
        commanded = last.thresholds if last and not last.restore else {}
        self.own_limits |= {name: int(n) for name, n in in_force.items() if name not in commanded}

    @property
    def known_classes(self) -> list[str]:
        commanded = self.command.thresholds if self.command else ()
        return list(dict.fromkeys([*self.controller.classes, *commanded]))[: limits.CLASSES]

    @property
    def untuned(self) -> dict[str, int]:
        """The limits from before our commands. Where we never saw those, the configured ones."""
        configured = self.configured.start
        return {name: self.own_limits.get(name, configured(name)) for name in self.known_classes}

    @property
    def is_commanded(self) -> bool:
        """Whether limits are in force that we have sent, or that the queue says it was sent."""
        if self.command and self.command.restore:
            return False
        is_ours = self.command and any(d["version"] == self.command.version for d in self.decisions)
        return bool(is_ours or self.obeying)

    @property
    def events(self) -> dict[str, dict[str, int]]:
        """The count of events since the start, by class and kind, as they were sent."""
        return events_as_sent(self.controller, self.served_abandons)

    def follow(self, command: Command) -> None:
        self.controller.follow(command.thresholds, command.feedback_tables)
        self.controller.routes.assume(command.routes or {})

    @property
    def silent(self) -> bool:
        return time.monotonic() - self.heard_at > SILENCE

    def check_silence(self) -> None:
        if self.silent and not self._told_silent:
            self.log.warning("silent feed, limits held", queue=self.name)
        self._told_silent = self.silent

    def take(self, events: Events, now: float) -> Released:
        """What is in order now. Raises BadMessage before anything has changed."""
        batch = events.batch
        names = self.names.union(batch.classes, batch.content or (), batch.thresholds or ())
        if len(names - {DEFAULT_CLASS}) > limits.CLASSES:
            raise BadMessage("too_many_classes", f"a queue may have {limits.CLASSES} classes")
        duplicates = self.senders.duplicates
        released = self.senders.push(events, now, len(names))
        if self.senders.duplicates == duplicates:
            self.tenants.add(events.rejected_tenants)
            for name, count in events.served_abandons.items():
                self.served_abandons[name] = self.served_abandons.get(name, 0) + count
        if batch.thresholds:
            self.obeying = events.obeying
        self.names, self.heard_at = names, time.monotonic()
        self.counts["messages"] += 1
        return released

    def note_loss(self, lost: LostEvents) -> None:
        self.controller.note_loss(lost)
        if self.controller.replicas < 2:
            self.timeline.note_gap()

    def feed(self, batch: Batch, spacing: float) -> list[Report]:
        reports = self.controller.feed(batch)
        for report in reports:
            self.counts["windows"] += 1
            self.cost += sum(report.cost.tolist()) * report.window.duration
        event_time = float(batch.time[-1]) if len(batch) else None
        self.timeline.add(reports, event_time, spacing)
        if event_time is not None:
            self._measure_lag(event_time)
        self._log_faults()
        if reports:
            self._log_doubts()
        return reports

    def _measure_lag(self, event_time: float) -> None:
        offset = time.time() - event_time
        if abs(offset) < MAX_CLOCK_OFFSET:
            self.lag = max(offset, 0.0)
            return
        if not 0 <= offset - self._least_offset < MAX_CLOCK_OFFSET:
            self._least_offset = offset
        self.lag = offset - self._least_offset

    def _log_doubts(self) -> None:
        doubts = {doubt.cause: doubt.text for doubt in self.controller.doubts}
        for cause in sorted(doubts.keys() - self._doubts - set(CAVEATS)):
            event = "goal out of reach" if cause == GOAL else "alarm"
            self.log.warning(event, queue=self.name, cause=cause, why=doubts[cause])
        self._doubts = set(doubts)

    def _log_faults(self) -> None:
        faults = self.controller.faults
        if faults != self._faults:
            kinds = [kind for kind, count in faults.items() if count > self._faults[kind]]
            self.log.warning("fault in the stream", queue=self.name, kinds=kinds)
            self._faults = faults
            self.faulted_at |= dict.fromkeys(kinds, time.monotonic())
