"""A limit for each class: the step, within the safeguards of bounds.py.

`BoundedLimits` is what all ways of tuning share, and all that the papers' modes use. `PricedLimits`
is the usual way, and `GoalLimits` holds a loss or a latency. Jobs that were set aside get a place
each on top of a limit: the step and the bounds see only the others.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..core.cost import Prices
from ..core.doubt import GOAL, Doubt
from ..core.events import Floats
from ..core.settings import Settings
from ..core.state import THRESHOLD, WORKLOAD, grown
from ..core.window import Window
from .goals import Goal, Mask, goal_of
from .safeguards import bounds
from .safeguards.bounds import Bound, Range
from .safeguards.situation import Recent, Situation, situations
from .steps.auto_step import AutoStep
from .steps.prepaid_wait import PrepaidWait
from .steps.step import Signal
from .targets import Targets

REJECTIONS_PER_HIDDEN_RETRY = 2.5  # that one rejection leads to, if clients try up to three times
MAX_IGNORED_PART = 0.25  # of a place, by which a floor may pass a whole number
MIN_BROKEN_GOAL_JOBS = 500  # before we say so, since an excess may still be paid back


class BoundedLimits(Targets):
    STORED = {
        **Targets.STORED,
        "prepaid": "_prepaid",
        "leaked": "_leaked",
        "floor": "_floor",
        "ceiling": "_ceiling",
        "recent": "_recent",
    }

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, THRESHOLD)
        self._leaked = self._floor = self._ceiling = self._in_force = np.zeros(0)
        self._recent = Recent()
        self._too_long: Mask = np.zeros(0, bool)  # whether the last window's waits were
        self.is_capped = False  # whether a ceiling has just held some class down
        self._floor_reasons: list[str] = []
        prepays = settings.optimiser == "system" and settings.step == "auto"
        self._prepaid = PrepaidWait() if prepays else None

    def turn(self, window: Window, prices: Prices) -> None:
        places = np.maximum(window.in_force - window.leaked, 0)
        signal = self._optimiser.signal(window, prices, places + 0.5)
        if self._prepaid:
            signal = self._prepaid.applied(signal, window, prices)
        # The job at a busy period's crest kept one more in flight until a server fell idle.
        self._too_long = window.tally["longest_drain"] > self._prices_in_seconds(window, prices)
        self.targets = np.maximum(self.targets - window.leaked, 0.1)
        self._step_by(signal, window, prices)
        self.targets += window.leaked

    def _step_by(self, signal: Signal, window: Window, prices: Prices) -> None:
        self._propose(signal)

    def _propose_within_reach(self, signal: Signal) -> None:
        """Propose a move, unless it would raise a limit that is never reached."""
        most = np.maximum(self.targets, 2 * self._recent.peak + 1)
        self._propose(signal)
        self.targets = np.minimum(self.targets, most)

    def _prices_in_seconds(self, window: Window, prices: Prices) -> Floats:
        """For each class, the latency that is as bad as a rejection."""
        return prices.drop / np.maximum(prices.hold, 1e-100)

    def skip(self) -> None:
        if self._prepaid:  # The extra jobs may have been reset, and then no refund is due.
            self._prepaid = PrepaidWait()

    def watch(self, window: Window) -> None:
        """Take every window, before the step. Each job that was set aside earns one more place."""
        self._recent.add(window)
        if self._leaked.tolist() == window.leaked.tolist():
            return
        change = window.leaked - grown(self._leaked, len(window.leaked) - len(self._leaked))
        self._leaked = window.leaked
        for index in change.nonzero()[0].tolist():
            if self._in_force[index : index + 1].any():  # Or the target has them already.
                self.targets[index] = max(self.targets[index] + change[index], 0.1)
                more = change[index] > 0
                self._notes[index] = (
                    "long jobs fill a part of the limit" if more else "long jobs have left"
                )

    def protect(
        self, window: Window, prices: Prices, given: Mapping[str, Floats], stepped: bool
    ) -> None:
        """Apply the bounds. `given` holds further floors for each class, by their reason.

        While the step rests, the ceilings stay where they were.
        """
        size, floors, ceilings = window.mean_size, [], []
        self._in_force, self._floor_reasons, self.is_capped = window.in_force, [], False
        seconds = self._prices_in_seconds(window, prices).tolist()
        columns = (each.tolist() for each in (self.low, self.high, window.leaked, self.targets))
        rows = zip(situations(window, seconds, self._recent, size), *columns, strict=True)
        for index, (now, low, high, leaked, target) in enumerate(rows):
            found = [bounds.stuck_jobs(now), self._idle_servers(now)]
            found += [
                Bound(why, floor[index] / size)
                for why, floor in given.items()
                if index < len(floor)
            ]
            if stepped:
                found += self._after_step(index, now, size)
            most = max(high - leaked, 0.0) / size
            allowed = bounds.resolve(Range(min(low / size, most), most), found)

            floor = (allowed.low - 1) * size + 1 - MAX_IGNORED_PART if allowed.low_reason else low
            floors.append(min(math.ceil(max(floor, low) + leaked), high))
            self._floor_reasons.append(allowed.low_reason)
            ceiling = allowed.high * size + leaked if allowed.high_reason else math.inf
            before = self._ceiling[index] if index < len(self._ceiling) else math.inf
            ceilings.append(max(ceiling if stepped or window.tolled else before, floors[-1]))
            if target > ceilings[-1] and allowed.high_reason:
                self.is_capped, self._notes[index] = True, allowed.high_reason
            if before < min(target, ceilings[-1]) and self.advice[index] < ceilings[-1]:
                self._notes[index] = "the bound that held it down has eased"
            if target > (lasting := allowed.lasting_high * size + leaked):
                self.put(index, lasting, allowed.high_reason)
        self._floor, self._ceiling = np.array([floors, ceilings], np.float64)

    def _idle_servers(self, now: Situation) -> Bound | None:
        return bounds.idle_servers(now)

    def _after_step(self, index: int, now: Situation, size: float) -> list[Bound | None]:
        deadline = self._settings.deadline
        unreached = self._too_long[index] and self._recent.is_silent(index)
        return [
            bounds.missed_deadline(now, deadline) if deadline else None,
            bounds.unreached_limit(now) if unreached else None,
        ]

    def _capped(self) -> Floats:
        return np.minimum(self.targets, self._ceiling)

    def _least(self) -> Floats:
        return self._floor if len(self._floor) == len(self.low) else self.low

    def doubts(self) -> Iterator[Doubt]:
        return iter(())

    def _why(self, index: int, old: float, note: str | None) -> str:
        floor = self._floor_reasons[index] if self.advice[index] == self._floor[index] else None
        if floor and self.advice[index] > old:
            why = f"{floor} (held at max)" if self.advice[index] == self.high[index] else floor
        else:
            why = "; ".join(dict.fromkeys(filter(None, [super()._why(index, old, note), floor])))
        obeyed = self._in_force[index] == old
        return why if obeyed else f"at the {self._in_force[index]:.0f} still in force, {why}"


class PricedLimits(BoundedLimits):
    """The least cost in all, with what is known of how senders react to a rejection."""

    STORED = {**BoundedLimits.STORED, "overloaded": "_overloaded"}
    _step: AutoStep

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._overloaded: set[int] = set()  # the classes that have that bound

    def _prices_in_seconds(self, window: Window, prices: Prices) -> Floats:
        seconds = super()._prices_in_seconds(window, prices)
        if window.hidden_retries:
            seconds = seconds * REJECTIONS_PER_HIDDEN_RETRY
        if window.reaction:  # No wait is too long, if a shorter one only brings more rejections.
            seconds = np.where(window.reaction * seconds > 1, math.inf, seconds)
        return seconds

    def _step_by(self, signal: Signal, window: Window, prices: Prices) -> None:
        if window.hidden_retries:
            signal = replace(signal, saving=REJECTIONS_PER_HIDDEN_RETRY * signal.saving)
        if not window.reaction:
            self._propose(signal)
            return
        # A user who waits a second longer makes `reaction` fewer offers, which we would reject.
        waiting = np.maximum(window.derivatives[WORKLOAD].sum(axis=0), 0)
        spared = window.reaction * prices.drop * waiting
        self._propose_within_reach(replace(signal, saving=signal.saving + spared))

    def _after_step(self, index: int, now: Situation, size: float) -> list[Bound | None]:
        now = now._replace(step_evidence=self._step.evidence(index))
        overload = bounds.overload(now, index in self._overloaded)
        (self._overloaded.add if overload else self._overloaded.discard)(index)
        return [
            *super()._after_step(index, now, size),
            bounds.costly_wait(now),
            bounds.hidden_servers(now),
            overload,
            bounds.cheap_burst(now),
        ]


class GoalLimits(BoundedLimits):
    STORED = {**BoundedLimits.STORED, "goal": "_goal", "tried": "_tried"}

    def __init__(self, settings: Settings, goal: Goal) -> None:
        super().__init__(settings)
        self._goal, self._goal_bounds = goal, (np.zeros(0), np.zeros(0))
        self._tried = 0  # jobs for which the goal has been broken at a bound; fading

    def _step_by(self, signal: Signal, window: Window, prices: Prices) -> None:
        jobs = int(window.tally["events"].sum()) // 2
        tried = self._tried + (jobs if self._out_of_reach() else -jobs)
        self._tried = min(max(tried, 0), 2 * MIN_BROKEN_GOAL_JOBS)
        signal, self._too_long = self._goal.steer(signal, window, self._too_long)
        self._propose_within_reach(signal)
        self._goal_bounds = self._goal.bounds(self.targets, window)

    def _idle_servers(self, now: Situation) -> Bound | None:
        """The floor that keeps the servers busy.

        Under a goal there is no price, and each class may fill the servers by itself.
        """
        others = None if now.others is None else now.limit * (now.model.shared_by - 1)
        alone = now._replace(classes=1, rejecting_classes=1, others=others, price=0.0)
        return bounds.idle_servers(alone)

    def _after_step(self, index: int, now: Situation, size: float) -> list[Bound | None]:
        low, high = (float(each[index]) / size for each in self._goal_bounds)
        goal = Bound(
            self._goal.explain(index),
            low and low + 1 + (MAX_IGNORED_PART - 1) / size,
            high,
            lasts=True,
        )
        return [goal, *super()._after_step(index, now, size)]

    def _out_of_reach(self) -> str:
        if not len(self.advice):
            return ""
        return self._goal.out_of_reach(self.advice <= self._least(), self.advice >= self.high)

    def doubts(self) -> Iterator[Doubt]:
        if self._tried >= MIN_BROKEN_GOAL_JOBS and (why := self._out_of_reach()):
            yield Doubt(GOAL, f"The goal cannot be met: {why}.")

    def _explain(self, index: int) -> str:
        return self._goal.explain(index) or super()._explain(index)


def limits_for(settings: Settings) -> BoundedLimits:
    if goal := goal_of(settings):
        return GoalLimits(settings, goal)
    return PricedLimits(settings) if settings.plain else BoundedLimits(settings)
