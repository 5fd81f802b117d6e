"""Tunes one queue. Replay and the live service run this same object, and see nothing behind it.

ControlLoop
    Replicas        events in, windows of derivatives out
        Estimator   one for each replica, and most queues have only one
        Simulation  what other limits would have cost there
    Tuner           windows in, reports and decisions out
    RoutedFeed      gives the events to both of these where jobs have routes, and joins their advice
    RouteTable      the same events in, a limit for each route out
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from .core.cost import default_drop_cost, default_in_words
from .core.doubt import ALARMS, GOAL, Doubt
from .core.events import Batch, Jobs, LostEvents
from .core.jit import kernel
from .core.settings import Feedback, Settings
from .core.window import Window
from .learning import latency
from .learning.findings import Findings
from .replicas import Replicas
from .routes.feed import RoutedFeed
from .routes.table import RouteTable
from .simulation.closed_loop import run_loop
from .succession import resume, summarise
from .summary import Summary
from .toll.job_mix import KindFigures
from .tuning.decider import Decision
from .tuning.safeguards.max_waits import max_waits
from .tuning.tuner import Report, Tuner
from .what_if.forecast import Comparison, Forecast
from .what_if.prices import PriceRow, at_other_prices

# The simulation takes failed jobs for served ones, so it is not trusted if over this share fail.
MAX_FAILED_SHARE = 0.01


class ControlLoop:
    def __init__(self, settings: Settings, *, simulates: bool = True) -> None:
        """With `simulates=False`, no saving is reported. The decisions need no simulation.

        The loop is then faster, and also skims a busy queue's events while that queue is calm.
        """
        self._replicas = Replicas(settings, simulates or settings.shadow, skims=not simulates)
        self._tuner = Tuner(settings, self._replicas)
        self.routes = RouteTable(settings)  # It stays empty until a job has a route or fails.
        self._routed = RoutedFeed(self.routes, self._replicas, self._tuner)
        self._doubts: list[Doubt] | None = None  # a cache, cleared when anything happens

    # Events

    def feed(self, batch: Batch) -> list[Report]:
        """Take the next events. Returns a report for each window that they complete."""
        if self._routed.is_needed_for(batch):
            reports = self._routed.feed(batch, self._report)
        else:
            reports = list(map(self._report, self._replicas.feed(batch)))
        self._doubts = None
        return reports

    def advance(self, time: float) -> list[Report]:
        """Nothing has happened until `time`. That may complete a window that closes by time."""
        reports = list(map(self._report, self._replicas.advance(time)))
        self._doubts = None
        return reports

    def flush(self) -> Report:
        """Report on the unfinished window, as at the end of a trace. It decides nothing."""
        report = self._report(self._replicas.close_window(), may_decide=False)
        for simulation in self._replicas.simulations:
            simulation.catch_up(everything=True)
        return report

    def _report(self, window: Window, may_decide: bool = True) -> Report:
        report, simulations = self._tuner.report(window, may_decide), self._replicas.simulations
        self._doubts, self._routed.default_price = None, window.default_drop_cost
        if report.decision and self.routes.in_force:
            report = replace(report, decision=self._routed.with_routes(report.decision))
        wrong = simulations and (self._tuner.is_contradicted or self.findings.contradicts_config)
        for simulation in simulations:
            if report.decision:
                simulation.note_command(report.decision.thresholds)
            if wrong:
                simulation.withdraw_saving()
        return report

    # What else we may be told

    def note_loss(self, lost: LostEvents) -> None:
        self._replicas.note_loss(lost)
        self.routes.forget_jobs(lost.replica)

    def reconfigure(self, settings: Settings, untuned: Mapping[str, int] | None = None) -> bool:
        """Go on under other settings, with all that was learnt.

        Returns False, unchanged, if they describe another queue. After shadow mode, savings count
        from the `untuned` thresholds, or else from those in force.
        """
        if not self._tuner.describes_same_queue(settings):
            return False
        advice, sign = self.advice, self.settings.shadow - settings.shadow
        for name, jobs in self._replicas.estimator.findings.leaked.items() if sign else ():
            # Leaked jobs hold places in the real queue but none in a simulated one, so the advice
            # gains their number on leaving shadow mode, and loses it on entering.
            if name in advice:
                advice[name] = max(advice[name] + sign * jobs, 1)
        self._tuner.reconfigure(settings, advice)
        self.routes.configure(settings)
        self._replicas.configure(settings, advice, {**self.in_force, **(untuned or {})})
        self._doubts = None
        return True

    def successor(self, settings: Settings) -> "ControlLoop":
        """A new loop for settings that describe another queue, starting from this one's advice."""
        new = ControlLoop(settings)
        if settings.unit == self.settings.unit:
            new._tuner.start_from(self.advice)
            new._replicas.configure(settings, self.advice, {})
        return new

    def owed_decision(self) -> Decision | None:
        """The decision that `reconfigure` calls for: to end a probe, or to leave shadow mode."""
        decision = self._tuner.owed_decision(self._replicas.estimator.clock, self._replicas.offered)
        if decision is None:
            return None
        for simulation in self._replicas.simulations:
            simulation.note_command(decision.thresholds)
        return self._routed.with_routes(replace(decision, feedback=self.feedback))

    def impose(self, thresholds: dict[str, int], reason: str) -> Decision:
        """A decision that is not ours, and holds from now on."""
        self._replicas.assume_thresholds(thresholds)
        return self._routed.with_routes(self._replicas.decision(thresholds, reason))

    def follow(self, thresholds: Mapping[str, int], feedback: Feedback) -> None:
        """Go on from a command that we know nothing of, or have forgotten."""
        known = {name: thresholds[name] for name in self.classes if name in thresholds}
        for estimator in self._replicas.estimators:
            estimator.assume_thresholds(known, even_if_reported=True)
        for simulation in self._replicas.simulations:
            simulation.note_command(known)
        self._replicas.assume_feedback(feedback)
        self._tuner.forget_commands()

    def assume_feedback(self, feedback: Feedback) -> None:
        """The queue follows this rule, which it got from elsewhere."""
        self._replicas.assume_feedback(feedback)

    def report_thresholds(self, thresholds: Mapping[str, int]) -> None:
        self._replicas.estimator.report_thresholds(thresholds)

    def trust(self) -> None:
        """The events are simulated: however odd, they are true."""
        self._replicas.estimator.trust()

    # What we make of the queue

    @property
    def settings(self) -> Settings:
        return self._tuner.settings

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        return self.in_force | self.advice

    @property
    def advice(self) -> dict[str, int]:
        """The advised limits, of only those classes that have had any advice."""
        return (self.settings.shadow and self._replicas.advice) or self._tuner.advice

    @property
    def forecast(self) -> Forecast | None:
        """What the jobs met in shadow mode, and what they would have met under the advice."""
        if not self.settings.shadow:
            return None
        comparison = sum(
            (simulation.comparison for simulation in self._replicas.simulations), Comparison()
        )
        return comparison.forecast(self.findings.knows_tail)

    def at_other_prices(self) -> list[PriceRow]:
        """What the latest jobs would have met. This simulates them some dozen times."""
        if self._tuner.is_guard:
            return []
        return at_other_prices(self._replicas.most_experienced.estimator)

    @property
    def saving(self) -> float | None:
        """The cost saved so far; in shadow mode, what following the advice would have saved.

        None while it cannot be trusted, for a reason that is among the `doubts`.
        """
        return self._replicas.verdict.saving if self._trusts_simulation else None

    @property
    def saving_ratio(self) -> float | None:
        """The saving, as a part of the cost without tuning."""
        return self._replicas.verdict.saving_ratio if self._trusts_simulation else None

    @property
    def price_of_anarchy(self) -> float | None:
        """The cost so far, over that of the same jobs with the optimiser `system`."""
        return self._replicas.verdict.price_of_anarchy

    @property
    def alarm(self) -> list[str]:
        """The classes on which reality contradicts the model. The `doubts` say how."""
        causes = {doubt.cause for doubt in self.doubts}.intersection(ALARMS)
        if causes == {"order"}:
            return sorted(
                {name for simulation in self._replicas.simulations for name in simulation.alarm}
            )
        return sorted(self.classes) if causes else []

    @property
    def doubts(self) -> list[Doubt]:
        if self._doubts is None:
            doubts = [*self.findings.doubts(), *self._tuner.doubts()]
            # Most warnings assume that all jobs stand in one line, which is not so under a guard.
            if self._tuner.is_guard:
                causes = ("reused_ids",) if self.routes.has_fault else ("reused_ids", "leak")
                doubts = [each for each in doubts if each.cause in causes]
            self._doubts = [*doubts, *self._replicas.simulations_doubts(), *self._routes_doubts()]
            self._doubts += self._replicas.backlog_doubts()
        return list(self._doubts)

    def _routes_doubts(self) -> Iterator[Doubt]:
        if self._tuner.is_guard or self.routes.has_limited:
            yield Doubt("routes", "Routes have limits of their own, which cannot be simulated.")
        elif self.routes.failed > MAX_FAILED_SHARE * self.routes.offered:
            yield Doubt("routes", "Many jobs have failed, which cannot be simulated.")

    @property
    def has_limits_by_route(self) -> bool:
        """Whether routes have their own limits, so that a class's limit is only a guard."""
        return self._tuner.is_guard

    @property
    def _trusts_simulation(self) -> bool:
        return bool(self._replicas.simulations) and all(
            doubt.cause == GOAL for doubt in self.doubts
        )

    @property
    def findings(self) -> Findings:
        """The servers, latencies, retries and leaks."""
        return self._replicas.findings

    @property
    def default_drop_cost_in_words(self) -> str:
        return default_in_words(self.settings, self._replicas.estimator.patient)

    @property
    def max_waits(self) -> dict[str, float]:
        """The seconds that each class's jobs may keep having to wait, where the queue sees that."""
        estimator = self._replicas.estimator
        usual = estimator.capacity.usual_service_time
        return max_waits(
            self.settings, self.classes, default_drop_cost(self.settings, usual, estimator.patient)
        )

    @property
    def kinds(self) -> list[KindFigures]:
        """The figures of each kind of job under a toll.

        In shadow mode, the rejections are those that it would have made.
        """
        if self.settings.admission != "toll":
            return []
        real = () if self.settings.shadow else self._replicas.estimators
        return list(self._advisor.job_mix.figures(each.open_kinds for each in real))

    @property
    def why_no_toll(self) -> str:
        """Empty while there is one, and where none is asked for."""
        return self._advisor.why_no_toll

    @property
    def _advisor(self) -> Tuner:
        return (self.settings.shadow and self._replicas.advisor) or self._tuner

    # What we have seen of it

    @property
    def replicas(self) -> int:
        return len(self._replicas)

    @property
    def classes(self) -> tuple[str, ...]:
        return self._replicas.estimator.classes

    @property
    def content(self) -> dict[str, float]:
        return self._replicas.content

    @property
    def in_force(self) -> dict[str, int]:
        return self._replicas.in_force

    @property
    def reported(self) -> dict[str, int]:
        """The thresholds in force that the last replica to speak has itself stated."""
        return self._replicas.estimator.reported

    @property
    def tolled(self) -> bool:
        """Whether the last replica to speak goes by a toll."""
        return self._replicas.estimator.tolled

    @property
    def feedback(self) -> Feedback:
        return self._replicas.estimator.feedback

    @property
    def events(self) -> dict[str, dict[str, int]]:
        """The count of events since the start, by class and kind."""
        return self._replicas.events

    @property
    def flow_events(self) -> dict[str, int]:
        return self._replicas.flow_events

    @property
    def faults(self) -> dict[str, int]:
        return self._replicas.faults

    @property
    def latency_counts(self) -> latency.Histogram:
        """A histogram of the jobs with ids that have left, since this object was made."""
        self._replicas.estimator.note_skimmed_latencies()
        return self._replicas.latencies.copy()

    def so_far(self) -> tuple[float, float]:
        """The seconds and the job-seconds of the open window."""
        return self._replicas.so_far()

    def room(self) -> tuple[int, float]:
        """The arrivals left in the open window, and the time at which it ends."""
        return self._replicas.estimator.room()

    # Checkpoints

    def summary(self) -> Summary:
        """What a later release needs in order to go on."""
        return summarise(self._replicas, self._tuner, self.routes, self.advice, self.doubts)

    @classmethod
    def resumed(cls, summary: Summary, untuned: Mapping[str, int]) -> Self:
        """A loop that has learnt nothing yet, and goes on from the summary's limits and totals.

        `untuned` has the limit that each commanded class had before its first command.
        """
        loop = cls(summary.settings)
        resume(loop._replicas, loop._tuner, loop.routes, summary, untuned)
        return loop


def compile_kernels() -> None:
    """Compile the kernels, in some twenty seconds. Loading them later takes half a second."""
    jobs = Jobs(np.arange(30.0), np.ones(30), np.zeros(30, np.int32), ("any",))
    for _ in run_loop(ControlLoop(Settings()), [jobs]):
        pass
    live = Batch.from_rows((n, ("arrival", "departure")[n % 2], "any") for n in range(60))
    ControlLoop(Settings(drop_cost={"any": 1.0})).feed(replace(live, content={"any": 0}))
    last_kernel()


@kernel
def last_kernel() -> None:
    """The kernel that is compiled last. Once it is in numba's cache, so are the others."""
