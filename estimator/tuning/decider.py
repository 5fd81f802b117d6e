"""From a window to a command: moves the targets, and decides when they are worth sending."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..core.cost import Prices
from ..core.events import Floats
from ..core.routes import RouteLimit
from ..core.settings import Feedback, Settings
from ..core.toll import Toll
from ..core.window import Window
from ..toll.job_mix import JobMix
from .methods import method_for
from .methods.method import News, Rules
from .modes import STEPPING, Mode, mode_without_probes, next_mode
from .safeguards.probes import Probes
from .targets import Turn


@dataclass(frozen=True, slots=True)
class Decision:
    """New thresholds and rules, which hold from job number `offered` + 1 on."""

    time: float
    offered: int
    thresholds: dict[str, int]
    reason: str
    feedback: Feedback = field(default_factory=dict)
    toll: Toll | None = None
    routes: dict[str, RouteLimit] = field(default_factory=dict)


class Decider:
    def __init__(self, settings: Settings, job_mix: JobMix, is_guard: bool = False) -> None:
        self.commanded: dict[str, int] = {}
        self.start: dict[str, int] = {}  # advice from before, for the classes not yet commanded
        self.method, self.mode = method_for(settings, job_mix, is_guard), Mode.STARTING
        # The limits and the toll that a probe has replaced, while its own are in force.
        self.before_probe: tuple[dict[str, int], Toll | None] | None = None
        self._settings, self._since_command = settings, np.inf

    def decide(
        self,
        window: Window,
        stated: Prices,
        prices: Prices,
        probes: Probes | None,
        floors: Mapping[str, Floats],
    ) -> Decision | None:
        """The arguments are as in a Turn. There are `probes` only where some may be made."""
        method = self.method
        if len(self.commanded) < len(window.classes):
            self._follow_queue(window)
        self._since_command += window.duration
        may_command = self._since_command >= self._settings.command_interval and not window.damaged
        method.limits.watch(window)
        if probes:
            self.mode = next_mode(self.mode, window, prices, method.limits, probes)
            if len(probes.floor):
                floors = {**floors, "a probe has shown that less costs more": probes.floor}
        else:
            self.mode = mode_without_probes(window, prices)
        turn = Turn(window, stated, prices, self.mode in STEPPING, floors)
        if probes and (self.mode == Mode.PROBING) != bool(self.before_probe):
            return self._switch_probe(turn, probes.trial) if may_command else None
        if self.mode == Mode.PROBING:
            return None
        method.move(turn)
        if not may_command:
            return None
        news = method.news(window)
        if window.tolled and self._since_command == np.inf and not news.reasons:
            news.reasons.append("the toll is lifted")  # An earlier decider has sent it.
        if not news.reasons:
            return None
        return self._command(window, news, method.limits.advice, method.rules(turn))

    def _switch_probe(self, turn: Turn, trial: Floats) -> Decision:
        """Begin a probe, or end the one that is in force."""
        begins, usual, names = not self.before_probe, self.method.limits.advice, turn.window.classes
        limits = dict(zip(names, map(int, usual), strict=True))
        self.before_probe = (limits, self.method.sent.toll) if begins else None
        self.method.limits.skip()
        old, new = (
            (usual, trial)
            if begins
            else (np.array(list((limits | self.commanded).values())), usual)
        )
        why = "a brief probe, to check the model" if begins else "the probe is over"
        moved = {names[index]: index for index in (old != new).nonzero()[0].tolist()}
        reasons = [f"{name} {old[i]:.12g} -> {new[i]:.12g}: {why}" for name, i in moved.items()]
        rules = self.method.rules(turn, np.maximum(new, 1) / np.maximum(usual, 1))
        return self._command(turn.window, News(reasons, set(moved)), new, rules)

    def _follow_queue(self, window: Window) -> None:
        """Until a class has had a command or advice, we start from what is found in force."""
        limits = self.method.limits
        if len(limits.low) < len(window.classes):
            bounds = [self._settings.bounds(name) for name in window.classes]
            limits.low, limits.high = np.array(bounds, np.float64).T
        for index, name in enumerate(window.classes):
            if name not in self.commanded:
                self.method.start_from(index, self.start.get(name, window.in_force[index]), window)
                if name in self.start:
                    self.commanded[name] = self.start.pop(name)

    def _command(self, window: Window, news: News, limits: Floats, rules: Rules) -> Decision:
        self._since_command, self.method.sent = 0.0, rules
        # If we have never seen a class's limit, we only have a guess of it. The command leaves such
        # a class out unless its advice has changed, so that the guess does not replace the real
        # limit.
        every = self._settings.total or any(rules) or window.tolled
        self.commanded = {
            name: int(limits[index])
            for index, name in enumerate(window.classes)
            if every or window.known[index] or name in news.classes or name in self.commanded
        }
        reason = "; ".join(news.reasons)
        return Decision(window.end, window.offered, dict(self.commanded), reason, *rules)
