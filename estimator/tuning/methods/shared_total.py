"""A buffer of fixed size, shared among the classes."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...core.cost import Prices
from ...core.events import Floats
from ...core.settings import Settings
from ...core.state import THRESHOLD
from ...core.window import Window
from ..steps.step import Signal
from ..targets import Targets


class SharedThresholds(Targets):
    """Thresholds that always sum to the total. While the bounds rule that out, nothing changes."""

    def __init__(self, settings: Settings, total: int) -> None:
        super().__init__(settings, THRESHOLD)
        self._total = total

    @property
    def feasible(self) -> bool:
        return bool(self.low.sum() <= self._total <= self.high.sum())

    def turn(self, window: Window, prices: Prices) -> None:
        signal = self._optimiser.signal(window, prices, window.in_force + 0.5)
        if self._optimiser.turn is None:
            free = (self.targets > np.maximum(self.low, 0.1)) & (self.targets < self.high)
            self._propose(along_total(signal, free))
            return
        # A user takes what it wants, as far as the others' bounds allow, and they share the rest.
        before, mover = self.targets, self._optimiser.turn
        self._propose(signal)
        wanted, self.targets = self.targets[mover], before.copy()
        if len(before) > 1:
            self.targets -= (wanted - before[mover]) / (len(before) - 1)
            self.targets[mover] = wanted

    def bound(self) -> None:
        if self.feasible:
            self.targets = project(self.targets, self.low, self.high, self._total)
        self.targets = np.maximum(self.targets, 0.1)

    def _rounded(self) -> Floats:
        moved = self.advice.sum() != self._total or (super()._rounded() != self.advice).any()
        if not (moved and self.feasible):
            return self.advice
        return whole_places(project(self.targets, self.low, self.high, self._total), self._total)

    def _why(self, index: int, old: float, note: str | None) -> str:
        if self._optimiser.turn is not None:
            mine = index == self._optimiser.turn
            return "its turn, on its own cost" if mine else f"what is left of {self._total}"
        more = "more" if self.advice[index] > old else "less"
        return f"a place of the {self._total} is worth {more} here than to the others"


def along_total(signal: Signal, free: NDArray[np.bool_]) -> Signal:
    """Add a place's mean worth among the `free` classes to each harm, since they give it up."""
    gradient = signal.harm - signal.saving
    worth = -(gradient[free] if free.any() else gradient).mean()
    return replace(signal, harm=signal.harm + worth)


def project(targets: Floats, low: Floats, high: Floats, total: float) -> Floats:
    """The nearest point within the bounds that sums to the total. There must be one."""
    high = np.minimum(high, total)
    # Shifting all targets alike changes the sum piecewise linearly, with a bend at each bound.
    bends = np.sort(np.concatenate([low - targets, high - targets]))
    sums = np.clip(targets + bends[:, np.newaxis], low, high).sum(axis=1)
    return np.clip(targets + np.interp(total, sums, bends), low, high)


def whole_places(targets: Floats, total: int) -> Floats:
    """Round so that the sum stays: the largest remainders round up."""
    places = np.floor(targets + 1e-9)
    places[np.argsort(places - targets, kind="stable")[: total - int(places.sum())]] += 1
    return places
