"""A live queue's recent past, on the service's clock: its present, and samples for its history."""

import time
from collections import deque
from itertools import zip_longest

from queuetune.estimator import Report
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.health.traffic import Traffic
from queuetune.estimator.health.watch import SHORT_SPAN, HealthWatch, Status
from queuetune.estimator.learning.usual import UsualTime

from .history import CLASSES_KEPT, Sample

MOMENT = 1.0  # seconds behind the figures of a decision
# Event times further than this from our clock count from some other origin, as in a replay.
MAX_CLOCK_OFFSET = 86_400.0  # seconds
MAX_CATCH_UP = 1.0  # seconds by which a batch may gain on our clock, and yet be of the present
MAX_UNSAVED = 120  # samples


class Timeline(HealthWatch):
    """Its spans are of event time, so that a replay at any speed has true rates."""

    def __init__(
        self, controller: ControlLoop, served_abandons: dict[str, int], usual: UsualTime
    ) -> None:
        self.latest: Report | None = None
        self.unsaved: deque[Sample] = deque(maxlen=MAX_UNSAVED)
        self.has_figures = False  # whether any message has come since it began
        self.resumed_at: float | None = None  # after a time out of memory, until that is archived
        self._seconds = self._job_seconds = 0.0  # of the closed windows
        self._cost = self._cost_seconds = 0.0  # these three since the last sample
        self._peak: list[float] = []
        self._event_time: float | None = None  # of the latest
        self._has_gap = False
        self._lag: float | None = None  # of the last batch, while a gap's events may still come
        self._skipped: Traffic | None = None  # the last of those, until the next sample
        super().__init__(controller, served_abandons, usual, time.time())

    def note_gap(self) -> None:
        """The next batch brings the time of events that we never saw, so it starts a new span."""
        self._has_gap = True

    def add(self, reports: list[Report], event_time: float | None, spacing: float) -> None:
        """Take note after a batch, with the time of its last event. Samples are `spacing` apart."""
        now = time.time()
        for report in reports:
            self.latest, window = report, report.window
            self._seconds += window.duration
            self._job_seconds += sum(window.job_seconds.tolist())
            self._cost += sum(report.cost.tolist()) * window.duration
            self._cost_seconds += window.duration
            self._peak = _highest(self._peak, window.tally["peak"].tolist())
        if self._has_gap and not self.has_figures:
            self.resumed_at = now
        self.has_figures = True
        if event_time is not None and (self._has_gap or self._lag is not None):
            self._skip_the_past(now, now - event_time)
        if event_time is not None and not 0 < (self._event_time or 0) - event_time < SHORT_SPAN:
            self._event_time = event_time  # A replica that is a little behind moves no clock.
        if not 0 <= now - self.last.at < spacing:
            self.unsaved.append(self.open_sample)
            self.mark(now)
            self._cost, self._cost_seconds, self._peak = 0.0, 0.0, []
            self._skipped = None

    def _skip_the_past(self, now: float, lag: float) -> None:
        """After a gap, a sender first sends what it has kept meanwhile. That is not the present."""
        is_past = self._has_gap or lag < (self._lag or 0) - MAX_CATCH_UP
        self._has_gap, self._lag = False, lag if is_past and abs(lag) < MAX_CLOCK_OFFSET else None
        if is_past:
            self._skipped = Traffic.between(self.last, self.count(now))._replace(mean_latency=None)
            self._event_time = None  # What comes late is no lull.
            self.start_again(now)

    @property
    def present(self) -> Status:
        return self.status(time.time(), self.latest)

    @property
    def moment(self) -> Traffic:
        """The figures behind a decision that is made now."""
        traffic = self.traffic(time.time(), MOMENT)
        return self._skipped if self._skipped and not traffic.offered else traffic

    def _elapsed(self, now: float) -> tuple[float, float]:
        seconds, job_seconds = self._controller.so_far()
        if self._event_time and abs(now - self._event_time) < MAX_CLOCK_OFFSET:
            seconds += now - self._event_time  # A lull is time too, though no event says so yet.
        return self._seconds + seconds, self._job_seconds + job_seconds

    @property
    def open_sample(self) -> Sample:
        controller, latest, now = self._controller, self.latest, time.time()
        traffic, thresholds = Traffic.between(self.last, self.count(now)), controller.thresholds
        content = [each / (controller.replicas or 1) for each in controller.content.values()]
        error = latest.standard_error if latest else None
        mean = traffic.mean_latency
        if traffic.finished and not mean:  # Without ids, a long line takes longer to show it.
            mean = self.traffic(now).mean_latency
        return Sample(
            at=now,
            seconds=traffic.span,
            rate=traffic.rate,
            refused=traffic.refused,
            finished=traffic.finished,
            timed_out=traffic.timed_out,
            mean_latency=mean,
            latency={str(key): value for key, value in traffic.percentiles.items()},
            cost=self._cost / self._cost_seconds if self._cost_seconds else None,
            peak=_highest(self._peak, content)[:CLASSES_KEPT],
            in_force=list(controller.in_force.values())[:CLASSES_KEPT],
            advice=[thresholds[name] for name in controller.classes[:CLASSES_KEPT]],
            gradient=latest.average_gradient[:CLASSES_KEPT].tolist() if latest else [],
            error=None if error is None else error[:CLASSES_KEPT].tolist(),
            failed=traffic.failed,
        )


def _highest(these: list[float], those: list[float]) -> list[float]:
    return list(map(max, zip_longest(these, those, fillvalue=0.0)))
