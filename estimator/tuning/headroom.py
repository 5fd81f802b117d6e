"""Brings down a threshold that is so high that nothing is ever dropped.

Without drops the gradient is exactly zero, so no step would move it. But a queue that is merely
quiet must keep its headroom. The two are told apart by the job at the crest of a busy period: it
kept the queue one job longer until a server fell idle. If that cost more than refusing it, the
threshold comes down to the highest content seen, where drops and the gradient begin again.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core.events import DROP, THROTTLE, Floats
from queuetune.estimator.core.jit import kernel
from queuetune.estimator.core.state import Records, grown
from queuetune.estimator.core.window import Window

PATIENCE = 20  # windows without a drop, after which the gradient counts as silent
BELOW_PEAK = 0.9


class Headroom:
    STORED = {"peak": "peak", "silence": "_silence"}

    def __init__(self) -> None:
        self.peak = np.zeros(0)  # the highest content lately
        self._silence = np.zeros(0)  # windows since the last drop

    @property
    def silent(self) -> NDArray[np.bool_]:
        """Whether each class has gone without a drop for so long that its gradient says nothing."""
        return self._silence > PATIENCE

    def lowered(
        self, targets: Floats, window: Window, too_long: NDArray[np.bool_]
    ) -> Iterator[tuple[int, float]]:
        """Which of the classes that waited `too_long` should come down, and to what."""
        if more := len(targets) - len(self.peak):
            self.peak = grown(self.peak, more)
            self._silence = np.pad(self._silence, (0, more), constant_values=PATIENCE)
        _watch(window.tally, self.peak, self._silence)
        for index in too_long.nonzero()[0].tolist():
            goal = float(self.peak[index])
            # A fixed number of waiting users stays at its peak and never passes it.
            if window.content[index] >= BELOW_PEAK * goal:
                goal *= BELOW_PEAK
            if self._silence[index] > PATIENCE and goal < targets[index]:
                yield index, goal


@kernel
def _watch(tally: Records, peak: Floats, silence: Floats) -> None:
    for i in range(len(tally)):
        refused = tally[i].events[DROP] + tally[i].events[THROTTLE]
        silence[i] = 0 if refused else silence[i] + 1
        peak[i] = max(peak[i] * (1 - 1 / PATIENCE), tally[i].peak)
