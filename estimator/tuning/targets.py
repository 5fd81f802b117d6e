"""One kind of parameter for every class: a real-valued target, and the advice rounded from it."""

from dataclasses import replace

import numpy as np

from ..core.cost import Prices
from ..core.events import Floats
from ..core.jit import kernel
from ..core.settings import Settings
from ..core.state import GAIN, LEVEL, THRESHOLD, grown
from ..core.window import Window
from .steps.auto_step import AutoStep
from .steps.optimisers import Optimiser
from .steps.shared_buffer import along_total, project, whole_places
from .steps.step import GradientStep, Signal, Step

# A gradient speaks only for the neighbourhood of the value in force. Keeping the target within this
# factor of it also stops wind-up while commands are late, clamped or ignored.
MAX_TARGET_FACTOR = 4.0
# A target must leave the last advice by half a place and these margins before the advice follows.
MIN_MOVE_MARGIN, RELATIVE_MARGIN = 0.2, 0.05
# By how much a target may pass a bound, so that noise does not pull it off.
MAX_BOUND_OVERSHOOT = 0.49
GAIN_BOUNDS = 0.02, 0.98  # at 0 and 1 the path shows nothing of the derivative


class Targets:
    """A whole number between bounds."""

    label = ""  # after the class's name, in a reason

    STORED = {
        "advice": "advice",
        "targets": "targets",
        "low": "low",
        "high": "high",
        "optimiser": "_optimiser",
        "step": "_step",
        "notes": "_notes",
    }

    def __init__(self, settings: Settings, parameter: int) -> None:
        self.advice = self.targets = self.low = self.high = np.zeros(0)
        self._settings = settings
        self._optimiser = Optimiser(settings, parameter)
        self._step: Step = AutoStep()
        self._relative_margin = RELATIVE_MARGIN
        if settings.step_size is not None and parameter != GAIN:
            self._relative_margin = 0.0  # Whoever chooses the steps wants to see them.
            self._step = GradientStep(settings.step_size, settings.step == "decreasing")
        self._stepped = 0  # classes; another's target can have moved only in an incident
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
            return f"{why} (held at min)"
        return f"{why} (held at max)" if self.targets[index] > self.high[index] else why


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


class Levels(Targets):
    label = " level"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, LEVEL)

    def turn(self, window: Window, prices: Prices) -> None:
        self._propose(self._optimiser.signal(window, prices, window.feedback["level"] + 0.5))

    def _why(self, index: int, old: float, note: str | None) -> str:
        if old > self.high[index]:
            return "it stays below the limit"
        return self._explain(index) if index < self._stepped else "it is at least 1"


class Gains(Targets):
    """The step works on the odds, gain / (1 - gain), which like a threshold have no upper end."""

    label = " gain"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, GAIN)

    def put(self, index: int, target: float, why: str = "") -> None:
        self.targets[index] = _odds(target)

    def turn(self, window: Window, prices: Prices) -> None:
        gain = window.feedback["gain"]
        signal = self._optimiser.signal(window, prices, gain / (1 - gain))
        scale = gain * (1 - gain)  # from the derivative by the gain to that by the log of the odds
        self._propose(replace(signal, saving=signal.saving * scale, harm=signal.harm * scale))

    def bound(self) -> None:
        self.targets = np.clip(self.targets, _odds(GAIN_BOUNDS[0]), _odds(GAIN_BOUNDS[1]))

    def _rounded(self) -> Floats:
        gain = self.targets / (1 + self.targets)
        return np.where(np.abs(gain - self.advice) > 0.019, gain.round(2), self.advice)

    def _why(self, index: int, old: float, note: str | None) -> str:
        if self.advice[index] > old:
            return "throttling costs more than the waiting and overflow that it prevents"
        return "throttling costs less than the waiting and overflow that it prevents"


def _odds(chance: float) -> float:
    return chance / (1 - chance)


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
