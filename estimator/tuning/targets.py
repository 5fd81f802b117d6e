"""One kind of parameter for every class: a real-valued target, and the advice rounded from it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..core.cost import Prices
from ..core.doubt import Doubt
from ..core.events import Floats
from ..core.jit import kernel
from ..core.settings import Settings
from ..core.state import GAIN, grown
from ..core.window import Window
from .steps.auto_step import AutoStep
from .steps.optimisers import Optimiser
from .steps.step import GradientStep, Signal, Step

# A gradient is valid only near the value in force, so a target stays within this factor of that
# value. This also keeps the target from running away while commands are late, clamped or ignored.
MAX_TARGET_FACTOR = 4.0
# The advice follows a target only once the two differ by half a place, plus MIN_MOVE_MARGIN places,
# plus RELATIVE_MARGIN of the advice. So a target that wavers does not cause a command each time.
MIN_MOVE_MARGIN, RELATIVE_MARGIN = 0.2, 0.05
# A target may pass a bound by this much. It still rounds to the bound, and noise does not pull it
# off the bound again at once.
MAX_BOUND_OVERSHOOT = 0.49

AT_MAX = "(it would go higher, but for max)"


class Turn(NamedTuple):
    """One window, as a way of tuning is given it."""

    window: Window
    stated: Prices
    prices: Prices  # the same, with the work that a rejection loses under a toll
    steps: bool  # whether the window's gradient is to be followed
    floors: Mapping[str, Floats]  # for each class's limit, by their reason


class Targets:
    """Each class's target, and its advice, which is a whole number between bounds."""

    label = ""  # after the class's name, in a reason

    def __init__(self, settings: Settings, parameter: int) -> None:
        self.advice = self.targets = self.low = self.high = np.zeros(0)
        self._settings = settings
        self.is_capped = False  # whether a ceiling has just held some class down
        self._optimiser = Optimiser(settings, parameter)
        self._step: Step = AutoStep()
        self._relative_margin = RELATIVE_MARGIN
        if settings.step_size is not None and parameter != GAIN:
            self._relative_margin = 0.0  # A user who sets the step size wants to see each step.
            self._step = GradientStep(settings.step_size, settings.step == "decreasing")
        # how many classes have had a step; only a bound can have moved the others
        self._stepped = 0
        self._notes: dict[int, str] = {}  # why a target was put somewhere, until that is sent

    def start_from(self, index: int, value: float) -> None:
        """Take this value as the advice. The index is that of a known class, or of the next one."""
        if index == len(self.advice):
            self.advice, self.targets = grown(self.advice, 1), grown(self.targets, 1)
        elif self.advice[index] == value:
            return
        self.advice[index] = value
        self.put(index, value)

    def put(self, index: int, target: float, why: str = "") -> None:
        self.targets[index] = max(target, 0.1)
        self._step.restart(index)
        self._notes[index] = why

    def watch(self, window: Window) -> None:
        """Take note of every window, also of those during a probe."""

    def move(self, turn: Turn) -> None:
        if turn.steps:
            self.turn(turn.window, turn.prices)
        self.bound()

    def turn(self, window: Window, prices: Prices) -> None:
        """Take a step along the window's gradient."""
        raise NotImplementedError

    def doubts(self) -> Iterator[Doubt]:
        return iter(())

    def skip(self) -> None:
        """A window tells nothing: it was damaged, or lay in an incident or a probe."""

    def _propose(self, signal: Signal) -> None:
        targets = self._step.propose(self.targets, signal)
        _clamp(
            targets,
            signal.measured_at / MAX_TARGET_FACTOR,
            signal.measured_at * MAX_TARGET_FACTOR,
            0.0,
        )
        self.targets, self._stepped = targets, len(targets)

    def bound(self) -> None:
        _clamp(self.targets, self._least(), self.high, MAX_BOUND_OVERSHOOT)

    def _least(self) -> Floats:
        return self.low

    def _capped(self) -> Floats:
        return self.targets

    def _rounded(self) -> Floats:
        advice = self.advice.copy()
        moved = _follow(advice, self._capped(), self._least(), self.high, self._relative_margin)
        return advice if moved else self.advice

    def update_advice(self, classes: tuple[str, ...]) -> dict[str, str]:
        """Follow the targets. Returns the reason for each class whose advice has changed."""
        old, self.advice = self.advice, self._rounded()
        notes, self._notes = self._notes, {}
        if self.advice is old:
            return {}
        return {
            classes[index]: f"{classes[index]}{self.label} {old[index]:.12g} -> "
            f"{self.advice[index]:.12g}: {self._why(index, old[index], notes.get(index))}"
            for index in (self.advice != old).nonzero()[0].tolist()
        }

    def _explain(self, index: int) -> str:
        return self._step.explain(index)

    def _why(self, index: int, old: float, note: str | None) -> str:
        if not self.low[index] <= old <= self.high[index]:
            return f"{old:.12g} is outside min and max"
        why = note or (self._explain(index) if index < self._stepped else "to keep jobs moving")
        if self.targets[index] < self.low[index]:
            return f"{why} (it would go lower, but for min)"
        return f"{why} {AT_MAX}" if self.targets[index] > self.high[index] else why


@kernel
def _clamp(targets: Floats, low: Floats, high: Floats, slack: float) -> None:
    for j in range(len(targets)):
        targets[j] = min(max(targets[j], low[j] - slack, 1e-3), high[j] + slack)


@kernel
def _follow(advice: Floats, targets: Floats, low: Floats, high: Floats, margin: float) -> bool:
    """Round each target that is far from its advice, or at a bound. Returns if any advice moved."""
    moved = False
    for j in range(len(advice)):
        far = abs(targets[j] - advice[j]) > 0.5 + MIN_MOVE_MARGIN + margin * advice[j]
        if far or min(advice[j], targets[j]) < low[j] or max(advice[j], targets[j]) > high[j]:
            moved |= advice[j] != round(targets[j])
            advice[j] = round(targets[j])
    return moved
