"""Turns each window into a report, with its prices, its gradient and any decision."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core.cost import PriceList, Prices
from ..core.doubt import GOAL, Doubt
from ..core.events import Event, Floats
from ..core.settings import Feedback, Settings
from ..core.toll import Toll
from ..core.window import Window
from ..ipa.windows.average import MAX_BATCHES, Average
from ..ipa.windows.capacity_value import CapacityValue
from ..learning.findings import Findings
from ..toll.job_mix import JobMix
from .decider import Decider, Decision
from .methods.method import Rules
from .modes import Mode
from .safeguards.miscount import Miscount
from .safeguards.probes import Probes

RECENT_BATCH = 8  # windows; the recent average spans 32 such batches
_THE_QUEUE = "unit", "model", "feedback", "slope", "infer_drops", "lateness"
_NO_BEARING_ON_LIMITS = {"fixed", "threshold", "gain", "level", "servers", "no_probes", "window"}


@dataclass(frozen=True, slots=True)
class Report:
    """What one window showed. Costs are per second; gradients have an entry for each threshold."""

    window: Window
    prices: Prices
    cost: Floats  # of each class
    gradient: Floats  # of the total cost, in this window
    average_gradient: Floats  # over the recent windows
    standard_error: Floats | None  # of that average; None at first
    capacity_saving: float | None  # with 10% more capacity, lately; None where that is not valid
    decision: Decision | None
    lost_work: Floats | None = None  # the expected seconds of each class's drops, under a toll

    @property
    def feedback_gradient(self) -> dict[str, Floats]:
        """This window's cost gradient by each class's gain and level, if it has them."""
        return self.prices.feedback_gradient(self.window)


class Watcher(Protocol):
    """Where the windows come from: an Estimator, or the Replicas that hold several."""

    @property
    def in_force(self) -> dict[str, int]: ...
    @property
    def reported(self) -> dict[str, int]: ...
    @property
    def findings(self) -> Findings: ...
    @property
    def simulated(self) -> bool: ...

    def assume_thresholds(self, thresholds: Mapping[str, int]) -> None: ...
    def assume_feedback(self, feedback: Feedback) -> None: ...
    def hasten(self) -> None: ...
    def shorten_window(self, arrivals: int) -> None: ...


class Tuner:
    def __init__(self, settings: Settings, watcher: Watcher) -> None:
        self.settings, self._watcher = settings, watcher
        self.job_mix = JobMix()
        self._decider, self.is_guard = Decider(settings, self.job_mix), False
        self.routes_reject = False  # whether some rejections are due to no class's limit
        self._probes, self._miscount = Probes(settings), Miscount()
        self._owed: tuple[dict[str, int], Toll | None] | None = None  # what a probe replaced
        self._owes_advice = False  # whether the queue has yet to be sent what was only advised
        self._recent = Average(RECENT_BATCH)
        self._capacity = CapacityValue(settings, memory=RECENT_BATCH * MAX_BATCHES)
        self._price_list = PriceList(settings, ())

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        return self._watcher.in_force | self.advice

    @property
    def advice(self) -> dict[str, int]:
        """The advised limits, of only those classes that have had any advice."""
        return self._decider.start | self._decider.commanded

    @property
    def why_no_toll(self) -> str:
        """Empty while there is one, and where none is asked for."""
        is_paused = self.settings.fixed and self.settings.admission == "toll"
        return "tuning is paused" if is_paused else self._decider.method.why_no_toll

    @property
    def is_contradicted(self) -> bool:
        return len(self._probes.floor) > 0

    def doubts(self) -> Iterator[Doubt]:
        if not self.is_guard:
            yield from self._probes.doubts()
        yield from self._miscount.doubts()
        if self.settings.max_p99 and not self._watcher.findings.knows_tail:
            yield Doubt(GOAL, "Without job ids the slowest jobs go unseen, so p99 may be higher.")
        yield from self._decider.method.doubts()

    def describes_same_queue(self, settings: Settings) -> bool:
        return all(getattr(settings, key) == getattr(self.settings, key) for key in _THE_QUEUE)

    def reconfigure(self, settings: Settings, advice: Mapping[str, int]) -> None:
        """Go on under other settings for the same queue, from this advice."""
        before, old, self.settings = self.settings, self._decider, settings
        self._probes.settings, self._owed = settings, old.before_probe or self._owed
        self._probes.drop_spell()
        self._price_list = PriceList(settings, ())
        self._owes_advice = (self._owes_advice or before.shadow) and not settings.shadow
        changed = {key for key, value in settings if value != getattr(before, key)}
        # A new decider starts from the advice, but without the step's evidence. So we keep the old
        # one if no setting that bears on the limits has changed.
        if changed - _NO_BEARING_ON_LIMITS or old.before_probe or settings.shadow:
            self._decider = Decider(settings, self.job_mix, self.is_guard)
            self.start_from(self._owed[0] if self._owed else advice)

    def set_guard(self, is_guard: bool) -> None:
        """Where the routes have limits of their own, a class's limit is only a guard."""
        if is_guard != self.is_guard:
            advice, self.is_guard = self.advice, is_guard
            self._decider = Decider(self.settings, self.job_mix, is_guard)
            self.start_from(advice)

    def start_from(self, advice: Mapping[str, int]) -> None:
        self._decider.start = dict(advice)

    @property
    def before_probe(self) -> dict[str, int]:
        """The limits that a probe has replaced. Empty unless its own are in force."""
        replaced = self._decider.before_probe or self._owed
        return replaced[0] if replaced else {}

    def end_probe(self, replaced: Mapping[str, int]) -> None:
        """The next decision brings these limits back."""
        self._owed = dict(replaced), None

    def owed_decision(self, time: float, offered: int) -> Decision | None:
        """A decision that new settings call for, and that need not wait for a window.

        When shadow mode ends, it sends what was only advised until then. When new settings cut a
        probe short, it brings back the earlier limits. It does that even if the settings allow no
        other decision, since the probe's limits would otherwise stay for good.
        """
        if self._owed:
            (limits, toll), reason, self._owed = self._owed, "the probe is over", None
        elif self._owes_advice and self.advice and not self.settings.fixed:
            limits, toll, reason = self.advice, None, "what was only advised is now in force"
            self._owes_advice = False
        else:
            self._owes_advice &= self.settings.fixed
            return None
        for name, limit in limits.items():
            low, high = self.settings.bounds(name)
            limits[name] = min(max(limit, low), high)
        self._watcher.assume_thresholds(limits)
        toll = toll if self.settings.admission == "toll" else None
        return Decision(time, offered, limits, reason, toll=toll)

    def forget_commands(self) -> None:
        """The next step starts from what is in force."""
        self._decider.commanded, self._decider.start = {}, {}
        self._decider.method.sent = Rules({})

    def report(self, window: Window, may_decide: bool = True) -> Report:
        if window.classes != self._price_list.classes:
            self._price_list = PriceList(self.settings, window.classes)
        stated = self._price_list.at(window.default_drop_cost, window.in_force)
        prices = stated = stated.for_failures_in(window)
        lost_work = None
        if self.settings.admission == "toll":
            lost_work, drops = self.job_mix.add(window, stated), window.count(Event.DROP)
            work = np.where(drops > 0, lost_work / np.maximum(drops, 1), window.service_time)
            prices = stated.for_drops_of(work)
        gradient = prices.derivatives(window).sum(axis=(0, 1))
        if window.tolled:  # No threshold was in force.
            gradient[:] = 0
        if window.damaged or window.stalled:
            self._recent.add(np.zeros_like(gradient), 0.0)
        else:
            self._recent.add(gradient, 0.0 if window.tolled else window.duration)
            self._capacity.add(window, prices)

        if not (self._watcher.simulated or self.routes_reject or self.is_guard):
            self._miscount.add(window, lambda: self.advice | self._watcher.reported)

        decision = self.owed_decision(window.end, window.offered) if may_decide else None
        if may_decide and not (decision or self.settings.fixed):
            decision = self._decide(window, stated, prices)
        if decision:
            self._watcher.hasten()
            self._watcher.assume_thresholds(decision.thresholds)
            self._watcher.assume_feedback(decision.feedback)
        cost, gradient = window.per_second(prices.cost(window)), window.per_second(gradient)
        average, error = self._recent.estimate()
        saving = self._capacity.saving()
        return Report(window, stated, cost, gradient, average, error, saving, decision, lost_work)

    def _decide(self, window: Window, stated: Prices, prices: Prices) -> Decision | None:
        settings, decider = self.settings, self._decider
        is_usual = settings.plain and "threshold" in settings.tune and not settings.total
        may_probe = is_usual and not (self._watcher.simulated or settings.shadow or self.is_guard)
        probes = self._probes if may_probe else None
        decision = decider.decide(window, stated, prices, probes, self._miscount.floors)
        limits = decider.method.limits
        # After a ceiling has cut a limit deeply, we start the spell again, which puts off any
        # probe. The bounds rest during a probe, so they could not follow what comes next.
        if decision and limits.is_capped and not self._probes.is_obeyed(window, limits.advice):
            self._probes.drop_spell()
        if decider.mode in (Mode.PROBING, Mode.CHECKING):
            self._watcher.shorten_window(self._probes.arrivals_left(window))
        return None if settings.shadow else decision
