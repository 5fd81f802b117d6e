"""The papers' feedback, which rejects jobs by chance while a class is still below its limit."""

from dataclasses import replace

import numpy as np

from ...core.cost import Prices
from ...core.events import Floats
from ...core.settings import Settings
from ...core.state import GAIN, LEVEL
from ...core.window import Window
from ..targets import Targets, Turn
from .method import Method, News, Rules

GAIN_BOUNDS = 0.02, 0.98  # At a gain of 0 or 1, the events would show nothing of the derivative.


class FeedbackMethod(Method):
    """Multiplicative feedback has a gain and a level to tune. Linear feedback keeps its slope."""

    def __init__(self, settings: Settings, limits: Targets) -> None:
        super().__init__(settings, limits)
        self._gains, self._levels = Gains(settings), Levels(settings)
        named = {"gain": self._gains, "level": self._levels}
        tuned = set(settings.parameters).intersection(settings.tune)
        self._tuned = [targets for name, targets in named.items() if name in tuned]

    def start_from(self, index: int, limit: float, window: Window) -> None:
        super().start_from(index, limit, window)
        if "gain" in window.feedback:
            self._gains.start_from(index, window.feedback["gain"][index])
            self._levels.start_from(index, window.feedback["level"][index])

    def move(self, turn: Turn) -> None:
        super().move(turn)
        self._keep_levels_below_limits()
        for targets in self._tuned:
            targets.move(turn)

    def _keep_levels_below_limits(self) -> None:
        """At the limit a level would have no effect, and so no gradient."""
        self._levels.high = np.maximum(self.limits.advice - 1, 1)
        self._levels.low = np.ones_like(self._levels.high)

    def news(self, window: Window) -> News:
        reasons, classes = super().news(window)
        self._keep_levels_below_limits()
        for targets in self._tuned:
            targets.bound()
            changes = targets.update_advice(window.classes)
            reasons += changes.values()
            classes |= changes.keys()
        # A queue learns its rule from us, so each new class needs a command.
        told = next(iter(self.sent.feedback.values()), {})
        if not reasons and len(told) < len(window.classes):
            reasons.append(f"{self._settings.feedback} feedback starts")
        return News(reasons, classes)

    def rules(self, turn: Turn, factor: Floats | None = None) -> Rules:
        values, names = turn.window.feedback, turn.window.classes
        if "gain" in values:
            values = {"gain": self._gains.advice, "level": self._levels.advice.astype(int)}
        return Rules(
            {key: dict(zip(names, each.tolist(), strict=True)) for key, each in values.items()}
        )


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
