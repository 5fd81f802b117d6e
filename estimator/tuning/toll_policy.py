"""Decides whether there is to be a toll, and when its numbers are worth sending again.

The toll rests on more of a model than the thresholds do. So wherever it would gain nothing, or the
queue is not like its model, it is lifted, and the queue goes by its thresholds.
"""

from collections.abc import Iterator

import numpy as np

from ..core.cost import Prices
from ..core.doubt import Doubt
from ..core.events import Floats
from ..core.settings import Settings
from ..core.toll import Toll, rule_of
from ..core.window import Window
from ..toll.job_mix import JobMix
from ..toll.rules import TollRules
from .goal_price import GoalPrice
from .limits import REJECTIONS_PER_HIDDEN_RETRY

MIN_SERVED_JOBS = 20  # served jobs
# Standard deviations of the logarithm of price over time.
MIN_STARTING_SPREAD, MIN_LASTING_SPREAD = 0.3, 0.2
MIN_RULES_CHANGE = 0.08  # of the rules, on average
MAX_REJECTIONS_PER_JOB = 5.0  # rejections that one is taken to lead to


class TollPolicy:
    STORED = {"sent": "sent", "why_not": "why_not", "goal": "_goal"}

    def __init__(self, settings: Settings, job_mix: JobMix) -> None:
        self.sent: Toll | None = None
        self.why_not = "too few jobs have been served yet"  # empty while there is to be a toll
        self._settings, self._job_mix = settings, job_mix
        self._goal = GoalPrice(settings) if settings.has_goal else None

    def watch(self, window: Window, prices: Prices, objection: str) -> None:
        """An `objection` is a reason against a toll that the caller knows of."""
        self.why_not = objection or self._objection(window, prices)
        if self._goal and not window.stalled:
            self._goal.watch(window)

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
            MIN_STARTING_SPREAD if self.why_not else MIN_LASTING_SPREAD
        ):
            return "the hints show no jobs that differ much in time or price"
        return ""

    def _unlikeness(self, window: Window, prices: Prices) -> float:
        rows = self._job_mix.rows
        times = rows["expected"].clip(1e-100)
        index = [window.classes.index(name) for name, _ in self._job_mix.kinds]
        logs = np.log((prices.drop[index] / times + prices.work[index]).clip(1e-100))
        return max(_deviation(logs, rows["offered"] * each) for each in (1, times))

    def rules(self, window: Window, prices: Prices, factor: Floats | float = 1.0) -> TollRules:
        """The toll's rules, with each price so many times as high."""
        line = self._job_mix.line
        tries = min(
            line["drops"] / max(line["drops"] - line["retries"], 1e-9), MAX_REJECTIONS_PER_JOB
        )
        hidden = REJECTIONS_PER_HIDDEN_RETRY if window.hidden_retries else 1.0
        drop = prices.drop * max(tries, hidden)
        drop = self._goal.prices(prices) if self._goal else drop
        return TollRules(self._job_mix, self._settings, window, prices, drop * factor)

    def news(self, toll: Toll | None) -> str:
        """Why this is worth a command, if it is."""
        if toll is None or self.sent is None:
            lifted = f"the toll is lifted: {self.why_not}" if self.sent else ""
            return "the toll starts" if toll else lifted
        if (
            toll["free"] != self.sent["free"]
            or toll["classes"].keys() != self.sent["classes"].keys()
        ):
            return "the toll follows a change of the servers or classes"
        return (
            "the toll follows the traffic"
            if self._moved(self.sent, toll) > MIN_RULES_CHANGE
            else ""
        )

    def _moved(self, old: Toll, new: Toll) -> float:
        """Each kind counts by its share of the jobs and of the work."""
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
        if self._goal and not self.why_not:
            yield from self._goal.doubts()


def _deviation(values: Floats, weights: Floats) -> float:
    shares = weights / max(weights.sum(), 1e-300)
    return float(np.sqrt(shares @ (values - shares @ values) ** 2))
