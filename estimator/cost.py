"""The operator's prices, applied to a window."""

from dataclasses import dataclass

import numpy as np

from .events import Event, Floats
from .settings import Settings, of_classes
from .window import Window

DEFAULT_DROP_COST = 100.0  # mean service times


@dataclass(frozen=True, slots=True)
class Prices:
    """For each class: a job-second, a drop and an abandon."""

    table: Floats  # [measure, class]
    defaulted: tuple[str, ...]  # the classes whose drop cost was not stated

    @property
    def hold(self) -> Floats:
        hold: Floats = self.table[0]
        return hold

    @property
    def drop(self) -> Floats:
        drop: Floats = self.table[1]
        return drop

    def cost(self, window: Window) -> Floats:
        """Each class's cost over the window."""
        amounts = window.job_seconds, window.count(Event.DROP), window.count(Event.ABANDON)
        cost: Floats = (self.table * amounts).sum(axis=0)
        return cost

    def derivatives(self, window: Window) -> Floats:
        """[measure, class, threshold]: the window's derivatives in units of cost."""
        return self.table[:, :, np.newaxis] * window.derivatives


class PriceList:
    """The prices for some classes. A missing drop cost follows the mean service time."""

    def __init__(self, settings: Settings, classes: tuple[str, ...]) -> None:
        self._stated = np.array(
            [
                of_classes(settings.hold_cost, classes, 1.0),
                of_classes(settings.drop_cost, classes, np.nan),
                of_classes(settings.abandon_cost, classes, 0.0),
            ]
        )
        self._missing = np.isnan(self._stated)
        self._defaulted = tuple(np.array(classes, object)[self._missing[1]])

    def at(self, service_time: float) -> Prices:
        table = np.where(self._missing, DEFAULT_DROP_COST * service_time, self._stated)
        return Prices(table, self._defaulted)
