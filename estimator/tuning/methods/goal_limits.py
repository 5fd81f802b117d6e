"""Limits that hold a loss or a latency, in place of a price. goals.py has each goal's steering."""

from collections.abc import Iterator

import numpy as np

from ...core.cost import Prices
from ...core.doubt import GOAL, Doubt
from ...core.settings import Settings
from ...core.window import Window
from ..limits import MAX_IGNORED_PART, BoundedLimits
from ..safeguards import bounds
from ..safeguards.bounds import Bound
from ..safeguards.situation import Situation
from ..steps.step import Signal
from .goals import Goal

# We warn that a goal cannot be met only after this many jobs, since an excess may still be paid
# back.
MIN_BROKEN_GOAL_JOBS = 500


class GoalLimits(BoundedLimits):
    def __init__(self, settings: Settings, goal: Goal) -> None:
        super().__init__(settings)
        self._goal, self._goal_bounds = goal, (np.zeros(0), np.zeros(0))
        self._tried = 0  # jobs for which the goal has been broken at a bound; fading

    def _step_by(self, signal: Signal, window: Window, prices: Prices) -> None:
        jobs = int(window.tally["events"].sum()) // 2
        tried = self._tried + (jobs if self._out_of_reach() else -jobs)
        self._tried = min(max(tried, 0), 2 * MIN_BROKEN_GOAL_JOBS)
        signal, self._too_long = self._goal.steer(signal, window, self._too_long)
        self._propose_within_reach(signal)
        self._goal_bounds = self._goal.bounds(self.targets, window)

    def _idle_servers(self, now: Situation) -> Bound | None:
        """The floor that keeps the servers busy.

        Under a goal there is no price, and each class may fill the servers by itself.
        """
        others = None if now.others is None else now.limit * (now.model.shared_by - 1)
        alone = now._replace(classes=1, rejecting_classes=1, others=others, price=0.0)
        return bounds.idle_servers(alone)

    def _after_step(self, index: int, now: Situation, size: float) -> list[Bound | None]:
        low, high = (float(each[index]) / size for each in self._goal_bounds)
        goal = Bound(
            self._goal.explain(index),
            low and low + 1 + (MAX_IGNORED_PART - 1) / size,
            high,
            lasts=True,
        )
        return [goal, *super()._after_step(index, now, size)]

    def _out_of_reach(self) -> str:
        if not len(self.advice):
            return ""
        return self._goal.out_of_reach(self.advice <= self._least(), self.advice >= self.high)

    def doubts(self) -> Iterator[Doubt]:
        if self._tried >= MIN_BROKEN_GOAL_JOBS and (why := self._out_of_reach()):
            yield Doubt(GOAL, f"The goal cannot be met: {why}.")

    def _explain(self, index: int) -> str:
        return self._goal.explain(index) or super()._explain(index)
