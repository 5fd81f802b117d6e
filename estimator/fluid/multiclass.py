"""The papers' stochastic flow model: N classes of fluid in one FCFS queue, simulated exactly.

Theory of operation
-------------------
All rates are constant between events. Fluid leaves in the mix in which it came, so each change of
the inflow starts a timer that runs down at the capacity from the content of that moment. When it
reaches zero, the service changes to that mix: an induced event. A full class takes in only what it
is served, so the induced event changes the inflow again, and a chain of them follows.

IPA runs event by event. An event's time has a derivative t' (zero if exogenous), and where a rate
jumps from f to g, the derivative of what it drives jumps by (f - g) t'.
"""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.events import Floats

_SIMULTANEOUS = 1e-11  # relative to the time simulated so far


@dataclass(frozen=True)
class FluidPath:
    """Rates that hold for one spell after another."""

    spells: Floats  # seconds
    inflow: Floats  # [spell, class]
    capacity: Floats  # [spell]

    @classmethod
    def of(cls, spells: ArrayLike, inflow: ArrayLike, capacity: ArrayLike) -> "FluidPath":
        """Checks the rates. One class needs no second axis, and capacity may be one number."""
        lengths, rates = np.asarray(spells, np.float64), np.asarray(inflow, np.float64)
        if lengths.ndim != 1 or rates.ndim not in (1, 2) or len(rates) != len(lengths):
            raise ValueError("inflow needs one row for each spell")
        service = np.broadcast_to(np.asarray(capacity, np.float64), lengths.shape)
        for values in (lengths, rates, service):
            if not (np.isfinite(values) & (values >= 0)).all():
                raise ValueError("spells and rates must be finite, and not negative")
        if lengths.sum() <= 0:
            raise ValueError("the path has no length")
        return cls(lengths, rates.reshape(len(lengths), -1), service)


@dataclass(frozen=True)
class FluidResult:
    """Means over the path. In a gradient, [i, j] is class i by threshold j."""

    workload: Floats
    loss: Floats
    workload_gradient: Floats
    loss_gradient: Floats
    events: dict[str, int]
    longest_chain: int  # of induced events, each caused by the one before


@dataclass
class _Timer:
    due: float  # the volume served since the start at which it runs out
    derivative: Floats
    inflow: Floats
    chain: int


def simulate_fluid(path: FluidPath, thresholds: ArrayLike) -> FluidResult:
    """Run the model from empty, with one real-valued threshold above zero for each class."""
    limits = np.atleast_1d(np.asarray(thresholds, np.float64))
    if limits.shape != path.inflow.shape[1:] or not (limits > 0).all():
        raise ValueError(f"give {path.inflow.shape[1]} thresholds above zero")
    model = _Model(limits)
    for seconds, offered, capacity in zip(path.spells, path.inflow, path.capacity, strict=True):
        model.run(float(seconds), offered, float(capacity))
    sums = model.workload, model.loss, model.workload_gradient, model.loss_gradient
    workload, loss, by_workload, by_loss = (each / path.spells.sum() for each in sums)
    return FluidResult(
        workload, loss, by_workload, by_loss, dict(model.events), model.longest_chain
    )


class _Model:
    def __init__(self, thresholds: Floats) -> None:
        count = len(thresholds)
        self.thresholds = thresholds
        self.workload, self.loss, self.content = np.zeros((3, count))
        self.workload_gradient, self.loss_gradient, self.derivative = np.zeros((3, count, count))
        self.offered, self.inflow, self.outflow, self.mix = np.zeros((4, count))
        self.full = np.zeros(count, bool)
        self.empty = True
        self.capacity = self.served = self.clock = 0.0
        self.timers: deque[_Timer] = deque()
        self.events: Counter[str] = Counter()
        self.longest_chain = 0

    def run(self, seconds: float, offered: Floats, capacity: float) -> None:
        self.offered, self.capacity = offered, capacity
        self._switch("exogenous", np.zeros(len(offered)))
        while True:
            drift = self.inflow - self.outflow
            with np.errstate(divide="ignore", invalid="ignore"):
                fills = np.where(drift > 0, (self.thresholds - self.content) / drift, np.inf)
            empties = self.content.sum() / -drift.sum() if drift.sum() < 0 else np.inf
            induces = np.inf
            if self.timers and capacity > 0:
                induces = (self.timers[0].due - self.served) / capacity
            wait = max(min(fills.min(), empties, induces), 0.0)
            self._flow(min(wait, seconds))
            if wait >= seconds:
                return
            seconds -= wait
            # If nothing has come in since a timer started, it runs out just as the queue does.
            if empties <= wait + _SIMULTANEOUS * self.clock:
                self._become_empty()
            elif induces <= fills.min():
                self._induce()
            else:
                self._become_full(int(fills.argmin()))

    def _flow(self, seconds: float) -> None:
        drift = self.inflow - self.outflow
        self.workload += (self.content + drift * seconds / 2) * seconds
        self.workload_gradient += self.derivative * seconds
        self.loss += (self.offered - self.inflow) * seconds
        self.content += drift * seconds
        self.served += self.capacity * seconds
        self.clock += seconds

    def _become_empty(self) -> None:
        moved = -self.derivative.sum(axis=0) / (self.inflow - self.outflow).sum()
        self.empty, self.content[:], self.full[:] = True, 0.0, False
        self.timers.clear()
        self._switch("empty", moved)
        self.derivative[:] = 0.0

    def _become_full(self, i: int) -> None:
        own = np.arange(len(self.content)) == i
        moved = (own - self.derivative[i]) / (self.inflow[i] - self.outflow[i])
        self.content[i], self.full[i] = self.thresholds[i], True
        self._switch("full_start", moved)

    def _induce(self) -> None:
        timer = self.timers.popleft()
        if timer.inflow.any():  # A stretch without inflow has no volume, and so no mix.
            self.mix = timer.inflow / timer.inflow.sum()
        self.longest_chain = max(self.longest_chain, timer.chain)
        self._switch("induced", timer.derivative / self.capacity, timer.chain)

    def _switch(self, event: str, moved: Floats, chain: int = 0) -> None:
        """Set the rates that hold after an event, whose time has the derivatives `moved`."""
        self.events[event] += 1
        old_inflow, old_drift = self.inflow, self.inflow - self.outflow
        starts = self.empty and self.offered.sum() > self.capacity
        if starts:
            self.empty, self.mix = False, self.offered / self.offered.sum()
        self.outflow = self.offered if self.empty else self.capacity * self.mix
        still_full = self.full & (self.offered >= self.outflow)
        self.events["full_end"] += int((self.full & ~still_full).sum())
        self.full, self.inflow = still_full, np.where(still_full, self.outflow, self.offered)

        if not (self.empty or starts or np.array_equal(self.inflow, old_inflow)):
            derivative = self.derivative.sum(axis=0) + (old_drift.sum() + self.capacity) * moved
            due = self.served + self.content.sum()
            self.timers.append(_Timer(due, derivative, self.inflow, chain + 1))
        self.derivative += np.outer(old_drift - (self.inflow - self.outflow), moved)
        self.loss_gradient += np.outer(self.inflow - old_inflow, moved)
