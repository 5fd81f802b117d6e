"""A whole run, as the sum of its windows."""

from dataclasses import replace

import numpy as np

from .average import Average
from .controller import Report
from .state import TALLY, grown
from .window import Window


class Totals:
    """`window` spans all reports so far. `latest` has the prices and rates at the end."""

    latest: Report

    def __init__(self) -> None:
        self.gradient = Average()
        self.windows = self.damaged_windows = 0
        self._duration = 0.0
        self._tally = np.zeros(0, TALLY)
        self._derivatives = np.zeros((3, 0, 0))

    def add(self, report: Report) -> None:
        window = report.window
        if more := len(window.classes) - len(self._tally):
            self._tally = grown(self._tally, more)
            self._derivatives = grown(self._derivatives, 0, more, more)
        self.latest = report
        self.windows += 1
        self.damaged_windows += window.damaged
        self._duration += window.duration
        self._tally.view(np.float64)[:] += window.tally.view(np.float64)
        self._derivatives += window.derivatives
        self.gradient.add(report.gradient * window.duration, window.duration)

    @property
    def window(self) -> Window:
        return replace(
            self.latest.window,
            duration=self._duration,
            damaged=self.damaged_windows > 0,
            tally=self._tally,
            derivatives=self._derivatives,
        )
