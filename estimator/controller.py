"""Tunes one queue. Replay and the live service run this same object, and see nothing behind it.

Controller
    Tuner           events in, reports out
        Estimator   events in, windows of derivatives out
        Decider     windows in, decisions out
    Twin            what other thresholds would have cost
"""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from .core.doubt import ALARMS, GOAL, WRONG_MODEL, Doubt
from .core.events import Batch, Jobs, LostEvents
from .core.settings import Feedback, Settings
from .ipa.estimator import HistoryFull
from .ipa.ordering import Ordering
from .learning.findings import Findings
from .simulation.closed_loop import run_loop
from .snapshot import restore, snapshot
from .tuning.decider import Decision
from .tuning.tuner import Report, Tuner
from .twin.twin import Twin


class Controller:
    STORED = {"tuner": "_tuner", "twin": "_twin"}

    def __init__(self, settings: Settings, *, twin: bool = True) -> None:
        """No decision needs the twin, so a caller who knows the true saving may omit it."""
        self._tuner = Tuner(settings)
        self._estimator = self._tuner.estimator
        self._twin = Twin(settings, self._estimator) if twin or settings.shadow else None

    # Events

    def feed(self, batch: Batch) -> list[Report]:
        """Take the next events. Returns a report for each window that they complete."""
        return self._reports(self._tuner.steps(batch))

    def advance(self, time: float) -> list[Report]:
        """Nothing has happened until `time`. That may complete a window that closes by time."""
        return self._reports(self._tuner.advance(time))

    def flush(self) -> Report:
        """Report on the unfinished window, as at the end of a trace. It decides nothing."""
        (report,) = self._reports([self._tuner.flush()])
        if self._twin:
            self._twin.catch_up(everything=True)
        return report

    def _reports(self, steps: Iterable[Report | HistoryFull]) -> list[Report]:
        reports = []
        for step in steps:
            if isinstance(step, Report):
                reports.append(step)
                if self._twin:
                    self._twin.add(step)
                    if any(doubt.cause in WRONG_MODEL for doubt in self.doubts):
                        self._twin.withdraw_saving()
            elif self._twin:
                self._twin.catch_up()
            else:
                self._estimator.forget_history()
        return reports

    # What else we may be told

    def note_loss(self, lost: LostEvents) -> None:
        self._estimator.note_loss(lost.fault)

    def reconfigure(self, settings: Settings) -> bool:
        """Go on under other settings. Returns False, unchanged, if they describe another queue."""
        if (same_queue := self._tuner.reconfigure(settings)) and self._twin:
            self._twin.reconfigure(settings)
        return same_queue

    def impose(self, thresholds: dict[str, int], reason: str) -> Decision:
        """A decision that is not ours, and holds from now on."""
        estimator = self._estimator
        estimator.assume_thresholds(thresholds)
        return Decision(estimator.clock, estimator.offered, thresholds, reason, estimator.feedback)

    def assume_feedback(self, feedback: Feedback) -> None:
        """The queue follows this rule, which it got from elsewhere."""
        self._estimator.assume_feedback(feedback)

    def report_thresholds(self, thresholds: Mapping[str, int]) -> None:
        self._estimator.report_thresholds(thresholds)

    def trust(self) -> None:
        """The events are simulated: however odd, they are true."""
        self._estimator.trust()

    # What we make of the queue

    @property
    def settings(self) -> Settings:
        return self._tuner.settings

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        if self._twin and (advice := self._twin.advice):
            return self.in_force | advice
        return self._tuner.thresholds

    @property
    def saving(self) -> float | None:
        """The cost saved so far; in shadow mode, what following the advice would have saved.

        None while it cannot be trusted, for a reason that is among the `doubts`.
        """
        return self._twin.saving if self._twin and self._trusts_twin else None

    @property
    def saving_ratio(self) -> float | None:
        """The saving, as a part of the cost without tuning."""
        return self._twin.saving_ratio if self._twin and self._trusts_twin else None

    @property
    def price_of_anarchy(self) -> float | None:
        """The cost so far, over that of the same jobs with the optimiser `system`."""
        return self._twin.price_of_anarchy if self._twin else None

    @property
    def alarm(self) -> list[str]:
        """The classes on which reality contradicts the model. The `doubts` say how."""
        causes = {doubt.cause for doubt in self.doubts}.intersection(ALARMS)
        if self._twin and causes == {"order"}:
            return self._twin.alarm
        return sorted(self.classes) if causes else []

    @property
    def doubts(self) -> list[Doubt]:
        twins = self._twin.doubts() if self._twin else ()
        return [*self.findings.doubts(), *self._tuner.doubts(), *twins]

    @property
    def _trusts_twin(self) -> bool:
        return all(doubt.cause == GOAL for doubt in self.doubts)

    @property
    def findings(self) -> Findings:
        """The servers, latencies, retries and leaks."""
        return self._estimator.findings

    # What we have seen of it

    @property
    def classes(self) -> tuple[str, ...]:
        return self._estimator.classes

    @property
    def content(self) -> dict[str, float]:
        return self._estimator.content

    @property
    def in_force(self) -> dict[str, int]:
        return self._estimator.in_force

    @property
    def reported(self) -> dict[str, int]:
        """The thresholds in force that the queue itself has stated."""
        return self._estimator.reported

    @property
    def feedback(self) -> Feedback:
        return self._estimator.feedback

    @property
    def events(self) -> dict[str, dict[str, int]]:
        """Since the start, by class and kind."""
        return self._estimator.events

    @property
    def flow_events(self) -> dict[str, int]:
        return self._estimator.flow_events

    @property
    def faults(self) -> dict[str, int]:
        return self._estimator.faults

    def room(self) -> tuple[int, float]:
        """The arrivals left in the open window, and the time at which it ends."""
        return self._estimator.room()

    # Checkpoints

    def snapshot(self) -> dict[str, Any]:
        """As JSON values. The history is left out: the saving misses those few jobs."""
        return {"settings": self.settings.model_dump(mode="json"), "state": snapshot(self)}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        controller = cls(Settings.model_validate(saved["settings"]))
        restore(controller, saved["state"])
        controller._estimator.forget_history()
        controller._estimator.configure(controller.settings)
        return controller


def compile_kernels() -> None:
    """Some seconds once after installing, and half a second to load after that."""
    jobs = Jobs(np.arange(30.0), np.ones(30), np.zeros(30, np.int32), ("any",))
    for _ in run_loop(Controller(Settings()), [jobs]):
        pass
    Ordering(Settings()).push(Batch.from_rows([(0.0, "drop", "any")]), "", None, 0.0)
