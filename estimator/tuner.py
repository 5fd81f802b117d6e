"""From a window's gradient to a command: the step, its guards, and the rounding."""

from dataclasses import dataclass

import numpy as np

from .balance import BalanceStep
from .cost import Prices
from .events import Floats
from .headroom import Headroom
from .settings import Settings
from .state import LOSS
from .step import GradientStep, Signal, Step
from .window import Window

# A gradient speaks only for the neighbourhood of the threshold in force. Keeping the target within
# this factor of it also stops wind-up while commands are late, clamped or ignored.
REACH = 4.0
# A target must leave the last command by half a place and these margins before a new one is sent.
MARGIN, RELATIVE_MARGIN = 0.2, 0.05


@dataclass(frozen=True, slots=True)
class Decision:
    """New thresholds, which hold from job number `offered` + 1 on."""

    time: float
    offered: int
    thresholds: dict[str, int]
    reason: str


class Tuner:
    def __init__(self, settings: Settings) -> None:
        self.commanded: dict[str, int] = {}
        self._settings = settings
        self._step: Step = BalanceStep()
        if settings.step_size is not None:
            self._step = GradientStep(settings.step_size, settings.step == "decreasing")
        self._headroom = Headroom()
        self._targets = self._advice = self._low = self._high = self._floor = np.zeros(0)
        self._notes: dict[int, str] = {}  # why a guard moved a target, until that is sent
        self._since_command = np.inf

    def decide(self, window: Window, prices: Prices, derivatives: Floats) -> Decision | None:
        if len(self.commanded) < len(window.classes):
            self._follow_queue(window)
        saving = -derivatives[LOSS].diagonal()
        harm = derivatives.sum(axis=(0, 1)) + saving
        signal = Signal(saving, harm, prices.drop, window.in_force, window.duration)
        targets = self._step.propose(self._targets, signal)

        level = window.in_force + 0.5
        targets = np.minimum(np.maximum(targets, level / REACH), level * REACH)
        for index in self._headroom.wasted(targets, window, prices).nonzero()[0].tolist():
            targets[index] = self._headroom.peak[index]
            self._step.restart(index)
            self._notes[index] = "nothing is dropped, yet the longest waits cost more than a drop"
        # Half a place of slack, so that noise at a bound does not pull the target off it.
        self._targets = np.minimum(np.maximum(targets, self._floor), self._high + 0.49)

        self._since_command += window.duration
        if self._since_command < self._settings.command_interval:
            return None
        return self._command(window)

    def _follow_queue(self, window: Window) -> None:
        """Until a class has had a command, we start from whatever is found in force."""
        if more := len(window.classes) - len(self._targets):
            self._targets = np.pad(self._targets, (0, more))
            self._advice = np.pad(self._advice, (0, more), constant_values=-1)
            bounds = [self._settings.bounds(name) for name in window.classes]
            self._low, self._high = np.array(bounds, np.float64).T
            self._floor = np.maximum(self._low - 0.49, 0.1)
        for index, name in enumerate(window.classes):
            if name not in self.commanded and self._advice[index] != window.in_force[index]:
                self._advice[index] = window.in_force[index]
                self._targets[index] = max(window.in_force[index], self._floor[index])
                self._step.restart(index)

    def _command(self, window: Window) -> Decision | None:
        advice = self._advice
        outside = (advice < self._low) | (advice > self._high)
        moved = np.abs(self._targets - advice) > 0.5 + MARGIN + RELATIVE_MARGIN * advice
        at_bound = (self._targets < self._low) | (self._targets > self._high)
        self._advice = np.where(moved | outside | at_bound, np.rint(self._targets), advice)
        changed = (self._advice != advice).nonzero()[0].tolist()
        notes, self._notes = self._notes, {}
        if not changed:
            return None

        reasons = []
        for index in changed:
            old, new = int(advice[index]), int(self._advice[index])
            why = notes.get(index) or self._step.explain(index)
            if outside[index]:
                why = f"{old} is outside min and max"
            elif at_bound[index]:
                why += f" (held at {'min' if new == self._low[index] else 'max'})"
            reasons.append(f"{window.classes[index]} {old} -> {new}: {why}")
        self._since_command = 0.0
        # A threshold that we have never seen is none of ours to overwrite with a guess.
        self.commanded = {
            name: int(self._advice[index])
            for index, name in enumerate(window.classes)
            if window.known[index] or index in changed or name in self.commanded
        }
        return Decision(window.end, window.offered, dict(self.commanded), "; ".join(reasons))
