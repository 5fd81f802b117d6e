"""The closed loop in the simulation: a simulated queue that obeys a controller."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol

import numpy as np

from ..core.events import Batch, Jobs
from ..core.settings import Settings
from ..tuning.tuner import Report
from .queue import SimulatedQueue


class Steering(Protocol):
    """The ControlLoop, or the tuner of a what-if simulation."""

    @property
    def settings(self) -> Settings: ...

    def feed(self, batch: Batch) -> list[Report]: ...
    def advance(self, time: float) -> Iterable[Report]: ...
    def flush(self) -> Report: ...
    def trust(self) -> None: ...
    def room(self) -> tuple[int, float]: ...
    def report_thresholds(self, thresholds: Mapping[str, int]) -> None: ...


class ClosedLoop:
    """Each decision holds from the next job on. `watch` is shown every batch that has offers."""

    def __init__(
        self,
        controller: Steering,
        service_rate: float = 1.0,
        watch: Callable[[Batch], None] | None = None,
        bins: bool = False,
    ) -> None:
        self.controller, self._watch = controller, watch
        controller.trust()
        self.queue = SimulatedQueue(controller.settings, service_rate, bins)

    def run(self, jobs: Iterable[Jobs]) -> Iterator[Report]:
        """Offer the jobs, then drain the queue."""
        for chunk in jobs:
            yield from self.offer(chunk)
        yield from self.controller.feed(self.queue.run_until(np.inf))
        yield self.controller.flush()

    def offer(self, jobs: Jobs) -> Iterator[Report]:
        controller, queue, position = self.controller, self.queue, 0
        while position < len(jobs):
            arrivals, end = controller.room()
            if np.isnan(end):  # The first job starts the clock.
                arrivals = 1
            elif end < np.inf:
                if (now := jobs.time[position]) >= end:  # Decide before this job is judged.
                    yield from self._obeyed(controller.feed(queue.run_until(now)))
                    yield from self._obeyed(controller.advance(now))
                    end = controller.room()[1]
                arrivals = max(int(np.searchsorted(jobs.time[position:], end)), 1)
            events = queue.offer(jobs[position : position + arrivals])
            if self._watch:
                self._watch(events)
            yield from self._obeyed(controller.feed(events))
            position += arrivals

    def _obeyed(self, reports: Iterable[Report]) -> Iterator[Report]:
        for report in reports:
            if decision := report.decision:
                self.queue.obey(decision.thresholds, decision.feedback, decision.toll)
                self.controller.report_thresholds(decision.thresholds)
            yield report


def run_loop(
    controller: Steering, jobs: Iterable[Jobs], service_rate: float = 1.0
) -> Iterator[Report]:
    return ClosedLoop(controller, service_rate).run(jobs)
