"""From a window to a command: moves the targets, and decides when they are worth sending."""

from dataclasses import dataclass, field

import numpy as np

from ..core.cost import Prices
from ..core.events import Floats
from ..core.routes import RouteLimit
from ..core.settings import Feedback, Settings
from ..core.toll import Toll
from ..core.window import Window
from ..toll.job_mix import JobMix
from ..toll.rules import TollRules
from .limits import BoundedLimits, limits_for
from .policy import STEPPING, Mode, mode_without_probes, next_mode
from .safeguards.probes import Probes
from .targets import Gains, Levels, SharedThresholds
from .toll_policy import TollPolicy


@dataclass(frozen=True, slots=True)
class Decision:
    """New thresholds, feedback and toll, which hold from job number `offered` + 1 on."""

    time: float
    offered: int
    thresholds: dict[str, int]
    reason: str
    feedback: Feedback = field(default_factory=dict)
    toll: Toll | None = None
    routes: dict[str, RouteLimit] = field(default_factory=dict)
    min: dict[str, int] = field(default_factory=dict)


class Decider:
    STORED = {
        "commanded": "commanded",
        "start": "start",
        "thresholds": "thresholds",
        "gains": "_gains",
        "levels": "_levels",
        "since_command": "_since_command",
        "mode": "mode",
        "before_probe": "before_probe",
        "tollkeeper": "toll_policy",
    }

    def __init__(self, settings: Settings, job_mix: JobMix) -> None:
        self.commanded: dict[str, int] = {}
        self.start: dict[str, int] = {}  # advice from before, for the classes not yet commanded
        self.toll_policy = TollPolicy(settings, job_mix) if settings.admission == "toll" else None
        self._settings = settings
        self.thresholds = (
            SharedThresholds(settings, settings.total) if settings.total else limits_for(settings)
        )
        self._gains, self._levels = Gains(settings), Levels(settings)
        parameters: dict[str, BoundedLimits | SharedThresholds | Gains | Levels]
        parameters = {"threshold": self.thresholds, "gain": self._gains, "level": self._levels}
        self._tuned = [parameters[name] for name in settings.parameters if name in settings.tune]
        self._since_command, self.mode = np.inf, Mode.STARTING
        # The limits and the toll that a probe has replaced, while its own are in force.
        self.before_probe: tuple[dict[str, int], Toll | None] | None = None

    def decide(
        self,
        window: Window,
        stated: Prices,
        work: Floats | None,
        probes: Probes | None,
        miscounted: Floats,
    ) -> Decision | None:
        """`work` is that of each class's drops, under a toll. A simulated queue has no probes.

        `miscounted` is the floors for a queue that has rejected with nothing in flight, if it has.
        """
        prices = stated if work is None else stated.for_drops_of(work)
        if len(self.commanded) < len(window.classes):
            self._follow_queue(window)
        self._since_command += window.duration
        may_command = self._since_command >= self._settings.command_interval and not window.damaged
        limits = self.thresholds if isinstance(self.thresholds, BoundedLimits) else None
        if limits:
            limits.watch(window)
        if limits and probes and self._tuned:
            self.mode = next_mode(Mode(self.mode), window, prices, limits, probes)
        else:
            self.mode = mode_without_probes(window, prices)
        if probes and (self.mode == Mode.PROBING) != bool(self.before_probe):
            return self._switch_probe(window, stated, probes) if may_command else None
        if self.mode == Mode.PROBING:
            return None

        found = {
            "jobs were rejected while none was in flight": miscounted,
            "a probe has shown that less costs more": probes.floor if probes else np.zeros(0),
        }
        floors = {reason: floor for reason, floor in found.items() if len(floor)}
        if self.toll_policy:
            self.toll_policy.watch(window, stated, objection=next(iter(floors), ""))
        rules = self._rules(window, stated)
        toll = rules.toll() if rules else None
        steps = self.mode in STEPPING and not window.tolled
        for parameter in self._tuned:
            if steps:
                parameter.turn(window, prices)
            else:
                parameter.skip()
        if rules and window.tolled:
            for index, target in enumerate(rules.thresholds().tolist()):
                self.thresholds.put(index, target, "it follows the toll")
        if limits:
            limits.protect(window, prices, floors, steps and limits in self._tuned)

        reasons: list[str] = []
        changed: set[str] = set()
        for parameter in self._tuned:
            if (
                parameter is self._levels
            ):  # At the threshold a level would have no effect or gradient.
                parameter.high = np.maximum(self.thresholds.advice - 1, 1)
            parameter.bound()
            if may_command:
                updates = parameter.update_advice(window.classes)
                reasons += updates.values()
                changed |= updates.keys()
        # A queue learns its feedback rule from us, so each new class needs a command.
        if may_command and window.feedback and len(self.commanded) < len(window.classes):
            reasons = reasons or [f"{self._settings.feedback} feedback starts"]
        if may_command and self.toll_policy and (news := self.toll_policy.news(toll)):
            reasons.append(news)
        has_commanded = self.commanded and self._since_command < np.inf
        if may_command and window.tolled and not (reasons or toll or has_commanded):
            reasons = ["the toll is lifted"]  # It is from before a restart, or other settings.
        if not reasons:
            return None
        return self._command(window, reasons, changed, self.thresholds.advice, toll)

    def _rules(
        self, window: Window, prices: Prices, factor: Floats | float = 1.0
    ) -> TollRules | None:
        keeper = self.toll_policy
        return keeper.rules(window, prices, factor) if keeper and not keeper.why_not else None

    def _switch_probe(self, window: Window, prices: Prices, probes: Probes) -> Decision:
        """Begin or end one."""
        begins, usual = not self.before_probe, self.thresholds.advice
        limits = dict(zip(window.classes, map(int, usual), strict=True))
        toll = self.toll_policy.sent if self.toll_policy else None
        self.before_probe = (limits, toll) if begins else None
        self.thresholds.skip()
        sent = [self.commanded.get(*each) for each in zip(window.classes, usual, strict=True)]
        old, new = (usual, probes.trial) if begins else (np.array(sent), usual)
        why = "a brief probe, to check the model" if begins else "the probe is over"
        moved = {window.classes[index]: index for index in (old != new).nonzero()[0].tolist()}
        reasons = [f"{name} {old[i]:.12g} -> {new[i]:.12g}: {why}" for name, i in moved.items()]
        rules = self._rules(window, prices, np.maximum(new, 1) / np.maximum(usual, 1))
        return self._command(window, reasons, set(moved), new, rules.toll() if rules else None)

    def _follow_queue(self, window: Window) -> None:
        """Until a class has had a command or advice, we start from what is found in force."""
        if len(self.thresholds.low) < len(window.classes):
            bounds = [self._settings.bounds(name) for name in window.classes]
            self.thresholds.low, self.thresholds.high = np.array(bounds, np.float64).T
            self._levels.low = np.ones(len(bounds))
        for index, name in enumerate(window.classes):
            if name not in self.commanded:
                self.thresholds.start_from(index, self.start.get(name, window.in_force[index]))
                if name in self.start:
                    self.commanded[name] = self.start.pop(name)
                if "gain" in window.feedback:
                    self._gains.start_from(index, window.feedback["gain"][index])
                    self._levels.start_from(index, window.feedback["level"][index])

    def _command(
        self,
        window: Window,
        reasons: list[str],
        changed: set[str],
        advice: Floats,
        toll: Toll | None,
    ) -> Decision:
        names, self._since_command = window.classes, 0.0
        # A threshold that we have never seen is none of ours to overwrite with a guess.
        every = self._settings.total or window.feedback or toll or window.tolled
        self.commanded = {
            name: int(advice[index])
            for index, name in enumerate(names)
            if every or window.known[index] or name in changed or name in self.commanded
        }
        values = window.feedback
        if "gain" in values:
            values = {"gain": self._gains.advice, "level": self._levels.advice.astype(int)}
        feedback = {
            key: dict(zip(names, each.tolist(), strict=True)) for key, each in values.items()
        }
        if self.toll_policy:
            self.toll_policy.sent = toll
        return Decision(
            window.end, window.offered, dict(self.commanded), "; ".join(reasons), feedback, toll
        )
