"""What a step rule is, and the papers' two: a constant and a decreasing step size."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.events import Floats


@dataclass(frozen=True, slots=True)
class Signal:
    """What one window says of one more place for each class, in units of cost."""

    saving: Floats  # from the class's own drops
    harm: Floats  # everything else: waiting, and the drops of other classes
    drop_cost: Floats
    measured_at: Floats  # half a place above the threshold in force
    duration: float


class Step(Protocol):
    """Moves a real-valued target for each threshold. The controller bounds and rounds it."""

    def propose(self, targets: Floats, signal: Signal) -> Floats:
        """The targets after this window. There may be more classes than last time."""

    def restart(self, index: int) -> None:
        """This target was put somewhere else from outside: what was learnt of it is void."""

    def explain(self, index: int) -> str:
        """Why this target stands where it does, for an operator."""


class GradientStep:
    """target -= size * gradient; if `decreasing`, the size is divided by the window's number."""

    def __init__(self, size: float, decreasing: bool) -> None:
        self._size, self._decreasing = size, decreasing
        self._windows = 0
        self._gradient = np.zeros(0)

    def propose(self, targets: Floats, signal: Signal) -> Floats:
        if signal.duration <= 0:
            return targets.copy()
        self._windows += 1
        self._gradient = (signal.harm - signal.saving) / signal.duration
        return targets - self._size / (self._windows if self._decreasing else 1) * self._gradient

    def restart(self, index: int) -> None:
        """Nothing is remembered about a single target."""

    def explain(self, index: int) -> str:
        gradient = self._gradient[index] if index < len(self._gradient) else 0.0
        return f"a limit one higher changes the cost by {gradient:+.3g} per second"
