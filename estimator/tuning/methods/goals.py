"""Holding a loss or a latency, for an operator who knows that better than the price of a drop.

The limit then has to bring a measure to the goal, instead of minimising a cost. A window's excess
over the goal, divided by the IPA derivative of that measure, says how far the limit should move. So
the excess and the derivative are recast as a saving and a harm, which the usual step rule can
follow. Excess that has built up is a debt, which is paid back by aiming lower for a while.

That step is too slow to follow a burst, and a rejection cannot be taken back. So when few of the
allowed rejections are left, a floor keeps the limit high enough for the next burst.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.events import IS_OFFER, Event, Floats
from ...core.settings import Settings, of_classes
from ...core.state import LOSS, WORKLOAD, grown
from ...core.window import Window
from ..steps.step import Signal

# We aim at these shares of a loss, a mean latency and a p99 goal, and keep the rest as a reserve.
LOSS_AIM, WAIT_AIM, TAIL_AIM = 0.9, 0.95, 0.7
MEMORY_WINDOWS = 200  # windows over which the past counts
PAYBACK_DIVISOR = 4.0  # A debt is to be paid back within MEMORY_WINDOWS over this.
# The further the mean latency is from its aim, the larger the steps. This is the rate of that
# growth.
STEP_GROWTH_BY_GAP = 15.0
MAX_OVERDUE_SHARE = 0.01  # of the jobs, that may be overdue
# Under a p99 goal, a limit is at most this share of the jobs that the servers can finish in time.
IN_TIME_SHARE = 0.85
TAIL_STEEPNESS = 4.0  # The share of overdue jobs is taken to grow as the limit to this power.
BURST_MARGIN = 2.0  # the next burst may be so many times the largest recent one
BURST_FADING = 0.02  # the share of the largest recent burst that is forgotten in each window

Mask = NDArray[np.bool_]


class Goal(Protocol):
    def steer(self, signal: Signal, window: Window, too_long: Mask) -> tuple[Signal, Mask]:
        """Replace the cost's signal, and `too_long`, which says where an unreached limit is cut."""

    def bounds(self, targets: Floats, window: Window) -> tuple[Floats, Floats]:
        """Each class's low and high, beyond which the next window could break the goal."""

    def explain(self, index: int) -> str:
        """Empty for a class that the goal does not cover."""

    def out_of_reach(self, at_floor: Mask, at_max: Mask) -> str:
        """Why the goal is broken though the thresholds can move no further; else empty."""


def goal_of(settings: Settings) -> Goal | None:
    if settings.max_wait:
        return WaitGoal(settings.max_wait)
    if settings.max_p99:
        return TailGoal(settings.max_p99)
    return LossGoal(settings) if settings.max_loss else None


class Account:
    """What was used of an allowance lately."""

    def __init__(self, aim: float) -> None:
        self.used = self.allowed = np.zeros(0)
        self._aim = aim

    def excess(self, used: Floats, allowed: Floats) -> Floats:
        if more := len(used) - len(self.used):
            self.used, self.allowed = grown(self.used, more), grown(self.allowed, more)
        # A surplus fades along with the past, but a debt has to be paid.
        faded = self.allowed / MEMORY_WINDOWS
        self.used = self.used - np.minimum(faded, self.used / MEMORY_WINDOWS) + used
        self.allowed = self.allowed - faded + allowed
        payback = np.clip(1 - PAYBACK_DIVISOR * (self.part - 1), 0.2, 1.5)
        excess: Floats = used - self._aim * allowed * payback
        return excess

    @property
    def share(self) -> Floats:
        """The share of the allowance that has been used."""
        return self.used / np.maximum(self.allowed, 1e-300)

    @property
    def part(self) -> Floats:
        """The same use, as a part of what we aim to use."""
        return self.share / self._aim


class LossGoal:
    """Each class gets the lowest threshold that keeps its own loss within its limit."""

    def __init__(self, settings: Settings) -> None:
        self._table, self._account = settings.max_loss, Account(LOSS_AIM)
        self._limits = self._burst = np.zeros(0)
        self._raised: Mask = np.zeros(0, bool)

    def steer(self, signal: Signal, window: Window, too_long: Mask) -> tuple[Signal, Mask]:
        if len(self._limits) < len(window.classes):
            self._limits = of_classes(self._table, window.classes, 0.0)
        dropped, covered = window.tally["sizes"][:, Event.DROP], self._limits > 0
        offered = dropped + window.tally["sizes"][:, Event.ARRIVAL]
        excess = self._account.excess(dropped * covered, self._limits * offered)
        saved = np.abs(window.derivatives[LOSS].diagonal())
        steered = replace(
            signal,
            saving=np.where(covered, saved, signal.saving),
            harm=np.where(covered, saved - excess / signal.measured_at, signal.harm),
            drop_cost=np.where(covered, 1.0, signal.drop_cost),
        )
        spare = (self._account.part < 1) & (self._account.allowed > 5 * window.mean_size)
        return steered, np.where(covered, spare & (offered > 0), too_long)

    def bounds(self, targets: Floats, window: Window) -> tuple[Floats, Floats]:
        sizes, account = window.tally["sizes"] / window.replicas, self._account
        rise = window.tally["peak"] - window.first_content
        earlier = grown(self._burst, len(rise) - len(self._burst)) * (1 - BURST_FADING)
        self._burst = np.maximum(earlier, rise + sizes[:, Event.DROP])
        left = np.maximum(account.allowed - account.used, 0) / window.replicas
        unaffordable = BURST_MARGIN * self._burst - left
        needed = window.content + unaffordable
        low = needed * (self._limits > 0) * (unaffordable > 0)
        self._raised = low > targets
        return low, np.full(len(targets), np.inf)

    def explain(self, index: int) -> str:
        if not (limit := self._limits[index]):
            return ""
        loss = self._account.share[index] * limit
        why = f"{100 * loss:.3g}% were rejected lately, against a goal of {100 * limit:g}%"
        return f"{why}, and a burst would break that" if self._raised[index] else why

    def out_of_reach(self, at_floor: Mask, at_max: Mask) -> str:
        known = len(self._limits)
        broken = ((self._account.share[:known] > 1) & at_max[:known]).nonzero()[0]
        return f"at max, {self.explain(broken[0])}" if len(broken) else ""


