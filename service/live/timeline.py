"""A queue's recent past, as an operator looks at it. It does not wait for windows to close."""

import time
from collections import deque
from itertools import zip_longest
from typing import NamedTuple

from queuetune.estimator import Controller, Report

SAMPLES = 120
LATELY, ENOUGH = 10.0, 50  # seconds of our clock, and offered jobs, behind the present figures


class Counts(NamedTuple):
    """Of all classes, since the timeline began."""

    at: float  # on our clock
    seconds: float  # of event time
    job_seconds: float
    offered: int
    refused: int
    left: int


class Traffic(NamedTuple):
    rate: float  # offered jobs per second
    refused: float | None  # the share of them
    mean_latency: float | None

    @classmethod
    def between(cls, first: Counts, last: Counts) -> "Traffic":
        _, seconds, job_seconds, offered, refused, left = (
            after - before for before, after in zip(first, last, strict=True)
        )
        rate = offered / seconds if seconds > 0 else 0.0
        return cls(
            rate, refused / offered if offered else None, job_seconds / left if left else None
        )


class Sample(NamedTuple):
    """Lists have an entry for each class, in the controller's order."""

    at: float
    rate: float
    refused: float | None
    mean_latency: float | None
    latency: dict[int, float]  # percentiles, if jobs have ids
    cost: float | None
    peak: list[float]  # of any one replica
    in_force: list[int]
    advice: list[int]
    gradient: list[float]
    error: list[float] | None


class Timeline:
    def __init__(self, controller: Controller) -> None:
        self.latest: Report | None = None
        self._controller = controller
        self._seconds = self._job_seconds = 0.0  # of the closed windows
        self._samples: deque[Sample] = deque(maxlen=SAMPLES)
        self._counts = deque([self._count()], maxlen=SAMPLES)
        self._cost = self._cost_seconds = 0.0  # these three since the last sample
        self._peak: list[float] = []

    def add(self, reports: list[Report], spacing: float) -> None:
        """After each batch. `spacing` is the seconds between samples."""
        for report in reports:
            self.latest, window = report, report.window
            self._seconds += window.duration
            self._job_seconds += sum(window.job_seconds.tolist())
            self._cost += sum(report.cost.tolist()) * window.duration
            self._cost_seconds += window.duration
            self._peak = _highest(self._peak, window.tally["peak"].tolist())
        if not 0 <= time.time() - self._counts[-1].at < spacing:
            self._samples.append(self._sample(counts := self._count()))
            self._counts.append(counts)
            self._cost, self._cost_seconds, self._peak = 0.0, 0.0, []

    @property
    def samples(self) -> list[Sample]:
        """The last may be unfinished, if there is no other."""
        return list(self._samples) or [self._sample(self._count())]

    @property
    def traffic(self) -> Traffic:
        now = self._count()
        earlier = [each for each in self._counts if each.at <= now.at - LATELY] or [self._counts[0]]
        enough = [each for each in earlier if each.offered <= now.offered - ENOUGH] or earlier[:1]
        traffic = Traffic.between(enough[-1], now)
        return traffic if now.offered > earlier[-1].offered else traffic._replace(rate=0.0)

    def _count(self) -> Counts:
        seconds, job_seconds = self._controller.so_far()
        events = self._controller.events.values()
        refused = sum(each["drop"] + each["throttle"] for each in events)
        offered = refused + sum(each["arrival"] for each in events)
        left = sum(each["departure"] + each["abandon"] for each in events)
        amounts = self._seconds + seconds, self._job_seconds + job_seconds
        return Counts(time.time(), *amounts, offered, refused, left)

    def _sample(self, counts: Counts) -> Sample:
        controller, latest = self._controller, self.latest
        content = [each / (controller.replicas or 1) for each in controller.content.values()]
        error = latest.standard_error if latest else None
        thresholds = controller.thresholds
        return Sample(
            counts.at,
            *Traffic.between(self._counts[-1], counts),
            controller.findings.overall_latency,
            self._cost / self._cost_seconds if self._cost_seconds else None,
            _highest(self._peak, content),
            list(controller.in_force.values()),
            [thresholds[name] for name in controller.classes],
            latest.average_gradient.tolist() if latest else [],
            None if error is None else error.tolist(),
        )


def _highest(these: list[float], those: list[float]) -> list[float]:
    return list(map(max, zip_longest(these, those, fillvalue=0.0)))
