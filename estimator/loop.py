"""The closed loop on paper: a simulated queue that obeys a controller."""

from collections.abc import Iterable, Iterator

import numpy as np

from .controller import Controller, Report
from .events import Jobs
from .simulation import SimulatedQueue


def run_loop(
    controller: Controller, jobs: Iterable[Jobs], service_rate: float = 1.0
) -> Iterator[Report]:
    """Offer the jobs, then drain the queue. Each decision holds from the next job on."""
    queue = SimulatedQueue(controller.settings, service_rate)

    def obeyed(reports: list[Report]) -> list[Report]:
        for report in reports:
            if report.decision:
                queue.obey(report.decision.thresholds, report.decision.feedback)
        return reports

    for chunk in jobs:
        position = 0
        while position < len(chunk):
            arrivals, end = controller.estimator.room()
            if np.isnan(end):  # The first job starts the clock.
                arrivals = 1
            elif end < np.inf:
                if (now := chunk.time[position]) >= end:  # Decide before this job is judged.
                    yield from obeyed(controller.feed(queue.run_until(now)))
                    yield from obeyed(controller.advance(now))
                    end = controller.estimator.room()[1]
                arrivals = max(int(np.searchsorted(chunk.time[position:], end)), 1)
            yield from obeyed(controller.feed(queue.offer(chunk[position : position + arrivals])))
            position += arrivals
    yield from controller.feed(queue.run_until(np.inf))
    yield controller.flush()
