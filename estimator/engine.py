"""IPA alone: events in, gradients and thresholds out. controller.py adds the twin to this."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .average import BATCHES, Average
from .capacity_value import CapacityValue
from .cost import PriceList, Prices
from .estimator import Estimator
from .events import Batch, Floats
from .settings import Settings
from .tuner import Decision, Tuner
from .window import Window

RECENT_BATCH = 8  # windows; the recent average spans 32 such batches
_THE_QUEUE = "servers", "unit", "model", "feedback", "slope", "infer_drops", "lateness"


@dataclass(frozen=True, slots=True)
class Report:
    """What one window showed. Costs are a second; gradients have an entry for each threshold."""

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


class Engine:
    KEPT: tuple[str, ...] = "estimator", "_tuner", "_recent", "_capacity"

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.estimator = Estimator(settings)
        self._tuner = Tuner(settings)
        self._recent = Average(RECENT_BATCH)
        self._capacity = CapacityValue(settings, memory=RECENT_BATCH * BATCHES)
        self._price_list = PriceList(settings, ())

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        return self.estimator.in_force | self._tuner.commanded

    def reconfigure(self, settings: Settings) -> bool:
        """Go on under other settings, from the thresholds in force.

        Returns False, and changes nothing, if they describe another queue.
        """
        if any(getattr(settings, key) != getattr(self.settings, key) for key in _THE_QUEUE):
            return False
        self.settings = self.estimator.settings = settings
        self._tuner, self._price_list = Tuner(settings), PriceList(settings, ())
        return True

    def feed(self, batch: Batch) -> list[Report]:
        """Take the next events. Returns a report for each window that they complete."""
        return self._reports(self.estimator.feed(batch))

    def advance(self, time: float) -> list[Report]:
        """Nothing has happened until `time`. That may complete a window that closes by time."""
        return self._reports(self.estimator.advance(time))

    def flush(self) -> Report:
        """Report on the unfinished window, as at the end of a trace. It decides nothing."""
        return self._report(self.estimator.close_window(), may_decide=False)

    def _reports(self, windows: Iterator[Window | None]) -> list[Report]:
        reports = []
        for window in windows:
            if window is None:
                self._use_history()
            else:
                reports.append(self._report(window, may_decide=not self.settings.fixed))
        return reports

    def _use_history(self) -> None:
        self.estimator.forget_history()

    def _report(self, window: Window, may_decide: bool) -> Report:
        if window.classes != self._price_list.classes:
            self._price_list = PriceList(self.settings, window.classes)
        prices = self._price_list.at(window.service_time, window.in_force)
        gradient = prices.derivatives(window).sum(axis=(0, 1))
        if window.damaged:
            self._recent.add(np.zeros_like(gradient), 0.0)
            self._tuner.thresholds.skip()
        else:
            self._recent.add(gradient, window.duration)
            self._capacity.add(window, prices)

        decision = None
        priced = window.service_time > 0 or not prices.defaulted
        if may_decide and priced and not window.damaged:
            decision = self._tuner.decide(window, prices)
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
