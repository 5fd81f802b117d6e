"""Tunes one queue. Replay and the live service run this same object.

It is the IPA engine with a twin beside it, which runs the same offered traffic once more:

- under the starting thresholds, which gives the saving so far;
- or, in shadow mode, under an engine of its own that it obeys. Advice that nobody follows would
  have no way to correct itself, and this way it has one;
- and, where the classes optimise for themselves, under an engine that serves them all, which gives
  the price of anarchy.
"""

from typing import Any, Self

import numpy as np

from .alarm import Alarm
from .cost import PriceList
from .engine import Engine, Report
from .events import Batch, Jobs
from .loop import run_loop
from .ordering import Ordering
from .replica import Replica
from .settings import Settings
from .snapshot import restore, snapshot
from .state import HISTORY, Records
from .twin import Rebuilder
from .window import Window


class Controller(Engine):
    KEPT = (
        *Engine.KEPT,
        "_rebuilder",
        "_alarm",
        "_service_time",
        "_twin",
        "_started",
        "_tuned",
        "_saving",
        "_real_cost",
        "_cooperative",
        "_selfish_cost",
        "_cooperative_cost",
    )

    def __init__(self, settings: Settings, *, twin: bool = True) -> None:
        """No decision needs the twin, so a caller who knows the true saving may omit it."""
        super().__init__(settings)
        self._has_twin = twin or settings.shadow
        self._rebuilder = Rebuilder()
        self._alarm = Alarm(settings)
        self._service_time = 0.0
        self._start_saving()
        self._start_comparing()

    def _start_saving(self) -> None:
        self._twin = Replica(self.settings, tuned=self.settings.shadow)
        self._tuned: set[str] = set()  # the classes that have had a command
        self._saving = self._real_cost = 0.0

    def _start_comparing(self) -> None:
        self._started = 0  # classes whose thresholds the tuned replicas have been told
        self._selfish_cost = self._cooperative_cost = 0.0
        self._cooperative: Replica | None = None
        if self.settings.optimiser != "system" and not self.settings.fixed:
            for_all = self.settings.model_copy(update={"optimiser": "system"})
            self._cooperative = Replica(for_all, tuned=True)

    def reconfigure(self, settings: Settings) -> bool:
        """A prediction is no saving, so the count starts again where either is in shadow mode."""
        in_shadow = settings.shadow or self.settings.shadow
        if not super().reconfigure(settings):
            return False
        if in_shadow:
            self._start_saving()
        self._start_comparing()
        return True

    @property
    def thresholds(self) -> dict[str, int]:
        """The advice for every class seen so far."""
        if self._twin.engine and self._started:
            return self.estimator.in_force | self._twin.engine.thresholds
        return super().thresholds

    @property
    def saving(self) -> float | None:
        """The cost saved so far; in shadow mode, what following the advice would have saved."""
        return self._saving if self._has_twin else None

    @property
    def saving_ratio(self) -> float | None:
        """The saving, as a part of the cost without tuning."""
        untuned = self._real_cost + (0.0 if self.settings.shadow else self._saving)
        return self._saving / untuned if untuned > 0 else None

    @property
    def price_of_anarchy(self) -> float | None:
        """The cost so far, over that of the same jobs with the optimiser `system`."""
        return self._selfish_cost / self._cooperative_cost if self._cooperative_cost > 0 else None

    @property
    def alarm(self) -> list[str]:
        """The classes whose gradient the twin has contradicted for long.

        With many abandons both sides rest on a model of patience, and neither can check the other.
        """
        return sorted(self._alarm.classes) if self._rebuilder.few_give_up else []

    def flush(self) -> Report:
        report = super().flush()
        self._use_history(everything=True)
        return report

    def _report(self, window: Window, may_decide: bool) -> Report:
        if not self._has_twin:
            return super()._report(window, may_decide)
        self._service_time = window.service_time
        self._start_replicas(window.classes)
        report = super()._report(window, may_decide)
        if report.decision:
            self._tuned.update(report.decision.thresholds)
        self._alarm.add_window(window)
        # At first after every window; later more seldom, which is cheaper.
        if self.estimator.history_length >= min(window.offered / 20, HISTORY / 2):
            self._use_history()
            self._alarm.check()
        return report

    def _start_replicas(self, classes: tuple[str, ...]) -> None:
        # Until its first command, a class shows us the threshold that it would have kept.
        if len(self._tuned) < len(classes) and not self._twin.engine:
            found = self.estimator.in_force.items()
            self._twin.start_from({name: k for name, k in found if name not in self._tuned})
        if self._started < len(classes):
            new = dict(list(self.estimator.in_force.items())[self._started :])
            for replica in (self._twin, self._cooperative):
                if replica and replica.engine:
                    replica.start_from(new)
            self._started = len(classes)

    def _use_history(self, everything: bool = False) -> None:
        if not self._has_twin:
            super()._use_history()
            return
        names = self.estimator.classes
        self._start_replicas(names)
        jobs, real = self._rebuilder.rebuild(self.estimator.take_history(everything), names)
        if self.settings.feedback == "none":
            self._alarm.add_jobs(jobs)
        drained = everything and not any(self.estimator.content.values())

        def cost_in(replica: Replica) -> float:
            return self._cost(replica.run(jobs, drained), replica.queue.thresholds)

        real_cost, twin_cost = self._cost(real, self.estimator.in_force), cost_in(self._twin)
        self._real_cost += real_cost
        if self.settings.shadow:
            self._saving += real_cost - twin_cost
        elif self._tuned:
            self._saving += twin_cost - real_cost
        if self._cooperative:
            self._selfish_cost += twin_cost if self.settings.shadow else real_cost
            self._cooperative_cost += cost_in(self._cooperative)

    def snapshot(self) -> dict[str, Any]:
        """As JSON values. The history is left out: the saving misses those few jobs."""
        return {"settings": self.settings.model_dump(mode="json"), **snapshot(self)}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        controller = cls(Settings.model_validate(saved["settings"]))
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
