"""What the decider asks of a way of tuning.

Every way has a limit for each class, and for most ways this base class is enough. The toll and the
papers' feedback extend it, to add a rule of their own to each command.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ...core.doubt import Doubt
from ...core.events import Floats
from ...core.settings import Feedback, Settings
from ...core.toll import Toll
from ...core.window import Window
from ..targets import Targets, Turn


class Rules(NamedTuple):
    """What a command holds beside the limits."""

    feedback: Feedback
    toll: Toll | None = None


class News(NamedTuple):
    reasons: list[str]  # for a command; none is due without one
    classes: set[str]  # whose advice has changed


class Method:
    why_no_toll = ""  # empty while there is one, and where none is asked for

    def __init__(self, settings: Settings, limits: Targets) -> None:
        self.limits, self._settings = limits, settings
        self.sent = Rules({})

    def start_from(self, index: int, limit: float, window: Window) -> None:
        """Go on from this limit for the class, and from the rule that the window had."""
        self.limits.start_from(index, limit)

    def move(self, turn: Turn) -> None:
        """Move the targets by one window."""
        if "threshold" in self._settings.tune:
            self.limits.move(turn)

    def news(self, window: Window) -> News:
        """Let the advice follow the targets. Call this only when a command may be sent."""
        if "threshold" not in self._settings.tune:
            return News([], set())
        changes = self.limits.update_advice(window.classes)
        return News(list(changes.values()), set(changes))

    def rules(self, turn: Turn, factor: Floats | None = None) -> Rules:
        """The rules that go with the advice, or with a probe's limits of `factor` times that."""
        return Rules({})

    def doubts(self) -> Iterator[Doubt]:
        return self.limits.doubts()
