"""Brings down a threshold that is so high that nothing is ever dropped.

Without drops the gradient is exactly zero, so no step would move it. But a queue that is merely
quiet must keep its headroom. The two are told apart by the job at the crest of a busy period: it
kept the queue one job longer until a server fell idle. If that cost more than refusing it, the
threshold comes down to the highest content seen, where drops and the gradient begin again.
"""

import numpy as np
from numpy.typing import NDArray

from .events import DROP, THROTTLE, Floats
from .jit import kernel
from .state import Records
from .window import Window

PATIENCE = 20  # windows without a drop, after which the gradient counts as silent


class Headroom:
    KEPT = ("peak", "_silence")

    def __init__(self) -> None:
        self.peak = np.zeros(0)  # the highest content lately
        self._silence = np.zeros(0)  # windows since the last drop

    def wasted(self, targets: Floats, window: Window, too_long: NDArray[np.bool_]) -> list[int]:
        """The classes whose target should come down to `peak`, of those that waited `too_long`."""
        if more := len(targets) - len(self.peak):
            self.peak = np.pad(self.peak, (0, more))
            self._silence = np.pad(self._silence, (0, more), constant_values=PATIENCE)
        _watch(window.tally, self.peak, self._silence)
        return [
            index
            for index in too_long.nonzero()[0].tolist()
            if self._silence[index] > PATIENCE and self.peak[index] < targets[index]
        ]


@kernel
def _watch(tally: Records, peak: Floats, silence: Floats) -> None:
    for i in range(len(tally)):
        refused = tally[i].events[DROP] + tally[i].events[THROTTLE]
        silence[i] = 0 if refused else silence[i] + 1
        peak[i] = max(peak[i] * (1 - 1 / PATIENCE), tally[i].peak)
