"""Events in, reports out: an estimator, and a decider that is given its windows."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from queuetune.estimator.core.cost import PriceList, Prices
from queuetune.estimator.core.doubt import GOAL, Doubt
from queuetune.estimator.core.events import Batch, Floats
from queuetune.estimator.core.settings import Settings
from queuetune.estimator.core.window import Window
from queuetune.estimator.ipa.average import BATCHES, Average
from queuetune.estimator.ipa.capacity_value import CapacityValue
from queuetune.estimator.ipa.estimator import Estimator, HistoryFull

from .decider import Decider, Decision
from .guard import Guard
from .thresholds import Thresholds

RECENT_BATCH = 8  # windows; the recent average spans 32 such batches
_THE_QUEUE = "unit", "model", "feedback", "slope", "infer_drops", "lateness"


@dataclass(frozen=True, slots=True)
class Report:
    """What one window showed. Costs are per second; gradients have an entry for each threshold."""

    window: Window
    prices: Prices
    cost: Floats  # of each class
    gradient: Floats  # of the total cost, in this window
    average_gradient: Floats  # over the recent windows
    standard_error: Floats | None  # of that average; None at first
    capacity_saving: float | None  # with 10% more capacity, lately; None where that is not valid
    decision: Decision | None

    @property
    def feedback_gradient(self) -> dict[str, Floats]:
        """Of the total cost in this window, by each class's gain and level, if it has them."""
        return self.prices.feedback_gradient(self.window)


class Tuner:
    STORED = {
        "estimator": "estimator",
        "decider": "_decider",
        "guard": "_guard",
        "recent": "_recent",
        "capacity": "_capacity",
    }

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.estimator = Estimator(settings)
        self._decider = Decider(settings)
        self._guard = Guard(settings)
        self._recent = Average(RECENT_BATCH)
        self._capacity = CapacityValue(settings, memory=RECENT_BATCH * BATCHES)
        self._price_list = PriceList(settings, ())

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        return self.estimator.in_force | self._decider.commanded

    def doubts(self) -> Iterator[Doubt]:
        yield from self._guard.doubts()
        findings = self.estimator.findings
        if self.settings.max_p99 and findings.servers > 1 and not findings.has_ids:
            yield Doubt(GOAL, "Without job ids the slowest jobs go unseen, so p99 may be higher.")
        if isinstance(self._decider.thresholds, Thresholds):
            yield from self._decider.thresholds.doubts()

    def reconfigure(self, settings: Settings) -> bool:
        """Go on under other settings, from the thresholds in force.

        Returns False, and changes nothing, if they describe another queue.
        """
        if any(getattr(settings, key) != getattr(self.settings, key) for key in _THE_QUEUE):
            return False
        self.settings = settings
        self.estimator.configure(settings)
        self._guard.settings = settings
        self._guard.interrupt()
        self._decider, self._price_list = Decider(settings), PriceList(settings, ())
        return True

    def feed(self, batch: Batch) -> list[Report]:
        """Take the next events. Returns a report for each window that they complete."""
        reports = []
        for step in self.steps(batch):
            if isinstance(step, HistoryFull):
                self.estimator.forget_history()
            else:
                reports.append(step)
        return reports

    def steps(self, batch: Batch) -> Iterator[Report | HistoryFull]:
        """Like `feed`, for a caller who wants the history."""
        for step in self.estimator.feed(batch):
            yield step if isinstance(step, HistoryFull) else self._report(step)

    def advance(self, time: float) -> Iterable[Report]:
        """Nothing has happened until `time`. That may complete a window that closes by time."""
        return map(self._report, self.estimator.advance(time))

    def flush(self) -> Report:
        """Report on the unfinished window, as at the end of a trace. It decides nothing."""
        return self._report(self.estimator.close_window(), may_decide=False)

    def trust(self) -> None:
        self.estimator.trust()

    def room(self) -> tuple[int, float]:
        return self.estimator.room()

    def report_thresholds(self, thresholds: Mapping[str, int]) -> None:
        self.estimator.report_thresholds(thresholds)

    def _report(self, window: Window, may_decide: bool = True) -> Report:
        if window.classes != self._price_list.classes:
            self._price_list = PriceList(self.settings, window.classes)
        prices = self._price_list.at(window.service_time, window.in_force)
        gradient = prices.derivatives(window).sum(axis=(0, 1))
        if window.damaged or window.stalled:
            self._recent.add(np.zeros_like(gradient), 0.0)
            self._decider.thresholds.skip()
            self._guard.interrupt()
        else:
            self._recent.add(gradient, window.duration)
            self._capacity.add(window, prices)

        decision = None
        if may_decide and not (window.damaged or self.settings.fixed):
            decision = self._decide(window, prices)
        if self.settings.shadow:
            decision = None
        if decision:
            self.estimator.assume_thresholds(decision.thresholds)
            self.estimator.assume_feedback(decision.feedback)
        cost, gradient = window.per_second(prices.cost(window)), window.per_second(gradient)
        average, error = self._recent.estimate()
        return Report(
            window, prices, cost, gradient, average, error, self._capacity.saving(), decision
        )

    def _decide(self, window: Window, prices: Prices) -> Decision | None:
        estimator, guard = self.estimator, self._guard
        if estimator.simulated or self.settings.shadow:
            return self._decider.decide(window, prices, None)
        cause = guard.cause
        decision = self._decider.decide(window, prices, guard)
        if guard.cause == "capacity" != cause:
            estimator.dispute_servers()
        if (arrivals := guard.arrivals_to_next_look(window)) < np.inf:
            estimator.shorten_window(int(arrivals))
        return decision
