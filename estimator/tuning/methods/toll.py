"""Decides whether there is to be a toll, and when its numbers are worth sending again.

The toll rests on more of a model than the thresholds do. So wherever it would gain nothing, or the
queue is not like its model, it is lifted, and the queue goes by its thresholds.
"""

from collections.abc import Iterator

import numpy as np

from ...core.cost import Prices
from ...core.doubt import Doubt
from ...core.events import Floats
from ...core.settings import Settings
from ...core.toll import Toll, rule_of
from ...core.window import Window
from ...toll.job_mix import JobMix
from ...toll.rules import TollRules
from ..targets import Targets, Turn
from .goal_price import GoalPrice
from .method import Method, News, Rules

MIN_SERVED_JOBS = 20  # served jobs
# A toll gains something only if jobs differ in their price per second of service. It starts once
# the logarithm of that has a standard deviation of MIN_STARTING_SPREAD, and is lifted below
# MIN_LASTING_SPREAD.
MIN_STARTING_SPREAD, MIN_LASTING_SPREAD = 0.3, 0.2
MIN_RULES_CHANGE = 0.08  # A toll is sent again once its rules have moved by this share, on average.
# A job that is retried may be rejected several times, which multiplies its price by at most this.
MAX_REJECTIONS_PER_JOB = 5.0


class TollMethod(Method):
    def __init__(self, settings: Settings, limits: Targets, job_mix: JobMix) -> None:
        super().__init__(settings, limits)
        self.why_no_toll = "too few jobs have been served yet"
        self._job_mix, self._goal = job_mix, GoalPrice(settings) if settings.has_goal else None
        self._toll: Toll | None = None  # for the last window

    def move(self, turn: Turn) -> None:
        window = turn.window
        self.why_no_toll = next(iter(turn.floors), "") or self._objection(window, turn.stated)
        if self._goal and not window.stalled:
            self._goal.watch(window)
        rules = None if self.why_no_toll else self._toll_rules(turn)
        self._toll = rules.toll() if rules else None
        if rules and window.tolled:
            for index, target in enumerate(rules.thresholds().tolist()):
                self.limits.put(index, target, "it follows the toll")
        super().move(turn._replace(steps=turn.steps and not window.tolled))

    def news(self, window: Window) -> News:
        reasons, classes = super().news(window)
        reasons += filter(None, [self._change(self.sent.toll, self._toll)])
        return News(reasons, classes)

    def rules(self, turn: Turn, factor: Floats | None = None) -> Rules:
        if factor is None or self.why_no_toll:
            return Rules({}, self._toll)
        return Rules({}, self._toll_rules(turn, factor).toll())

    def _objection(self, window: Window, prices: Prices) -> str:
        rows = self._job_mix.rows
        if window.stalled or window.stuck.any():
            return "no job has left for long"
        if rows["served"].sum() < MIN_SERVED_JOBS or not rows["seconds"].any():
            return "too few jobs have been served yet"
        if not window.knows_jobs:
            return "the queue sends no job ids, and does not state its servers"
        if not window.model.has_knee:
            return "no job has been seen to wait"
        if window.reaction:
            return "the senders wait for their answers"
        if self._unlikeness(window, prices) < (
            MIN_STARTING_SPREAD if self.why_no_toll else MIN_LASTING_SPREAD
        ):
            return "the hints show no jobs that differ much in time or price"
        return ""

    def _unlikeness(self, window: Window, prices: Prices) -> float:
        rows = self._job_mix.rows
        times = rows["expected"].clip(1e-100)
        index = [window.classes.index(name) for name, _ in self._job_mix.kinds]
        logs = np.log((prices.drop[index] / times + prices.work[index]).clip(1e-100))
        return max(_deviation(logs, rows["offered"] * each) for each in (1, times))

    def _toll_rules(self, turn: Turn, factor: Floats | float = 1.0) -> TollRules:
        """The toll, with each class's price multiplied by `factor`."""
        line, prices = self._job_mix.line, turn.stated
        tries = line["drops"] / max(line["drops"] - line["retries"], 1e-9)
        drop = prices.drop * min(max(tries, 1.0), MAX_REJECTIONS_PER_JOB)
        drop = self._goal.prices(prices) if self._goal else drop
        return TollRules(self._job_mix, self._settings, turn.window, prices, drop * factor)

    def _change(self, old: Toll | None, new: Toll | None) -> str:
        """Why the new toll is worth a command, if it is."""
        if old is None or new is None:
            lifted = f"the toll is lifted: {self.why_no_toll}" if old else ""
            return "the toll starts" if new else lifted
        if new["free"] != old["free"] or new["classes"].keys() != old["classes"].keys():
            return "the toll follows a change of the servers or classes"
        return "the toll follows the traffic" if self._moved(old, new) > MIN_RULES_CHANGE else ""

    def _moved(self, old: Toll, new: Toll) -> float:
        """The rules' relative change. Each kind counts by its share of the jobs and of the work."""
        kinds, rows = self._job_mix.kinds, self._job_mix.rows
        before, after = (
            np.array([rule_of(toll["classes"][name], hint) for name, hint in kinds])
            for toll in (old, new)
        )
        work = rows["offered"] * rows["expected"]
        shares = (rows["offered"] / rows["offered"].sum() + work / (work.sum() or 1)) / 2
        scale = np.maximum(before, after) + np.array([0.0, after[:, 0] @ shares]) + 1e-100
        return float(shares @ (np.abs(after - before) / scale).max(axis=1))

    def doubts(self) -> Iterator[Doubt]:
        yield from super().doubts()
        if self._goal and not self.why_no_toll:
            yield from self._goal.doubts()


def _deviation(values: Floats, weights: Floats) -> float:
    shares = weights / max(weights.sum(), 1e-300)
    return float(np.sqrt(shares @ (values - shares @ values) ** 2))
