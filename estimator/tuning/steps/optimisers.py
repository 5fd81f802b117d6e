"""Whose cost a class's parameter is moved to lower.

system         The weighted sum over all classes.
users          Its own class's alone. The classes take turns, one window each.
negotiation    Every class proposes a step of all parameters that would lower its own cost, and the
               proposals are averaged with the negotiation weights. A step is linear in the
               gradient, so that is one step on the costs averaged with those weights.
"""

import numpy as np

from ...core.cost import Prices
from ...core.events import Floats
from ...core.settings import Settings, of_classes
from ...core.state import LOSS, THROTTLING, grown
from ...core.window import Window
from .step import Signal


class Optimiser:
    """Reads one parameter's signal from each window."""

    def __init__(self, settings: Settings, parameter: int) -> None:
        self.turn: int | None = None  # the one class that may move, if they take turns
        self._settings, self._parameter = settings, parameter
        self._unused = np.zeros((2, 0))  # each user's saving and harm since its turn

    def signal(self, window: Window, prices: Prices, measured_at: Floats) -> Signal:
        derivatives, drop_cost = prices.derivatives(window, self._parameter), prices.drop
        optimiser, names = self._settings.optimiser, window.classes
        if optimiser != "system":
            weight = np.ones(len(names))
            if optimiser == "negotiation":
                weight = of_classes(self._settings.negotiation_weight, names, 1.0)
                weight /= weight.mean() or 1.0
            derivatives = derivatives * (weight / prices.weight)[:, np.newaxis]
            drop_cost = drop_cost / prices.weight

        saving = -(derivatives[LOSS].diagonal() + derivatives[THROTTLING].diagonal())
        if optimiser != "users":
            harm = derivatives.sum(axis=(0, 1)) + saving
            return Signal(saving, harm, drop_cost, measured_at, window.line_seconds)

        self._unused = grown(self._unused, 0, len(names) - self._unused.shape[1])
        self._unused += saving, derivatives.sum(axis=0).diagonal() + saving
        self.turn = 0 if self.turn is None else (self.turn + 1) % len(names)
        used = self._unused * (np.arange(len(names)) == self.turn)
        self._unused -= used
        return Signal(used[0], used[1], drop_cost, measured_at, window.line_seconds * len(names))
