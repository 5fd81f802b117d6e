"""One live queue: its controller, and what the service knows of it beside."""

import math
import time
from collections import Counter, deque
from typing import Any

from queuetune.adapters import limits
from queuetune.adapters.messages import BadMessage, Events
from queuetune.estimator import Controller, Report, Settings
from queuetune.estimator.ordering import Ordering

from .control import Control
from .history import History
from .logs import Throttle

# Event times further than this from our clock count from some other origin, as in a replay.
SAME_CLOCK = 86_400.0  # seconds
SILENCE = 30.0  # seconds without a message, after which a feed is flagged
DECISIONS_KEPT = 50


class LiveQueue:
    def __init__(self, name: str, settings: Settings, control: Control) -> None:
        self.name, self.control = name, control
        self.history = History()
        self.decisions: deque[dict[str, Any]] = deque(maxlen=DECISIONS_KEPT)
        self.controller = Controller(settings)
        self.ordering = Ordering()
        self.latest: Report | None = None
        self.counts: Counter[str] = Counter()  # messages, windows and commands
        self.cost = 0.0  # since the start
        self.lag = 0.0
        self.heard_at = time.monotonic()
        self.log = Throttle()
        self._alarm: list[str] = []
        self._names: set[str] = set()
        self._least_offset = math.inf
        self._faults = self.controller.estimator.faults

    @property
    def silent(self) -> bool:
        return time.monotonic() - self.heard_at > SILENCE

    def reconfigure(self, settings: Settings) -> None:
        if not self.controller.reconfigure(settings):
            self.controller, self.latest, self.history = Controller(settings), None, History()
            self._faults = self.controller.estimator.faults

    def take(self, events: Events) -> list[Report]:
        """Raises BadMessage before anything has changed."""
        batch = events.batch
        names = self._names.union(batch.classes, batch.content or (), batch.thresholds or ())
        if len(names) > limits.CLASSES:
            raise BadMessage("too_many_classes", f"a queue may have {limits.CLASSES} classes")
        self._names = names
        self.heard_at = time.monotonic()
        self.counts["messages"] += 1
        if events.seq is not None:
            fresh, gap = self.ordering.admit(batch, events.source, events.seq)
            if fresh is None:
                return []
            if gap:
                self.controller.estimator.note_gap()
            batch = fresh

        reports = self.controller.feed(batch)
        for report in reports:
            self.latest = report
            self.counts["windows"] += 1
            cost = sum(report.cost.tolist()) * report.window.duration
            self.cost += cost
            self.history.add(report, cost, self.controller)
        if len(batch):
            self._measure_lag(float(batch.time[-1]))
        self._log_faults()
        if reports and (alarm := self.controller.alarm) != self._alarm:
            self._alarm = alarm
            if alarm:
                hint = "is the queue first come, first served, and is servers right?"
                self.log.warning(
                    "twin contradicts gradient", queue=self.name, classes=alarm, hint=hint
                )
        return reports

    def _measure_lag(self, event_time: float) -> None:
        offset = time.time() - event_time
        if abs(offset) < SAME_CLOCK:
            self.lag = max(offset, 0.0)
            return
        if not 0 <= offset - self._least_offset < SAME_CLOCK:
            self._least_offset = offset
        self.lag = offset - self._least_offset

    def _log_faults(self) -> None:
        faults = self.controller.estimator.faults
        if faults != self._faults:
            kinds = [kind for kind, count in faults.items() if count > self._faults[kind]]
            self.log.warning("fault in the stream", queue=self.name, kinds=kinds)
            self._faults = faults
