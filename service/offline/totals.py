"""A whole run, as the sum of its windows."""

from dataclasses import replace

import numpy as np

from queuetune.estimator.core.events import Floats
from queuetune.estimator.core.state import MEASURES, TALLY, WORKLOAD, grown
from queuetune.estimator.core.window import Window
from queuetune.estimator.ipa.windows.average import Average
from queuetune.estimator.tuning.tuner import Report


class RunTotals:
    """`window` spans all reports so far. `latest` has the prices and rates at the end."""

    latest: Report

    def __init__(self) -> None:
        self.gradient = Average()
        self.windows = self.damaged_windows = 0
        self.lost_work = np.zeros(0)  # seconds, as expected under a toll
        self._duration = 0.0
        self._tally = np.zeros(0, TALLY)
        self._columns = np.zeros((len(MEASURES), 0, 0))
        self._holding = np.zeros(0)  # cost; a job-second's price may change with the threshold

    def add(self, report: Report) -> None:
        window = report.window
        if more := len(window.classes) - len(self._tally):
            self._tally, self._holding = grown(self._tally, more), grown(self._holding, more)
            self.lost_work = grown(self.lost_work, more)
            columns = window.columns.shape[2] - self._columns.shape[2]
            self._columns = grown(self._columns, 0, more, columns)
        self.latest = report
        self.windows += 1
        self.damaged_windows += window.damaged
        self._duration += window.duration
        self._tally.view(np.float64)[:] += window.tally.view(np.float64)
        self._columns += window.columns
        self._holding += report.prices.hold * window.content_seconds
        self.lost_work += 0 if report.lost_work is None else report.lost_work
        self.gradient.add(report.gradient * window.duration, window.duration * (not window.tolled))

    @property
    def window(self) -> Window:
        return replace(
            self.latest.window,
            duration=self._duration,
            damaged=self.damaged_windows > 0,
            tally=self._tally,
            columns=self._columns,
        )

    @property
    def cost(self) -> Floats:
        """Each class's cost. A default price has its final value throughout."""
        costs = self.latest.prices.table * self.window.amounts
        costs[WORKLOAD] = self._holding
        total: Floats = costs.sum(axis=0) + self.latest.prices.work * self.lost_work
        return total
