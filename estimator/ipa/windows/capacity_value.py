"""What 10% more capacity would save, from the derivatives of service_scale.py."""

import math

import numpy as np

from ...core.cost import Prices
from ...core.events import ABANDON, DEPARTURE, DROP, Floats
from ...core.jit import kernel
from ...core.settings import Settings
from ...core.state import LOSS, WORKLOAD, Records
from ...core.window import Window

ADDED_CAPACITY_SHARE = 0.1  # small enough for a derivative to speak for it


class CapacityValue:
    """Valid for one server, without feedback, sizes or a toll, while hardly any job abandons."""

    def __init__(self, settings: Settings, memory: float = math.inf) -> None:
        self._applies = (settings.feedback, settings.unit) == ("none", "jobs")
        self._kept = 1 - 1 / memory
        self._sums = np.zeros(7)

    def add(self, window: Window, prices: Prices) -> None:
        if window.servers > 1 or window.tolled:
            self._sums[:] = 0
        elif self._applies:
            _add(self._sums, self._kept, window.tally, prices.table, window.duration)

    def saving(self) -> float | None:
        """The cost per second that the added capacity would save, at the same thresholds.

        A straight line could promise more than the whole cost. So waiting follows the hyperbola
        that is exact for M/M/1, and loss an exponential, each with the measured slope.
        """
        waiting, waiting_slope, loss, loss_slope, abandons, served, seconds = self._sums.tolist()
        if not (waiting > 0 and seconds > 0 and abandons < 0.01 * served):
            return None
        saving = waiting * (1 - 1 / (1 + ADDED_CAPACITY_SHARE * waiting_slope / waiting))
        if loss > 0:
            saving -= loss * math.expm1(-ADDED_CAPACITY_SHARE * loss_slope / loss)
        return float(saving / seconds)


@kernel
def _add(sums: Floats, kept: float, tally: Records, prices: Floats, seconds: float) -> None:
    for k in range(len(sums)):
        sums[k] *= kept
    for i in range(len(tally)):
        sums[0] += prices[WORKLOAD, i] * tally[i].job_seconds
        sums[1] += prices[WORKLOAD, i] * tally[i].slower_job_seconds
        sums[2] += prices[LOSS, i] * tally[i].events[DROP]
        sums[3] += prices[LOSS, i] * tally[i].slower_drops
        sums[4] += tally[i].events[ABANDON]
        sums[5] += tally[i].events[DEPARTURE]
    sums[6] += seconds
