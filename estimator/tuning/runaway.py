"""Stops a queue that chokes on its own jobs before its servers are known.

Until a limit to the servers has shown, all jobs are admitted. That limit is read from departures,
but where jobs slow each other down, each one more inside makes departures rarer, and it may never
show. So the throughput is noted for each doubling of the content. If it has clearly fallen while
the content grew, and the jobs inside will cost more than their refusal, the thresholds go back to
the content at which the fall began. A pool that merely fills with long jobs shows no such fall.
"""

from collections.abc import Iterator

import numpy as np

from queuetune.estimator.core.cost import Prices
from queuetune.estimator.core.events import Event, Floats
from queuetune.estimator.core.window import Window

FEW = 8  # jobs inside, and departures
GROWN, CLEAR = 2.0, 2.0  # a factor on the content, and standard errors

CONTENT = 0  # at which a stage begins; its departures and seconds follow


class Runaway:
    STORED = {"stages": "_stages"}

    def __init__(self) -> None:
        self._stages = np.zeros((1, 3))

    def lowered(
        self, targets: Floats, window: Window, prices: Prices
    ) -> Iterator[tuple[int, float]]:
        """Which classes should come down, and to what."""
        if not window.unbounded:
            self._stages = np.zeros((1, 3))
            return
        jobs = float(window.content.sum() / window.mean_size)
        self._stages[-1] += 0, window.count(Event.DEPARTURE).sum(), window.line_seconds
        stages = self._stages = self._stages[self._stages[:, CONTENT] <= jobs]
        if jobs >= max(2 * stages[-1, CONTENT], FEW):
            self._stages = np.r_[stages, [[jobs, 0, 0]]]
        before, latency = _fall(stages, jobs)
        if before:
            goals = np.ceil(window.content * before / jobs)
            due = (latency * prices.hold > prices.drop) & (goals > 0) & (goals < targets)
            yield from ((index, goals[index]) for index in due.nonzero()[0].tolist())


def _fall(stages: Floats, jobs: float) -> tuple[float, float]:
    """The least content beyond which throughput is clearly lower, and the latency at that pace."""
    for split in range(1, len(stages)):
        _, early, early_seconds = stages[:split].sum(axis=0)
        _, late, late_seconds = stages[split:].sum(axis=0)
        if jobs < GROWN * stages[split, CONTENT] or late < FEW or not late_seconds:
            break
        share = late_seconds / (early_seconds + late_seconds)
        missing = (early + late) * share - late  # had the throughput been the same throughout
        if missing > CLEAR * np.sqrt((early + late) * share * (1 - share)):
            return stages[split, CONTENT], jobs * late_seconds / late
    return 0.0, 0.0
