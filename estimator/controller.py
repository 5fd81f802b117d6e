"""Tunes one queue. Replay and the live service run this same object.

It is the IPA engine with a twin beside it, which runs the same offered traffic once more:

- under the starting thresholds, which gives the saving so far;
- or, in shadow mode, under an engine of its own that it obeys. Advice that nobody follows would
  have no way to correct itself, and this way it has one.
"""

from typing import Any, Self

import numpy as np

from .alarm import Alarm
from .cost import PriceList
from .engine import Engine, Report
from .events import Batch, Jobs
from .loop import ClosedLoop, run_loop
from .ordering import Ordering
from .settings import Settings
from .simulation import OUTCOME, SimulatedQueue
from .snapshot import restore, snapshot
from .state import HISTORY, Records, grown
from .twin import Rebuilder
from .window import Window


class Controller(Engine):
    KEPT = (
        *Engine.KEPT,
        "_rebuilder",
        "_alarm",
        "_service_time",
        "_untuned",
        "_tuned",
        "_counted",
        "_saving",
        "_real_cost",
        "_shadow_start",
        "_shadow",
    )

    def __init__(self, settings: Settings, *, twin: bool = True) -> None:
        """No decision needs the twin, so a caller who knows the true saving may omit it."""
        super().__init__(settings)
        self._has_twin = twin or settings.shadow
        self._rebuilder = Rebuilder()
        self._alarm = Alarm(settings)
        self._service_time = 0.0
        self._start_counting()

    def _start_counting(self) -> None:
        self._untuned = SimulatedQueue(self.settings)
        self._tuned: set[str] = set()  # the classes that have had a command
        self._shadow_start: dict[str, int] = {}
        self._shadow: ClosedLoop | None = None
        self._counted: Records = np.zeros(0, OUTCOME)  # of the twin's outcome
        self._saving = self._real_cost = 0.0

    def reconfigure(self, settings: Settings) -> bool:
        """A prediction is no saving, so the count starts again where either is in shadow mode."""
        in_shadow = settings.shadow or self.settings.shadow
        if not super().reconfigure(settings):
            return False
        if in_shadow:
            self._start_counting()
        return True

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        if self._shadow and self._rebuilder.faithful:
            return self.estimator.in_force | self._shadow.controller.thresholds
        return super().thresholds

    @property
    def saving(self) -> float | None:
        """The cost saved so far; in shadow mode, what following the advice would have saved."""
        return self._saving if self._has_twin and self._rebuilder.faithful else None

    @property
    def saving_ratio(self) -> float | None:
        """The saving, as a part of the cost without tuning."""
        untuned = self._real_cost + (0.0 if self.settings.shadow else self._saving)
        return self._saving / untuned if self._rebuilder.faithful and untuned > 0 else None

    @property
    def alarm(self) -> list[str]:
        """The classes whose gradient the twin has contradicted for long."""
        return sorted(self._alarm.classes) if self._rebuilder.faithful else []

    def flush(self) -> Report:
        report = super().flush()
        self._use_history(everything=True)
        return report

    def _report(self, window: Window, may_decide: bool) -> Report:
        if not self._has_twin:
            return super()._report(window, may_decide)
        self._service_time = window.service_time
        # Until its first command, a class shows us the threshold that it would have kept.
        if len(self._tuned) < len(window.classes):
            found = self.estimator.in_force.items()
            self._untuned.obey({name: k for name, k in found if name not in self._tuned})
        report = super()._report(window, may_decide)
        if report.decision:
            self._tuned.update(report.decision.thresholds)
        self._alarm.add_window(window)
        # At first after every window; later more seldom, which is cheaper.
        if self.estimator.history_length >= min(window.offered / 20, HISTORY / 2):
            self._use_history()
            self._alarm.check()
        return report

    def _use_history(self, everything: bool = False) -> None:
        if not self._has_twin:
            super()._use_history()
            return
        names = self.estimator.classes
        jobs, real = self._rebuilder.rebuild(self.estimator.take_history(everything), names)
        if self.settings.feedback == "none":
            self._alarm.add_jobs(jobs)
        twin = self._run_twin(jobs)
        if everything and not any(self.estimator.content.values()):  # The real one has drained.
            twin.run_until(np.inf)

        before, self._counted = self._counted, twin.outcome.copy()
        before = grown(before, len(names) - len(before))
        added = (self._counted.view(np.float64) - before.view(np.float64)).view(OUTCOME)
        real_cost = self._cost(real, self.estimator.in_force)
        twin_cost = self._cost(added, twin.thresholds)
        self._real_cost += real_cost
        if self.settings.shadow:
            self._saving += real_cost - twin_cost
        elif self._tuned:
            self._saving += twin_cost - real_cost

    def _run_twin(self, jobs: Jobs) -> SimulatedQueue:
        if not self.settings.shadow:
            self._untuned.run(jobs)
            return self._untuned
        if self._shadow is None:
            self._shadow = self._new_shadow(self.settings.threshold | self.estimator.in_force)
        self._shadow.queue.run(jobs[:0])  # It learns of new classes even without jobs.
        for _ in self._shadow.offer(jobs):
            pass
        return self._shadow.queue

    def _new_shadow(self, start: dict[str, int]) -> ClosedLoop:
        self._shadow_start = start
        return ClosedLoop(
            Engine(self.settings.model_copy(update={"shadow": False, "threshold": start}))
        )

    def snapshot(self) -> dict[str, Any]:
        """As JSON values. The history is left out: the saving misses those few jobs."""
        return {"settings": self.settings.model_dump(mode="json"), **snapshot(self)}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        controller = cls(Settings.model_validate(saved["settings"]))
        if saved["shadow"] is not None:
            controller._shadow = controller._new_shadow(dict(saved["shadow_start"]["dict"]))
        restore(controller, saved)
        controller.estimator.forget_history()
        return controller

    def _cost(self, outcome: Records, thresholds: dict[str, int]) -> float:
        if self._price_list.classes != self.estimator.classes:
            self._price_list = PriceList(self.settings, self.estimator.classes)
        prices = self._price_list.at(self._service_time, np.array(list(thresholds.values()), float))
        return float(prices.cost_of(outcome).sum())


def compile_kernels() -> None:
    """Some seconds once after installing, and half a second to load after that."""
    jobs = Jobs(np.arange(30.0), np.ones(30), np.zeros(30, np.int32), ("any",))
    for _ in run_loop(Controller(Settings()), [jobs]):
        pass
    Ordering(Settings()).push(Batch.from_rows([(0.0, "drop", "any")]), "", None, 0.0)
