"""Books the waiting that an extra job has yet to do.

A drop is saved at the start of a full period, and paid for in waiting until the busy period ends.
A step that saw only the first would raise the threshold just as a burst begins. So at the end of
each window, the extra jobs are charged in advance for the time that the queue is expected to need
to drain, and the last such charge is refunded. Over many windows that adds up to nothing.

With many servers the line is short beside the time that an overload lasts, so it says little. There
the charge is at least what is left of the saving, which then counts only once the period is over.
"""

from dataclasses import replace

import numpy as np

from queuetune.estimator.core.cost import Prices
from queuetune.estimator.core.state import grown
from queuetune.estimator.core.window import Window

from .step import Signal

# The line is served in `backlog` seconds; new arrivals prolong that by this many times as much.
PROLONGED = 2.0
LARGEST = 5.0  # drops; a step can take in no more, and the refund would then raise the threshold


class PrepaidWait:
    STORED = {"charged": "_charged", "age": "_age"}

    def __init__(self) -> None:
        self._charged = np.zeros(0)
        self._age = np.zeros(0)  # seconds since a drop was saved

    def applied(self, signal: Signal, window: Window, prices: Prices) -> Signal:
        held = prices.hold @ window.extra
        charge = PROLONGED * window.backlog * held
        if more := len(charge) - len(self._charged):
            self._charged, self._age = grown(self._charged, more), grown(self._age, more)
        if window.servers > 1 and not window.unbounded:
            fresh = signal.saving > signal.drop_cost / 2
            self._age = np.where(fresh, window.duration / 2, self._age + window.duration)
            saved = (1 - 1 / window.servers) * signal.drop_cost * window.extra.diagonal()
            left = saved - self._age * held
            charge = np.where(left > np.abs(charge), left, charge)
        largest = LARGEST * window.replicas * signal.drop_cost
        refund, self._charged = self._charged, np.minimum(charge, largest)
        return replace(signal, harm=signal.harm + self._charged - refund)
