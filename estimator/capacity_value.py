"""What 10% more capacity would save, from the derivatives of capacity.py."""

import math

from .cost import Prices
from .events import Event
from .settings import Settings
from .window import Window

MORE = 0.1


class CapacityValue:
    """Valid for one server, without feedback or sizes, while hardly any job abandons."""

    def __init__(self, settings: Settings, memory: float = math.inf) -> None:
        self._applies = (settings.servers, settings.feedback, settings.unit) == (1, "none", "jobs")
        self._kept = 1 - 1 / memory
        self._sums = [0.0] * 7

    def add(self, window: Window, prices: Prices) -> None:
        if not self._applies:
            return
        tally, events = window.tally, window.tally["events"].sum(axis=0).tolist()
        amounts = (
            float(prices.hold @ tally["job_seconds"]),
            float(prices.hold @ tally["slower_job_seconds"]),
            float(prices.drop @ window.count(Event.DROP)),
            float(prices.drop @ tally["slower_drops"]),
            events[Event.ABANDON],
            events[Event.DEPARTURE],
            window.duration,
        )
        self._sums = [self._kept * old + new for old, new in zip(self._sums, amounts, strict=True)]

    def saving(self) -> float | None:
        """Cost a second, at the same thresholds.

        A straight line could promise more than the whole cost. So waiting follows the hyperbola
        that is exact for M/M/1, and loss an exponential, each with the measured slope.
        """
        waiting, waiting_slope, loss, loss_slope, abandons, served, seconds = self._sums
        if not (waiting > 0 and seconds > 0 and abandons < 0.01 * served):
            return None
        saving = waiting * (1 - 1 / (1 + MORE * waiting_slope / waiting))
        if loss > 0:
            saving -= loss * math.expm1(-MORE * loss_slope / loss)
        return saving / seconds
