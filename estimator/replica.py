"""A queue on paper that is offered the same jobs as the real one, to compare their costs."""

from collections.abc import Mapping

import numpy as np

from .engine import Engine
from .events import Jobs
from .loop import ClosedLoop
from .settings import Settings
from .simulation import OUTCOME, SimulatedQueue
from .state import Records, grown


class Replica:
    """If `tuned`, it obeys an engine of its own. Otherwise it keeps what it starts from."""

    KEPT = "queue", "engine", "_counted"

    def __init__(self, settings: Settings, tuned: bool) -> None:
        self.engine = Engine(settings.model_copy(update={"shadow": False})) if tuned else None
        self._loop = ClosedLoop(self.engine) if self.engine else None
        self.queue = self._loop.queue if self._loop else SimulatedQueue(settings)
        self._counted: Records = np.zeros(0, OUTCOME)

    def start_from(self, thresholds: Mapping[str, int]) -> None:
        self.queue.obey(thresholds)
        if self.engine:
            self.engine.estimator.report_thresholds(thresholds)

    def run(self, jobs: Jobs, drain: bool) -> Records:
        """Each class's OUTCOME since the last call."""
        if self._loop:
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
