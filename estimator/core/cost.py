"""The operator's prices and objective, applied to a window."""

from dataclasses import dataclass, replace

import numpy as np

from .events import Event, Floats
from .settings import Settings, of_classes
from .state import ABANDONMENT, GAIN, LEVEL, LOSS, OVERDUE, THRESHOLD, THROTTLING, WORKLOAD, Records
from .window import Window

# The default prices, in usual service times. DEFAULT_DROP_COST keeps a web app's waits well below
# its clients' timeouts. PATIENT_DROP_COST is for queues that are meant to hold a backlog: job
# queues, and a router's packets.
DEFAULT_DROP_COST, PATIENT_DROP_COST = 20.0, 100.0
# The bounds keep a wait within about half the price. The rest of the timeout is left for the job's
# service, and for the longer waits of a first spike.
PRICE_RULE = "If clients time out, price a rejection at a third of their timeout or less."
PRICE_FACTORS = 0.1, 0.3, 1.0, 3.0, 10.0  # on the price, for a table of what other prices would do


def default_drop_cost(settings: Settings, service_time: float, patient: bool = False) -> float:
    """The price of a rejection in seconds, for the classes that state none."""
    return settings.deadline or service_time * (PATIENT_DROP_COST if patient else DEFAULT_DROP_COST)


def default_in_words(settings: Settings, patient: bool = False) -> str:
    if settings.deadline:
        return "the deadline"
    return f"{PATIENT_DROP_COST if patient else DEFAULT_DROP_COST:.0f} usual service times"


@dataclass(frozen=True, slots=True)
class Prices:
    """Each class's prices, times its weight: of a job-second, of a rejection, and so on."""

    table: Floats  # [measure, class]
    work: Floats  # a second of rejected work, on top of the drop
    weight: Floats
    hold_slope: Floats | None  # how a job-second's price grows with the class's threshold
    defaulted: tuple[str, ...]  # the classes whose drop cost was not stated

    @property
    def hold(self) -> Floats:
        hold: Floats = self.table[WORKLOAD]
        return hold

    @property
    def drop(self) -> Floats:
        drop: Floats = self.table[LOSS]
        return drop

    def for_drops_of(self, seconds: Floats) -> "Prices":
        """These prices, where each rejection also costs the given work."""
        table = self.table.copy()
        table[LOSS] += self.work * seconds
        return replace(self, table=table, work=np.zeros_like(self.work))

    def for_failures_in(self, window: Window) -> "Prices":
        """These prices, where the failed jobs among the abandoned cost what a rejection does."""
        if not any(failed := window.tally["failed"].tolist()):
            return self
        table, share = self.table.copy(), failed / np.maximum(window.count(Event.ABANDON), 1)
        table[ABANDONMENT] += share * (table[LOSS] - table[ABANDONMENT])
        return replace(self, table=table)

    def cost(self, window: Window) -> Floats:
        """Each class's cost over the window."""
        cost: Floats = (self.table * window.amounts).sum(axis=0)
        return cost

    def cost_of(self, outcome: Records) -> Floats:
        """Each class's cost in a simulated queue's outcome."""
        refusals = self.drop * outcome["dropped"] + self.table[THROTTLING] * outcome["throttled"]
        cost: Floats = self.holding_cost_of(outcome) + refusals + self.work * outcome["lost_work"]
        return cost

    def holding_cost_of(self, outcome: Records) -> Floats:
        """The part of it that admitted jobs cause."""
        abandons = self.table[ABANDONMENT] * outcome["abandoned"]
        overdue = self.table[OVERDUE] * outcome["overdue"]
        cost: Floats = self.hold * outcome["content_seconds"] + abandons + overdue
        return cost

    def derivatives(self, window: Window, parameter: int = THRESHOLD) -> Floats:
        """[measure, i, j]: the window's derivatives in units of cost."""
        derivatives = window.by(parameter)
        priced = self.table[:, :, np.newaxis] * derivatives
        if self.hold_slope is not None and parameter == THRESHOLD:
            # The product rule for a step of one: (K + 1)(Q + dQ) - KQ = K dQ + (Q + dQ).
            raised = window.content_seconds + derivatives[WORKLOAD].diagonal()
            priced[WORKLOAD] += np.diag(self.hold_slope * raised)
        return priced

    def feedback_gradient(self, window: Window) -> dict[str, Floats]:
        """The cost per second, by each class's gain and level, if it has them."""
        return {
            key: window.per_second(self.derivatives(window, parameter).sum(axis=(0, 1)))
            for key, parameter in (("gain", GAIN), ("level", LEVEL))
            if key in window.feedback
        }


class PriceList:
    """The prices for some classes."""

    def __init__(self, settings: Settings, classes: tuple[str, ...]) -> None:
        self.classes = classes
        drop = of_classes(settings.drop_cost, classes, np.nan)
        throttle = of_classes(settings.throttle_cost, classes, np.nan)
        self._stated = np.array(
            [
                of_classes(settings.hold_cost, classes, 1.0),
                drop,
                of_classes(settings.abandon_cost, classes, 0.0),
                np.where(np.isnan(throttle), drop, throttle),
                drop if settings.deadline else np.zeros(len(classes)),
            ]
        )
        self._missing = np.isnan(self._stated)
        self.defaulted = tuple(np.array(classes, object)[np.isnan(drop)])
        self._weight = of_classes(settings.weight, classes, 1.0)
        self._work = of_classes(settings.work_cost, classes, 0.0) * self._weight
        self._by_threshold = settings.objective == "threshold_weighted"

    def at(self, default: float, thresholds: Floats) -> Prices:
        """`default` is the drop cost of the classes that state none."""
        table = np.where(self._missing, default, self._stated)
        table *= self._weight
        slope = None
        if self._by_threshold:
            slope = table[WORKLOAD].copy()
            table[WORKLOAD] *= thresholds
        return Prices(table, self._work, self._weight, slope, self.defaulted)
