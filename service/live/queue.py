"""One live queue: its controller, and what the service knows of it beside."""

import math
import time
from collections import Counter, deque
from typing import Any

from queuetune.adapters.client import limits
from queuetune.adapters.protocol.messages import BadMessage, Command, Events
from queuetune.estimator import Batch, Controller, Report, Settings
from queuetune.estimator.core.doubt import CAVEATS, GOAL
from queuetune.estimator.core.events import DEFAULT_CLASS
from queuetune.estimator.ipa.ordering import Released
from queuetune.service.logs import Throttle

from .overrides import Overrides
from .senders import Senders
from .timeline import Timeline

# Event times further than this from our clock count from some other origin, as in a replay.
SAME_CLOCK = 86_400.0  # seconds
SILENCE = 30.0  # seconds without a message, after which a feed is flagged
DECISIONS_KEPT = 50
REMEMBERED = {"version", "time", "thresholds", "reason"}  # of each decision


class LiveQueue:
    STORED = {"counts": "counts", "cost": "cost", "names": "_names"}

    def __init__(self, name: str, controller: Controller, overrides: Overrides) -> None:
        self.name, self.overrides = name, overrides
        self.command: Command | None = None  # the last one
        self.commanded_by: str | None = None  # another service, if one has commanded it
        self.unsaved = False  # these three speak of its checkpoint
        self.saved_at = -math.inf
        self.saved_classes = -1
        self.faulted_at: dict[str, float] = {}  # by kind
        self.rejected_at, self.rejected_why = -math.inf, ""  # of the last such message
        self.rejected: Counter[str] = Counter()  # messages, by reason
        self.decisions: deque[dict[str, Any]] = deque(maxlen=DECISIONS_KEPT)
        self.counts = dict.fromkeys(("messages", "windows", "commands"), 0)
        self.cost = self.lag = 0.0  # the cost is since the start
        self.heard_at = time.monotonic()
        self.log = Throttle()
        self._names: set[str] = set()
        self._least_offset = math.inf
        self._told_silent = False
        self._use(controller)

    def _use(self, controller: Controller) -> None:
        self.controller, self.senders = controller, Senders(controller.settings)
        self.timeline = Timeline(controller)
        self._faults, self._doubts = controller.faults, set[str]()

    def reconfigure(self, settings: Settings) -> None:
        if not self.controller.reconfigure(settings):
            self._use(Controller(settings))
        self.unsaved = True

    def add_command(self, command: Command, at: float) -> None:
        self.command = command
        self.counts["commands"] += 1
        self.decisions.append({"at": at, **command.model_dump(include=REMEMBERED)})

    def follow(self, command: Command) -> None:
        self.controller.follow(command.thresholds, command.feedback_tables)

    @property
    def silent(self) -> bool:
        return time.monotonic() - self.heard_at > SILENCE

    def check_silence(self) -> None:
        if self.silent and not self._told_silent:
            self.log.warning("silent feed, thresholds held", queue=self.name)
        self._told_silent = self.silent

    def take(self, events: Events, now: float) -> Released:
        """What is in order now. Raises BadMessage before anything has changed."""
        batch = events.batch
        names = self._names.union(batch.classes, batch.content or (), batch.thresholds or ())
        if len(names - {DEFAULT_CLASS}) > limits.CLASSES:
            raise BadMessage("too_many_classes", f"a queue may have {limits.CLASSES} classes")
        released = self.senders.push(events, now)
        self._names, self.heard_at = names, time.monotonic()
        self.counts["messages"] += 1
        return released

    def feed(self, batch: Batch, spacing: float) -> list[Report]:
        reports = self.controller.feed(batch)
        for report in reports:
            self.counts["windows"] += 1
            self.cost += sum(report.cost.tolist()) * report.window.duration
        self.timeline.add(reports, spacing)
        if len(batch):
            self._measure_lag(float(batch.time[-1]))
        self._log_faults()
        if reports:
            self._log_doubts()
        return reports

    def _measure_lag(self, event_time: float) -> None:
        offset = time.time() - event_time
        if abs(offset) < SAME_CLOCK:
            self.lag = max(offset, 0.0)
            return
        if not 0 <= offset - self._least_offset < SAME_CLOCK:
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
