"""The dial of ordinary thresholds: the step, with all that keeps it from doing harm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from queuetune.estimator.core.cost import Prices
from queuetune.estimator.core.doubt import GOAL, Doubt
from queuetune.estimator.core.events import Event, Floats
from queuetune.estimator.core.settings import START_THRESHOLD, Settings
from queuetune.estimator.core.state import THRESHOLD, WORKLOAD, grown
from queuetune.estimator.core.window import Window

from .dials import REACH, Dial
from .goals import goal_of
from .headroom import Headroom
from .prepaid_wait import PROLONGED, PrepaidWait
from .runaway import Runaway

FEW = 10  # jobs, that show no rates yet
FAIR_TRY = 500  # jobs; an earlier excess may still be paid back
RETRIED = 2.5  # refusals that one saved refusal stands for, where retries are hidden
# Parts of the jobs that the servers finish within the deadline: a first guess, and the most.
IN_TIME, NEARLY_LATE = 0.75, 0.9


class Thresholds(Dial):
    """The step sees only the places that leaked jobs have left. The targets include theirs."""

    STORED = {
        **Dial.STORED,
        "headroom": "_headroom",
        "runaway": "_runaway",
        "prepaid": "_prepaid",
        "goal": "_goal",
        "leaked": "_leaked",
        "scouts": "_scouts",
        "tried": "_tried",
        "floor": "_floor",
    }

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, THRESHOLD)
        self._headroom, self._runaway, self._goal = Headroom(), Runaway(), goal_of(settings)
        self._in_force = self._leaked = self._floor = np.zeros(0)
        self._scouts = np.zeros(0)  # places given since a job last left
        self._tried = 0  # jobs for which the goal has been broken at a bound; fading
        self._floor_why: dict[int, str] = {}
        plain = settings.optimiser == "system" and settings.step == "auto"
        self._prepaid = PrepaidWait() if plain else None

    def turn(self, window: Window, prices: Prices) -> None:
        places = np.maximum(window.in_force - window.leaked, 0)
        signal = self._optimiser.signal(window, prices, places + 0.5)
        if self._prepaid:
            signal = self._prepaid.applied(signal, window, prices)
        drain = window.tally["longest_drain"] + PROLONGED * window.backlog
        too_long = drain * prices.hold > prices.drop
        if window.hidden_retries and self._settings.plain:
            signal = replace(signal, saving=RETRIED * signal.saving)
            too_long &= drain * prices.hold > RETRIED * prices.drop
        if window.reaction and self._settings.plain:
            # A user who waits a second longer makes `reaction` fewer offers, which we would refuse.
            waiting = np.maximum(window.derivatives[WORKLOAD].sum(axis=0), 0)
            signal = replace(signal, saving=signal.saving + window.reaction * prices.drop * waiting)
            too_long &= window.reaction * prices.drop < prices.hold
        why = "nothing is dropped, yet the longest waits cost more than a drop"
        if self._goal:
            signal, too_long = self._goal.steer(signal, window, too_long)
            why = "nothing is dropped, and there is waiting to be saved"
        before = self.targets = np.maximum(self.targets - window.leaked, 0.1)
        self._propose(signal)
        for index, target in self._headroom.lowered(self.targets, window, too_long):
            self.put(index, target, why)
        for index, target in self._runaway.lowered(self.targets, window, prices):
            self.put(index, target, "throughput has fallen while jobs piled up")
        self._keep_deadline(window)
        if self._goal or window.reaction:  # Neither is a reason to raise what is never reached.
            self.targets = np.minimum(self.targets, np.maximum(before, 2 * self._headroom.peak + 1))
        if self._goal:
            guarded = self._goal.guarded(self.targets, window)
            for index in (guarded > self.targets).nonzero()[0].tolist():
                self._notes.pop(index, None)
            self.targets = guarded
        self.targets += window.leaked

    def _keep_deadline(self, window: Window) -> None:
        """Where every job is late one more harms no other, so the gradient cannot lead back."""
        if window.backlog <= (deadline := self._settings.deadline or np.inf) / 2:
            return
        usual = deadline * window.servers / window.service_time * window.mean_size
        by_class = np.maximum(window.content * deadline / window.backlog, usual)
        in_time = np.where(self._headroom.silent, IN_TIME * usual, NEARLY_LATE * by_class)
        for index in (self.targets > in_time).nonzero()[0].tolist():
            self.put(index, in_time[index], "a longer line would miss the deadline")

    def skip(self) -> None:
        if self._prepaid:  # The extra jobs may have been reset, and then no refund is due.
            self._prepaid = PrepaidWait()

    def allow_for_leaks(self, window: Window) -> None:
        """Give a class one more place for each job that has leaked, until that leaves."""
        idle = len(self._scouts) == len(window.leaked) == len(self._leaked)
        if idle and not any(window.leaked.tolist() + self._leaked.tolist() + self._scouts.tolist()):
            return
        change = window.leaked - grown(self._leaked, len(window.leaked) - len(self._leaked))
        self._leaked = window.leaked
        for index in change.nonzero()[0].tolist():
            why = "jobs that never left hold places" if change[index] > 0 else "a lost job has left"
            if self._in_force[index : index + 1].any():
                self.put(index, self.targets[index] + change[index], why)
        self._scouts = grown(self._scouts, len(change) - len(self._scouts))
        moving = window.count(Event.DEPARTURE) > 0
        for index in (moving & (self._scouts > 1)).nonzero()[0].tolist():
            self.put(index, self.targets[index] - self._scouts[index], "jobs leave again")
        self._scouts[moving] = 0

    def protect(self, window: Window, prices: Prices, safe: Floats) -> None:
        """Set the floors for this window. `safe` is the guard's."""
        if self._goal:
            jobs = int(window.tally["events"].sum()) // 2
            tried = self._tried + (jobs if self._out_of_reach() else -jobs)
            self._tried = min(max(tried, 0), 2 * FAIR_TRY)
        servers = window.servers if self._goal else window.fewest_servers
        self._in_force, self._floor, self._floor_why = window.in_force, self.low, {}
        if any(window.leaked.tolist()):
            self._raise_floor(window.leaked + self.low, "jobs that never left hold places")
        if servers > 1:
            busy = np.ceil((servers - 1) * window.mean_size + 1)
            places = np.maximum(self.targets - window.leaked, 0.1)
            # Under a goal each class may fill the servers. Under prices they do so together.
            share = 1.0 if self._goal else places / places.sum() * (places.sum() < busy + 1)
            self._raise_floor(
                np.ceil(busy * share - 1e-9) + window.leaked, "fewer would leave servers idle"
            )
        unbounded = window.unbounded and window.offered >= FEW and not window.stalled
        if unbounded and self._settings.plain and not self._goal:
            self._raise_floor(_needed(window, prices), "jobs are refused, and none has had to wait")
        if any(safe.tolist()):
            self._raise_floor(safe, "a probe has shown that less costs more")
        if any(window.tally["shut"].tolist()):
            held = np.maximum(window.content + window.leaked, window.in_force)
            scout = np.floor(held + 1) * window.tally["shut"]
            self._scouts += np.maximum(np.minimum(scout, self.high) - self.targets, 0)
            self._raise_floor(
                scout, "no job leaves, so one more may show whether the queue is stuck"
            )

    def _raise_floor(self, floor: Floats, why: str) -> None:
        floor = np.minimum(floor, self.high)
        for index in (floor > self._floor).nonzero()[0].tolist():
            self._floor_why[index] = why
        self._floor = np.maximum(self._floor, floor)

    def _least(self) -> Floats:
        return self._floor if len(self._floor) == len(self.low) else self.low

    def _out_of_reach(self) -> str:
        if not (self._goal and len(self.advice)):
            return ""
        return self._goal.out_of_reach(self.advice <= self._least(), self.advice >= self.high)

    def doubts(self) -> Iterator[Doubt]:
        if self._tried >= FAIR_TRY and (why := self._out_of_reach()):
            yield Doubt(GOAL, f"The goal cannot be met: {why}.")

    def _explain(self, index: int) -> str:
        return (self._goal and self._goal.explain(index)) or super()._explain(index)

    def _why(self, index: int, old: float, note: str | None) -> str:
        floor = self._floor_why.get(index) if self.advice[index] == self._floor[index] else None
        if floor and self.advice[index] > old:
            why = floor
        else:
            why = "; ".join(filter(None, [super()._why(index, old, note), floor]))
        obeyed = self._in_force[index] == old
        return why if obeyed else f"at the {self._in_force[index]:.0f} still in force, {why}"


def _needed(window: Window, prices: Prices) -> Floats:
    """What the refused classes would hold, were there a server for each job."""
    worth_it = (window.count(Event.DROP) > 0) & (prices.drop > prices.hold * window.service_time)
    rate = window.arrival_rate / window.replicas
    jobs = rate * window.service_time if window.service_time else START_THRESHOLD
    return (
        np.ceil(np.minimum(jobs * window.mean_size + window.leaked, REACH * window.in_force))
        * worth_it
    )
