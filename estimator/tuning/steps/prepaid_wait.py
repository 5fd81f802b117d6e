"""Charges the step in advance for the waiting that a higher limit has yet to cause.

A limit one higher saves a drop as soon as the queue is full, but its extra job goes on adding
waiting until the busy period ends. If a window ends in between, the step sees only the saving, and
would raise the limit just as a burst begins. So at the end of each window, the extra jobs are
charged in advance for the time that the queue is expected to need to drain, and the last such
charge is refunded. Over many windows, the charges and refunds cancel.

With many servers, the line is served in far less time than an overload lasts, so its length does
not tell when the busy period will end. There the charge is at least most of the saving, less the
waiting that has been counted since. So the saving takes effect only once the period is over.
"""

import numpy as np

from ...core.cost import Prices
from ...core.events import Floats
from ...core.jit import kernel
from ...core.state import grown
from ...core.window import Window
from .step import Signal

# The line is expected to drain in this many times `backlog`, since new arrivals prolong it.
DRAIN_FACTOR = 2.0
# The most that is charged, in rejections. The step could not take in a larger charge in one window,
# and the later refund would then raise the limit by more than the charge had lowered it.
MAX_CHARGED_DROPS = 5.0


class PrepaidWait:
    def __init__(self) -> None:
        self._charged = np.zeros(0)
        self._age = np.zeros(0)  # seconds since a drop was saved

    def applied(self, signal: Signal, window: Window, prices: Prices) -> Signal:
        if more := len(signal.harm) - len(self._charged):
            self._charged, self._age = grown(self._charged, more), grown(self._age, more)
        harm, servers = signal.harm.copy(), window.servers if window.model.has_knee else 1
        line = window.extra, window.backlog, window.duration, servers, window.replicas
        _charge(self._charged, self._age, harm, signal.saving, signal.drop_cost, prices.hold, *line)
        return Signal(signal.saving, harm, signal.drop_cost, signal.measured_at, signal.duration)


@kernel
def _charge(
    charged: Floats,
    age: Floats,
    harm: Floats,
    saving: Floats,
    drop_cost: Floats,
    hold_cost: Floats,
    extra: Floats,
    backlog: float,
    seconds: float,
    servers: int,
    replicas: int,
) -> None:
    for j in range(len(harm)):
        held = 0.0
        for i in range(len(harm)):
            held += hold_cost[i] * extra[i, j]
        charge = DRAIN_FACTOR * backlog * held
        if servers > 1:
            age[j] = seconds / 2 if saving[j] > drop_cost[j] / 2 else age[j] + seconds
            left = (1 - 1 / servers) * drop_cost[j] * extra[j, j] - age[j] * held
            charge = left if left > abs(charge) else charge
        charge = min(charge, MAX_CHARGED_DROPS * replicas * drop_cost[j])
        harm[j], charged[j] = harm[j] + charge - charged[j], charge