class WaitGoal:
    """The thresholds rise and fall together, to the highest that keep the mean wait.

    The cost gradient still decides how the places are divided among the classes. For that, all drop
    costs are scaled by one factor, at which the gradient asks for the same total as now.
    """

    def __init__(self, limit: float) -> None:
        self._limit, self._account = limit, Account(WAIT_AIM)
        self._holding = self._saved = 0.0

    def steer(self, signal: Signal, window: Window, too_long: Mask) -> tuple[Signal, Mask]:
        allowed = self._limit * window.count(Event.ARRIVAL).sum(keepdims=True)
        excess = self._account.excess(window.job_seconds.sum(keepdims=True), allowed)
        distance = np.clip((self._account.part - 1) * np.sign(excess), 0, 1)
        excess *= np.where(
            excess > 0,
            (1 + STEP_GROWTH_BY_GAP * distance) ** 2,
            1 + 2 * STEP_GROWTH_BY_GAP * distance,
        )
        excess *= window.mean_size

        holding = window.derivatives[WORKLOAD].sum(axis=0)
        priority = signal.drop_cost / max(signal.drop_cost.mean(), 1e-300)
        saved = -priority @ window.derivatives[LOSS]
        self._holding += float(holding @ signal.measured_at) - self._holding / MEMORY_WINDOWS
        self._saved += float(saved @ signal.measured_at) - self._saved / MEMORY_WINDOWS
        price = max(self._holding / self._saved if self._saved > 0 else 0.0, 2 * self._limit)
        saving = price * saved if len(saved) > 1 else holding
        harm = holding + excess / signal.measured_at.sum()
        steered = replace(signal, saving=saving, harm=harm, drop_cost=price * priority)
        return steered, np.full(len(saving), self._account.part[0] > 1)

    def bounds(self, targets: Floats, window: Window) -> tuple[Floats, Floats]:
        """Waiting builds up slowly enough for the step."""
        return np.zeros(len(targets)), np.full(len(targets), np.inf)

    def explain(self, index: int) -> str:
        wait = self._account.share[0] * self._limit
        return (
            f"the mean latency has been {wait:.3g} s lately, against a limit of {self._limit:g} s"
        )

    def out_of_reach(self, at_floor: Mask, at_max: Mask) -> str:
        broken = at_floor.all() and (self._account.share > 1).any()
        return f"even at the lowest limits {self.explain(0)}" if broken else ""


class TailGoal:
    """The thresholds rise and fall together, to the highest at which 1% of the jobs are overdue.

    Few jobs have a latency near the goal, so IPA's slope would be too noisy. The step uses a fixed
    slope instead, from TAIL_STEEPNESS.
    """

    def __init__(self, limit: float) -> None:
        self._limit, self._account = limit, Account(TAIL_AIM)

    def steer(self, signal: Signal, window: Window, too_long: Mask) -> tuple[Signal, Mask]:
        left = window.tally["sizes"] @ ~IS_OFFER / window.mean_size
        allowed = MAX_OVERDUE_SHARE * left.sum(keepdims=True)
        overdue = window.tally["overdue"].sum(keepdims=True) / window.mean_size
        excess, ones = self._account.excess(overdue, allowed), np.ones(len(left))
        if (window.first_content > window.in_force).any():
            # The overdue jobs came in before the last cut, so they are no reason for another.
            excess = np.minimum(excess, 0)
        refused = window.count(Event.DROP) > 0  # Only then is there a reason to rise.
        harm = allowed + np.where(refused, excess, np.maximum(excess, 0)) / TAIL_STEEPNESS
        # A threshold falls the more slowly, the more its drops cost.
        harm = allowed + (harm - allowed) * np.where(
            harm > allowed, signal.drop_cost.min() / signal.drop_cost.clip(1e-300), 1
        )
        steered = replace(signal, saving=allowed * ones, harm=harm, drop_cost=ones)
        return steered, np.full(
            len(left), self._account.part[0] > 1 or window.backlog > self._limit
        )

    def bounds(self, targets: Floats, window: Window) -> tuple[Floats, Floats]:
        """A job that finds about as many as the servers can finish in time will be overdue."""
        jobs = np.inf
        if window.service_time and window.backlog:
            jobs = IN_TIME_SHARE * self._limit * window.servers / window.service_time
        return np.zeros(len(targets)), np.full(len(targets), jobs * window.mean_size)

    def explain(self, index: int) -> str:
        share = 100 * MAX_OVERDUE_SHARE * self._account.share[0]
        return f"{share:.3g}% of the jobs took over {self._limit:g} s lately, against a limit of 1%"

    def out_of_reach(self, at_floor: Mask, at_max: Mask) -> str:
        broken = at_floor.all() and (self._account.share > 1).any()
        return f"even at the lowest limits {self.explain(0)}" if broken else ""
