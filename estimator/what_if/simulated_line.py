"""A simulated queue that is offered the same jobs as the real one, to compare their costs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..core.events import Batch, Jobs
from ..core.settings import Settings
from ..core.state import Records, grown
from ..ipa.estimator import Estimator
from ..ipa.pauses import HistoryFull, WindowOver
from ..simulation.closed_loop import ClosedLoop
from ..simulation.queue import OUTCOME, SimulatedQueue
from ..tuning.tuner import Report, Tuner


class SimulatedTuner:
    """An estimator and a tuner, with nothing that only a real queue needs."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self._estimator = settings, Estimator(settings)
        self.tuner = Tuner(settings, self._estimator)
        self.default_drop_cost = 0.0

    @property
    def thresholds(self) -> dict[str, int]:
        return self.tuner.thresholds

    def feed(self, batch: Batch) -> list[Report]:
        reports = []
        for step in self._estimator.feed(batch):
            if isinstance(step, HistoryFull):
                self._estimator.history.forget()
            elif isinstance(step, WindowOver):
                reports.append(self._report())
        return reports

    def advance(self, time: float) -> Iterable[Report]:
        return (self._report() for _ in self._estimator.advance(time))

    def flush(self) -> Report:
        return self._report(may_decide=False)

    def _report(self, may_decide: bool = True) -> Report:
        window = replace(self._estimator.close_window(), default_drop_cost=self.default_drop_cost)
        return self.tuner.report(window, may_decide)

    def trust(self) -> None:
        self._estimator.trust()

    def room(self) -> tuple[int, float]:
        return self._estimator.room()

    def report_thresholds(self, thresholds: Mapping[str, int]) -> None:
        self._estimator.report_thresholds(thresholds)


class SimulatedLine:
    """If `tuned`, it obeys a tuner of its own. Otherwise it keeps what it starts from."""

    def __init__(self, settings: Settings, tuned: bool) -> None:
        self.tuner = (
            SimulatedTuner(settings.model_copy(update={"shadow": False})) if tuned else None
        )
        self._loop = ClosedLoop(self.tuner) if self.tuner else None
        self.queue = self._loop.queue if self._loop else SimulatedQueue(settings)
        self._counted: Records = np.zeros(0, OUTCOME)

    def start_from(self, thresholds: Mapping[str, int]) -> None:
        self.queue.obey(thresholds)
        if self.tuner:
            self.tuner.report_thresholds(thresholds)

    def run(self, jobs: Jobs, drain: bool, default_drop_cost: float) -> Records:
        """Each class's OUTCOME since the last call. The default price is the real queue's."""
        if self._loop and self.tuner:
            self.tuner.default_drop_cost = default_drop_cost
            self.queue.run(jobs[:0])  # It learns of new classes even without jobs.
            for _ in self._loop.offer(jobs):
                pass
        else:
            self.queue.run(jobs)
        if drain:
            self.queue.run_until(np.inf)
        before, self._counted = self._counted, self.queue.outcome.copy()
        before = grown(before, len(self._counted) - len(before))
        added: Records = (self._counted.view(np.float64) - before.view(np.float64)).view(OUTCOME)
        return added
