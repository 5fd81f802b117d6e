"""A queue's recent past, for the live page."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np

from queuetune.estimator import Controller, Report
from queuetune.estimator.core.state import grown

SAMPLES, SPACING = 120, 0.5  # seconds of our clock between samples, at the least


class Sample(NamedTuple):
    """Lists have an entry for each class, in the controller's order."""

    at: float
    cost: float
    peak: list[float]
    in_force: list[float]
    advice: list[int]
    gradient: list[float]
    error: list[float] | None


class Timeline:
    def __init__(self) -> None:
        self.samples: deque[Sample] = deque(maxlen=SAMPLES)
        self._cost = self._seconds = 0.0
        self._peak = np.zeros(0)

    def add(self, report: Report, cost: float, controller: Controller) -> None:
        window, now = report.window, time.time()
        if more := len(window.classes) - len(self._peak):
            self._peak = grown(self._peak, more)
        self._cost, self._seconds = self._cost + cost, self._seconds + window.duration
        np.maximum(self._peak, window.tally["peak"], out=self._peak)
        if not self._seconds or (self.samples and 0 <= now - self.samples[-1].at < SPACING):
            return
        error = None if report.standard_error is None else report.standard_error.tolist()
        thresholds = window.in_force.tolist(), list(controller.thresholds.values())
        gradient = report.average_gradient.tolist(), error
        mean_cost = self._cost / self._seconds
        self.samples.append(Sample(now, mean_cost, self._peak.tolist(), *thresholds, *gradient))
        self._cost = self._seconds = self._peak[:] = 0.0
