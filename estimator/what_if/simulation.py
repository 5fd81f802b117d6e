"""Runs the jobs that the real queue was offered once more, in a simulated queue.

- Under the starting thresholds, which gives the saving so far.
- Or, in shadow mode, under a tuner of its own that it obeys. Advice that nobody follows would have
  no way to correct itself, and this way it has one.
- And, where the classes optimise for themselves, under a tuner that serves them all, which gives
  the price of anarchy.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..core.cost import PriceList, Prices
from ..core.doubt import Doubt
from ..core.events import Jobs
from ..core.settings import HIGHEST_THRESHOLD, Settings
from ..core.state import HISTORY_JOBS, Records
from ..core.window import Window
from ..ipa.estimator import Estimator
from ..tuning.tuner import Tuner
from .alarm import Alarm
from .forecast import Comparison
from .rebuild import Rebuilder
from .returns import RejectedJobs, ReturnRisk
from .simulated_line import SimulatedLine
from .verdict import Verdict

# In shadow mode we warn once the queue has been fuller than we advise for this many offered jobs,
# or for half of all jobs so far if that is less.
LONG_OVERLOAD_JOBS = 50_000


class Simulation:
    """Simulates one replica under other limits.

    It takes the offered jobs from the history of the `real` queue's estimator.
    """

    def __init__(self, settings: Settings, real: Estimator) -> None:
        self._settings, self._real = settings, real
        self._rebuilder, self._alarm = Rebuilder(), Alarm(settings)
        self._default_drop_cost = 0.0
        self._unseen_until = (
            0  # Jobs before this number met a stall that is not simulated, so they do not count.
        )
        self._low_at = 0  # offered jobs, when the queue last held no more than we advise
        self._start_saving()
        self._start_comparing()

    def _start_saving(self) -> None:
        self._line = SimulatedLine(self._settings, tuned=self._settings.shadow)
        self._tuned: set[str] = set()  # the classes that have had a command
        self._saving = self._real_cost = 0.0
        self._unsure_saving = 0.0  # counted while the servers were a guess
        self._risk = ReturnRisk()
        self.comparison = Comparison()  # in shadow mode
        self._was_guessed = False  # whether the simulated queue has run on such a guess

    def _start_comparing(self) -> None:
        self._price_list = PriceList(self._settings, ())
        self._started = 0  # classes whose limits the tuned simulated queues know
        self._selfish_cost = self._cooperative_cost = 0.0
        self._cooperative: SimulatedLine | None = None
        if self._settings.optimiser != "system" and not self._settings.fixed:
            for_all = self._settings.model_copy(update={"optimiser": "system"})
            self._cooperative = SimulatedLine(for_all, tuned=True)

    def reconfigure(
        self, settings: Settings, advice: Mapping[str, int], untuned: Mapping[str, int]
    ) -> None:
        """Go on under new settings.

        Shadow mode only predicts a saving, which must not be added to a real one. So the count
        starts again if either the old or the new settings are in shadow mode. In shadow mode, the
        simulated queue goes on from `advice`. After it, savings count from the `untuned`
        thresholds.
        """
        if len(self._real.history):  # These jobs met the earlier settings.
            self.catch_up(everything=True)
        before, self._settings = self._settings, settings
        self._start_comparing()
        if settings.shadow or before.shadow:
            self._start_saving()
            self._start_lines({**untuned, **advice} if settings.shadow else dict(untuned))
        if self._line.tuner:
            self._line.tuner.tuner.start_from(advice)
        self._alarm.settings = settings
        self._line.queue.configure(settings)

    def resume(
        self, verdict: Verdict, advice: Mapping[str, int], untuned: Mapping[str, int]
    ) -> None:
        """Go on from what an earlier release counted. `untuned` names the commanded classes."""
        if not self._settings.shadow:
            self._tuned = set(untuned)
            self._line.start_from(untuned)
        self._start_lines(self._real.in_force | dict(advice))
        if self._line.tuner:
            self._line.tuner.tuner.start_from(advice)
        self.catch_up()  # It has no jobs, but tells the simulated queues of the classes.
        self._saving, self._risk = verdict.saved, ReturnRisk(verdict.at_risk)
        self._real_cost = verdict.untuned - (0.0 if self._settings.shadow else verdict.saved)
        self._selfish_cost, self._cooperative_cost = verdict.selfish, verdict.cooperative

    def withdraw_saving(self) -> None:
        """Drop the saving so far, since its model has proved wrong. A loss is kept."""
        self._saving, self._risk = min(self._saving, 0.0), ReturnRisk()

    @property
    def advice(self) -> dict[str, int]:
        """The limits that the simulated queue has been tuned to, in shadow mode."""
        return self._line.tuner.thresholds if self._line.tuner and self._started else {}

    @property
    def advisor(self) -> Tuner | None:
        """The simulated queue's tuner, in shadow mode."""
        return self._line.tuner.tuner if self._line.tuner else None

    @property
    def verdict(self) -> Verdict:
        """What the simulation shows.

        With the wrong servers a simulation can show any saving, so then only a loss counts.
        """
        saved = self._saving + min(self._unsure_saving, 0.0)
        untuned = self._real_cost + (0.0 if self._settings.shadow else saved)
        return Verdict(
            saved, untuned, self._selfish_cost, self._cooperative_cost, self._risk.at_risk
        )

    def take_over(self, other: "Simulation") -> None:
        """Add what was counted for a replica that has gone."""
        self.comparison += other.comparison
        self._saving += other._saving
        self._unsure_saving += other._unsure_saving
        self._risk.take_over(other._risk)
        self._real_cost += other._real_cost
        self._selfish_cost += other._selfish_cost
        self._cooperative_cost += other._cooperative_cost

    def start_like(self, other: "Simulation") -> None:
        """A new replica is compared with the thresholds that the queue had before any command."""
        self._tuned, self._default_drop_cost = set(other._tuned), other._default_drop_cost
        self._low_at, self._started = other._low_at, other._started
        for ours, theirs in ((self._line, other._line), (self._cooperative, other._cooperative)):
            if ours and theirs:
                ours.start_from(theirs.queue.thresholds)

    @property
    def alarm(self) -> list[str]:
        """The classes whose gradient the simulation contradicts, where both model the same."""
        if not self._alarm.classes:
            return []
        findings = self._real.findings
        alike = self._rebuilder.few_give_up and not (findings.many_retry or findings.contention)
        return sorted(self._alarm.classes) if alike else []

    def doubts(self) -> Iterator[Doubt]:
        if classes := self.alarm:
            text = f"The simulation contradicts the gradient of {', '.join(classes)}."
            yield Doubt("order", f"{text} Is the queue first come, first served?")
        if (guess := self._guess()) and (self._tuned or self._advises_change):
            yield Doubt("unsure", guess)
        if self._settings.shadow and self._real.findings.many_retry:
            text = "Jobs are retried, so the advice is rough."
            yield Doubt(
                "unchecked", f"{text} Only a probe could check it, and shadow mode makes none."
            )
        elif self._settings.shadow and self._always_full:
            # Users who wait for their answers would ask more often under the advised limits, and
            # the events of a queue that is always fuller cannot show that.
            text = "The queue stays far fuller than we advise, so we cannot tell how senders react."
            yield Doubt("unchecked", f"{text} Only a trial could, and shadow mode makes none.")

    def _guess(self) -> str:
        """What the simulation would have to guess, if anything. It then counts no saving."""
        if not self._real.capacity.can_be_simulated:
            text = "The number of servers is a rough guess, so the limits err high."
            return f"{text} Stating them would help, and in a small pool so would job ids."
        if self._settings.deadline and not (self._real.simulated or self._real.findings.knows_tail):
            return "Without job ids we can only guess which jobs miss the deadline."
        if not self._settings.shadow and self._real.findings.many_retry:
            return "Jobs are retried, and we cannot tell how many would be under other limits."
        return ""

    @property
    def _advises_change(self) -> bool:
        return not self.advice.items() <= self._real.in_force.items()

    @property
    def _always_full(self) -> bool:
        offered, events = self._real.offered, self._real.events.values()
        long = offered - self._low_at > min(offered / 2, LONG_OVERLOAD_JOBS)
        return long and not self._real.simulated and any(each["drop"] for each in events)

    def note_command(self, classes: Iterable[str]) -> None:
        self._tuned.update(classes)

    def add(self, window: Window) -> None:
        if self._settings.shadow and window.content.sum() <= sum(self.advice.values()):
            self._low_at = window.offered
        self._default_drop_cost = window.default_drop_cost
        if min(self._started, len(self._tuned)) < len(window.classes):
            self._start_lines(dict(zip(window.classes, map(int, window.in_force), strict=True)))
        if window.stalled:
            self._unseen_until = window.offered
        self._alarm.add_window(window)
        # At first after every window; later more seldom, which is cheaper.
        due = window.offered / 20 if self._settings.shadow else _catch_up_after(window.offered)
        if len(self._real.history) >= min(due, HISTORY_JOBS / 2):
            self.catch_up()
            self._alarm.check()

    def _start_lines(self, in_force: dict[str, int]) -> None:
        # Until a class has had a command, its threshold in force is the untuned one.
        if len(self._tuned) < len(in_force) and not self._line.tuner:
            self._line.start_from({n: k for n, k in in_force.items() if n not in self._tuned})
        if self._started < len(in_force):
            # A gate in shadow mode has no limit, and the advice would never get down from so high a
            # number. So the advice begins at the class's starting limit instead.
            new = {
                name: limit if limit < HIGHEST_THRESHOLD else self._settings.start(name)
                for name, limit in list(in_force.items())[self._started :]
            }
            for line in (self._line, self._cooperative):
                if line and line.tuner:
                    line.start_from(new)
            self._started = len(in_force)

    def catch_up(self, everything: bool = False) -> None:
        """Run the jobs in the history; `everything` includes those that have not left yet."""
        in_force, shadow = self._real.in_force, self._settings.shadow
        is_exact = not self._guess()
        # A line that was simulated on a guess may be far too long or short, so we start a new one.
        if is_exact and self._was_guessed and not shadow:
            guessed, self._line = self._line, SimulatedLine(self._settings, tuned=False)
            self._line.start_from(guessed.queue.thresholds)
        self._was_guessed = not is_exact
        self._start_lines(in_force)
        findings, unseen = self._real.findings, self._real.history.start < self._unseen_until
        offers = self._real.history.take(everything)
        jobs, real = self._rebuilder.rebuild(
            offers,
            self._real.classes,
            self._real.kinds.names,
            findings.servers,
            self._settings.overdue_after,
        )
        if self._settings.feedback == "none":
            self._alarm.add_jobs(jobs)
        drained = everything and not any(self._real.content.values())

        def run(line: SimulatedLine) -> tuple[Records, float]:
            outcome = line.run(jobs, drained, self._default_drop_cost)
            return outcome, self._cost(outcome, line.queue.thresholds)

        if shadow:
            self._line.queue.take_waits()  # From now on it counts them.
        real_cost, (simulated, simulated_cost) = self._cost(real, in_force), run(self._line)
        if unseen or findings.stalled:
            return
        if shadow:
            admitted = simulated["admitted"].sum()
            self.comparison.add(offers, len(jobs), admitted, self._line.queue.take_waits())
        self._real_cost += real_cost
        saved = (
            real_cost - simulated_cost
            if shadow
            else (simulated_cost - real_cost) * bool(self._tuned)
        )
        if is_exact:
            self._saving += saved
            # In a simulated queue no rejected job ever returns.
            if len(jobs) and (shadow or self._tuned) and not self._real.simulated:
                tuned, untuned = (simulated, real) if shadow else (real, simulated)
                self._risk.add(
                    saved, self._rejections(tuned, jobs), self._rejections(untuned, jobs)
                )
        else:
            self._unsure_saving += saved
        if self._cooperative:
            self._selfish_cost += simulated_cost if shadow else real_cost
            self._cooperative_cost += run(self._cooperative)[1]

    def _rejections(self, outcome: Records, jobs: Jobs) -> RejectedJobs:
        """`outcome` is what a queue made of the jobs. A throttled one counts as of average work."""
        prices = self._prices(self._real.in_force)
        cost = float((prices.cost_of(outcome) - prices.holding_cost_of(outcome)).sum())
        dropped, throttled = float(outcome["dropped"].sum()), float(outcome["throttled"].sum())
        size, work = float(jobs.size.mean()), 0.0 if jobs.work is None else float(jobs.work.mean())
        lost_work = float(outcome["lost_work"].sum()) + throttled * work
        offered_work = len(jobs) * work * (lost_work > 0)
        return RejectedJobs((dropped + throttled) / (size or 1.0), lost_work, cost, offered_work)

    def _cost(self, outcome: Records, thresholds: dict[str, int]) -> float:
        return float(self._prices(thresholds).cost_of(outcome).sum())

    def _prices(self, thresholds: dict[str, int]) -> Prices:
        if self._price_list.classes != self._real.classes:
            self._price_list = PriceList(self._settings, self._real.classes)
        limits = np.array(list(thresholds.values()), float)
        return self._price_list.at(self._default_drop_cost, limits)


def _catch_up_after(offered: int) -> float:
    """The jobs to gather before the simulation runs again, where no advice depends on it."""
    return max(offered / 20, min(offered / 2, 500))
