"""A queue's recent past, as an operator looks at it. It does not wait for windows to close."""

import time
from collections import deque
from itertools import zip_longest
from typing import NamedTuple

from queuetune.estimator import Report
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.learning import latency
from queuetune.estimator.learning.usual import UsualTime

from .history import CLASSES_KEPT, Sample

# Seconds behind the present figures. The long span is for queues with fewer offers in the short.
SHORT_SPAN, LONG_SPAN, MIN_OFFERS = 10.0, 60.0, 20
MOMENT = 1.0  # seconds behind the figures of a decision
# Event times further than this from our clock count from some other origin, as in a replay.
MAX_CLOCK_OFFSET = 86_400.0  # seconds
MAX_USUAL_FAILED_SHARE = 0.1  # With more failures, a latency is not that of a usual day.
MAX_UNSAVED = 120  # samples


class Counts(NamedTuple):
    """The counts of all classes together, since the timeline began."""

    at: float  # on our clock
    seconds: float  # of event time
    job_seconds: float
    offered: int
    refused: int
    finished: int
    timed_out: int
    failed: int
    latencies: latency.Histogram
    by_hint: dict[tuple[str, str], tuple[int, int]]  # offered and rejected, under a toll


class Traffic(NamedTuple):
    """All of one span."""

    span: float  # seconds
    rate: float  # offered jobs per second
    refused: float | None  # the share of them
    finished: int  # jobs that left, in time or not
    timed_out: float | None  # the share of those whose clients had given up
    failed: float | None  # the share of those that ended in an error
    mean_latency: float | None  # The time of unfinished jobs counts too.
    latencies: latency.Histogram  # if jobs have ids
    refused_by_hint: dict[tuple[str, str], float]

    @classmethod
    def between(cls, first: Counts, last: Counts) -> "Traffic":
        span, job_seconds = last.seconds - first.seconds, last.job_seconds - first.job_seconds
        offered, finished = last.offered - first.offered, last.finished - first.finished
        by_hint = {}
        for hint, (hinted, refused) in last.by_hint.items():
            hinted_before, refused_before = first.by_hint.get(hint, (0, 0))
            if hinted > hinted_before and refused >= refused_before:
                by_hint[hint] = (refused - refused_before) / (hinted - hinted_before)
        span = span if span > 0 else max(last.at - first.at, 0.0)
        return cls(
            span,
            offered / span if span else 0.0,
            (last.refused - first.refused) / offered if offered else None,
            finished,
            min((last.timed_out - first.timed_out) / finished, 1.0) if finished else None,
            min((last.failed - first.failed) / finished, 1.0) if finished else None,
            job_seconds / finished if finished else None,
            last.latencies - first.latencies,
            by_hint,
        )

    @property
    def percentiles(self) -> dict[int, float]:
        return latency.percentiles(self.latencies)


