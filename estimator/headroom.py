"""Brings down a threshold that is so high that nothing is ever dropped.

Without drops the gradient is exactly zero, so no step would move it. But a queue that is merely
quiet must keep its headroom. The two are told apart by the job at the crest of a busy period: it
kept the queue one job longer until a server fell idle. If that cost more than refusing it, the
threshold comes down to the highest content seen, where drops and the gradient begin again.
"""

import numpy as np
from numpy.typing import NDArray

from .events import Event, Floats
from .window import Window

PATIENCE = 20  # windows without a drop, after which the gradient counts as silent


class Headroom:
    def __init__(self) -> None:
        self.peak = np.zeros(0)  # the highest content lately
        self._silence = np.zeros(0)  # windows since the last drop

    def wasted(
        self, targets: Floats, window: Window, too_long: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """The classes whose target should come down to `peak`, of those that waited `too_long`."""
        if more := len(targets) - len(self.peak):
            self.peak = np.pad(self.peak, (0, more))
            self._silence = np.pad(self._silence, (0, more), constant_values=PATIENCE)
        refused = window.count(Event.DROP) + window.count(Event.THROTTLE)
        self._silence = np.where(refused > 0, 0, self._silence + 1)
        self.peak = np.maximum(self.peak * (1 - 1 / PATIENCE), window.tally["peak"])
        wasted: NDArray[np.bool_] = too_long & (self._silence > PATIENCE) & (self.peak < targets)
        return wasted
