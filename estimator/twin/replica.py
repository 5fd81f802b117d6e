"""A queue on paper that is offered the same jobs as the real one, to compare their costs."""

from collections.abc import Mapping

import numpy as np

from queuetune.estimator.core.events import Jobs
from queuetune.estimator.core.settings import Settings
from queuetune.estimator.core.state import Records, grown
from queuetune.estimator.simulation.closed_loop import ClosedLoop
from queuetune.estimator.simulation.queue import OUTCOME, SimulatedQueue
from queuetune.estimator.tuning.tuner import Tuner


class Replica:
    """If `tuned`, it obeys a tuner of its own. Otherwise it keeps what it starts from."""

    STORED = {"queue": "queue", "tuner": "tuner", "counted": "_counted"}

    def __init__(self, settings: Settings, tuned: bool) -> None:
        self.tuner = Tuner(settings.model_copy(update={"shadow": False})) if tuned else None
        self._loop = ClosedLoop(self.tuner) if self.tuner else None
        self.queue = self._loop.queue if self._loop else SimulatedQueue(settings)
        self._counted: Records = np.zeros(0, OUTCOME)

    def start_from(self, thresholds: Mapping[str, int]) -> None:
        self.queue.obey(thresholds)
        if self.tuner:
            self.tuner.report_thresholds(thresholds)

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
