"""A limit for each class: the step, within the safeguards of bounds.py.

`BoundedLimits` is what all ways of tuning share, and all that the papers' modes use. `PricedLimits`
is the usual way. Each job that was set aside as leaked or very long gets a place on top of the
limit, so the step and the bounds see only the other jobs.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..core.cost import Prices
from ..core.events import Floats
from ..core.settings import Settings
from ..core.state import THRESHOLD, WORKLOAD, grown
from ..core.window import Window
from .safeguards import bounds
from .safeguards.bounds import Bound, Range
from .safeguards.situation import Recent, Situation, situations
from .steps.auto_step import AutoStep
from .steps.prepaid_wait import PrepaidWait
from .steps.step import Signal
from .targets import AT_MAX, Targets, Turn

# A floor is rounded up to a whole number, unless it passes one by no more than this part of a
# place.
MAX_IGNORED_PART = 0.25


class BoundedLimits(Targets):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, THRESHOLD)
        self._leaked = self._floor = self._ceiling = self._in_force = np.zeros(0)
        self._recent = Recent()
        self._too_long: NDArray[np.bool_] = np.zeros(
            0, bool
        )  # whether the last window's longest waits were too long
        self._floor_reasons: list[str] = []
        self._ceiling_reasons: set[str] = set()  # every reason that a ceiling has given so far
        prepays = settings.optimiser == "system" and settings.step == "auto"
        self._prepaid = PrepaidWait() if prepays else None

    def move(self, turn: Turn) -> None:
        if turn.steps:
            self.turn(turn.window, turn.prices)
        else:
            self.skip()
        self._protect(turn.window, turn.prices, turn.floors, turn.steps)
        self.bound()

    def turn(self, window: Window, prices: Prices) -> None:
        places = np.maximum(window.in_force - window.leaked, 0)
        signal = self._optimiser.signal(window, prices, places + 0.5)
        if self._prepaid:
            signal = self._prepaid.applied(signal, window, prices)
        # The job admitted at a busy period's peak kept one more job in flight until a server fell
        # idle. If that took longer than the price, it would have been cheaper to reject it.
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
        # Forget the wait that was charged in advance. The extra jobs that it was charged for may
        # have been reset, and then no refund is due.
        if self._prepaid:
            self._prepaid = PrepaidWait()

    def watch(self, window: Window) -> None:
        """Take every window, before the step. Each job that was set aside earns one more place."""
        self._recent.add(window)
        if self._leaked.tolist() == window.leaked.tolist():
            return
        change = window.leaked - grown(self._leaked, len(window.leaked) - len(self._leaked))
        self._leaked = window.leaked
        for index in change.nonzero()[0].tolist():
            # A class that is new to us starts from the limit in force, which already has the
            # places.
            if self._in_force[index : index + 1].any():
                self.targets[index] = max(self.targets[index] + change[index], 0.1)
                more = change[index] > 0
                self._notes[index] = (
                    "long jobs fill a part of the limit" if more else "long jobs have left"
                )

    def _protect(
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
            found = [bounds.no_servers(now), bounds.stuck_jobs(now), bounds.usual_latency(now)]
            found += [self._idle_servers(now)]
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
            self._ceiling_reasons.update(filter(None, [allowed.high_reason]))
            if target > ceilings[-1] and allowed.high_reason:
                self.is_capped, self._notes[index] = True, allowed.high_reason
            if before < min(target, ceilings[-1]) and self.advice[index] < ceilings[-1]:
                self._notes[index] = "the bound that kept it down has eased"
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

    def _why(self, index: int, old: float, note: str | None) -> str:
        floor = self._floor_reasons[index] if self.advice[index] == self._floor[index] else None
        if floor and self.advice[index] > old:
            why = f"{floor} {AT_MAX}" if self.advice[index] == self.high[index] else floor
        else:
            why = super()._why(index, old, note)
            if note in self._ceiling_reasons and self.advice[index] > old:
                why = f"it may rise, but only this far, since {why}"
            why += f"; it goes no lower, since {floor}" if floor else ""
        obeyed = self._in_force[index] == old
        return why if obeyed else f"at the {self._in_force[index]:.0f} still in force, {why}"


class PricedLimits(BoundedLimits):
    """Seeks the lowest total cost, and allows for senders who wait for their answers."""

    _step: AutoStep

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._overloaded: set[int] = set()  # the classes that `bounds.overload` now caps

    def _prices_in_seconds(self, window: Window, prices: Prices) -> Floats:
        seconds = super()._prices_in_seconds(window, prices)
        # A shorter wait lets waiting users ask again sooner, and we would reject those jobs. If
        # they cost more than the wait saves, no wait is too long.
        if window.reaction:
            seconds = np.where(window.reaction * seconds > 1, math.inf, seconds)
        return seconds

    def _step_by(self, signal: Signal, window: Window, prices: Prices) -> None:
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
            overload,
        ]
