"""Books the waiting that an extra job has yet to do.

A drop is saved at the start of a full period, and paid for in waiting until the busy period ends.
A step that saw only the first would raise the threshold just as a burst begins. So at the end of
each window, the extra jobs are charged in advance for the time that the queue is expected to need
to drain, and the last such charge is refunded. Over many windows that adds up to nothing.
"""

from dataclasses import replace

import numpy as np

from queuetune.estimator.core.cost import Prices
from queuetune.estimator.core.state import grown
from queuetune.estimator.core.window import Window

from .step import Signal

# The line is served in `backlog` seconds; new arrivals prolong that by this many times as much.
PROLONGED = 2.0


class PrepaidWait:
    STORED = {"charged": "_charged"}

    def __init__(self) -> None:
        self._charged = np.zeros(0)

    def applied(self, signal: Signal, window: Window, prices: Prices) -> Signal:
        charge = PROLONGED * window.backlog * (prices.hold @ window.extra)
        if more := len(charge) - len(self._charged):
            self._charged = grown(self._charged, more)
        refund, self._charged = self._charged, charge
        return replace(signal, harm=signal.harm + charge - refund)