class Timeline:
    """`served_abandons` are by class, and count among the controller's departures."""

    def __init__(
        self, controller: ControlLoop, served_abandons: dict[str, int], usual: UsualTime
    ) -> None:
        self.latest: Report | None = None
        self.unsaved: deque[Sample] = deque(maxlen=MAX_UNSAVED)
        self.has_figures = False  # whether any message has come since it began
        self._controller, self._served_abandons, self._usual = controller, served_abandons, usual
        self._seconds = self._job_seconds = 0.0  # of the closed windows
        self._cost = self._cost_seconds = 0.0  # these three since the last sample
        self._peak: list[float] = []
        self._event_time: float | None = None  # of the latest
        self._counts = deque([self._count()])
        self._moved_at = time.time()  # when a sample last had a job finish, or none in flight
        self._has_gap = False

    def note_gap(self) -> None:
        """The next batch brings the time of events that we never saw, so it starts a new span."""
        self._has_gap = True

    def add(self, reports: list[Report], event_time: float | None, spacing: float) -> None:
        """Take note after a batch, with the time of its last event. Samples are `spacing` apart."""
        for report in reports:
            self.latest, window = report, report.window
            self._seconds += window.duration
            self._job_seconds += sum(window.job_seconds.tolist())
            self._cost += sum(report.cost.tolist()) * window.duration
            self._cost_seconds += window.duration
            self._peak = _highest(self._peak, window.tally["peak"].tolist())
        self.has_figures = True
        if self._has_gap and event_time is not None:
            self._event_time, self._moved_at = None, time.time()  # What comes late is no lull.
            self._counts, self._has_gap = deque([self._count()]), False
        if event_time is not None and not 0 < (self._event_time or 0) - event_time < SHORT_SPAN:
            self._event_time = event_time  # A replica that is a little behind moves no clock.
        if not 0 <= time.time() - self._counts[-1].at < spacing:
            self._close_sample(self._count())

    def _close_sample(self, now: Counts) -> None:
        sample = self._sample(now)
        if sample.finished or not self.in_flight:
            self._moved_at = now.at
        lately = self._traffic(now)
        if (
            sample.finished
            and lately.mean_latency
            and (lately.failed or 0) < MAX_USUAL_FAILED_SHARE
        ):
            self._usual.add(lately.mean_latency, sample.finished, sample.seconds)
        self.unsaved.append(sample)
        self._counts.append(now)
        while not 0 <= now.at - self._counts[1].at <= LONG_SPAN:
            self._counts.popleft()
        self._cost, self._cost_seconds, self._peak = 0.0, 0.0, []

    @property
    def open_sample(self) -> Sample:
        return self._sample(self._count())

    @property
    def traffic(self) -> Traffic:
        return self._traffic(self._count())

    def _traffic(self, now: Counts) -> Traffic:
        first = self._before(now, SHORT_SPAN)
        if 0 < now.offered - first.offered < MIN_OFFERS:
            first = self._before(now, LONG_SPAN)
        return Traffic.between(first, now)

    @property
    def moment(self) -> Traffic:
        now = self._count()
        return Traffic.between(self._before(now, MOMENT), now)

    def _before(self, now: Counts, seconds: float) -> Counts:
        earlier = (each for each in reversed(self._counts) if each.at <= now.at - seconds)
        return next(earlier, self._counts[0])

    @property
    def in_flight(self) -> int:
        """Jobs, without the leaked ones and the streams."""
        controller = self._controller
        if controller.settings.unit == "size":
            counts = controller.events.values()
            jobs = sum(each["arrival"] - each["departure"] - each["abandon"] for each in counts)
            jobs = max(jobs, 1) if any(controller.content.values()) else 0
        else:
            jobs = round(sum(controller.content.values()))
        return max(jobs - sum(controller.findings.leaked.values()), 0)

    @property
    def unfinished_for(self) -> float:
        """Seconds in which jobs were in flight, and none has finished."""
        if self._count().finished > self._counts[-1].finished or not self.in_flight:
            return 0.0
        return time.time() - self._moved_at

    def _count(self) -> Counts:
        controller, now = self._controller, time.time()
        seconds, job_seconds = controller.so_far()
        if self._event_time and abs(now - self._event_time) < MAX_CLOCK_OFFSET:
            seconds += now - self._event_time  # A lull is time too, though no event says so yet.
        events = controller.events.values()
        refused = sum(each["drop"] + each["throttle"] for each in events)
        abandoned = sum(each["abandon"] for each in events)
        return Counts(
            at=now,
            seconds=self._seconds + seconds,
            job_seconds=self._job_seconds + job_seconds,
            offered=refused + sum(each["arrival"] for each in events),
            refused=refused,
            finished=abandoned + sum(each["departure"] for each in events),
            timed_out=abandoned + sum(self._served_abandons.values()),
            failed=controller.routes.failed,
            latencies=controller.latency_counts,
            by_hint={(k.class_, k.hint): (k.offered, k.refused) for k in controller.kinds},
        )

    def _sample(self, now: Counts) -> Sample:
        controller, latest = self._controller, self.latest
        traffic, thresholds = Traffic.between(self._counts[-1], now), controller.thresholds
        content = [each / (controller.replicas or 1) for each in controller.content.values()]
        error = latest.standard_error if latest else None
        return Sample(
            at=now.at,
            seconds=traffic.span,
            rate=traffic.rate,
            refused=traffic.refused,
            finished=traffic.finished,
            timed_out=traffic.timed_out,
            mean_latency=traffic.mean_latency,
            latency={str(key): value for key, value in traffic.percentiles.items()},
            cost=self._cost / self._cost_seconds if self._cost_seconds else None,
            peak=_highest(self._peak, content)[:CLASSES_KEPT],
            in_force=list(controller.in_force.values())[:CLASSES_KEPT],
            advice=[thresholds[name] for name in controller.classes[:CLASSES_KEPT]],
            gradient=latest.average_gradient[:CLASSES_KEPT].tolist() if latest else [],
            error=None if error is None else error[:CLASSES_KEPT].tolist(),
        )


def _highest(these: list[float], those: list[float]) -> list[float]:
    return list(map(max, zip_longest(these, those, fillvalue=0.0)))
