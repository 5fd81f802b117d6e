"""What the safeguards of bounds.py are told about a class, and how that is read from a window."""

import math
from typing import NamedTuple

import numpy as np

from ...core.capacity import Capacity
from ...core.events import ARRIVAL, DEPARTURE, DROP, THROTTLE, Floats
from ...core.jit import kernel
from ...core.state import Records, grown
from ...core.window import Present, Window, usual_length

# An overload has this many offered jobs for each that can leave. Less is within the estimates'
# noise.
MIN_OVERLOAD = 1.1
# After this many windows of the usual length without a rejection, the gradient says nothing.
RECENT_WINDOWS = 20
# The step has learnt once its target rests on this many busy periods with rejections. Until then, a
# ceiling may replace its target.
MIN_STEP_EVIDENCE = 2.0


class Situation(NamedTuple):
    """What the safeguards know of one class on one replica.

    Amounts are in jobs, without those that were set aside.
    """

    model: Capacity
    limit: float  # in force
    in_flight: float
    peak: float  # the most in flight lately
    total_in_flight: float  # these two are of all classes
    total_peak: float
    classes: int
    price: float = math.inf  # the seconds of latency that are as bad as a rejection
    load: float = 0.0  # of this class and those priced no lower: offered rate over throughput
    is_cheapest: bool = True  # whether no class has a lower price
    demand: float = 0.0  # servers that the offered jobs of all classes would keep busy
    saturated_for: float = 0.0  # seconds since a server was free
    is_growing: bool = False  # whether clearly more jobs came than left in the last window
    rejecting_classes: int = 0
    # How many jobs of other classes and replicas its rejected jobs found in flight, on average. It
    # is None if the class rejected nothing.
    others: float | None = None
    present: Present = Present()
    rate: float = 0.0  # offered jobs per second just now, of all classes
    awaits_workers: bool = False
    stuck: float = 0.0  # jobs of which none has left for long
    step_evidence: float = 0.0  # the lossy busy periods that the step's target rests on

    @property
    def share(self) -> float:
        """The class's part of the jobs in flight."""
        return self.in_flight / (self.total_in_flight or 1) if self.classes > 1 else 1.0

    @property
    def is_rejecting(self) -> bool:
        return self.others is not None

    @property
    def step_has_learnt(self) -> bool:
        return self.step_evidence >= MIN_STEP_EVIDENCE


class Recent:
    """Each class's recent peak of jobs in flight, and the windows since its last rejection."""

    def __init__(self) -> None:
        self.peak, self._silence = np.zeros(0), np.zeros(0)

    def add(self, window: Window) -> None:
        if more := len(window.classes) - len(self.peak):
            self.peak = grown(self.peak, more)
            self._silence = np.pad(self._silence, (0, more), constant_values=RECENT_WINDOWS)
        _add(window.tally, float(usual_length(window.offered)), self.peak, self._silence)

    def is_silent(self, index: int) -> bool:
        return bool(self._silence[index] > RECENT_WINDOWS)


@kernel
def _add(tally: Records, usual_offers: float, peak: Floats, silence: Floats) -> None:
    offers = 0.0
    for i in range(len(tally)):
        offers += tally[i].events[ARRIVAL] + tally[i].events[DROP] + tally[i].events[THROTTLE]
    windows = min(offers / usual_offers, 1.0)  # A window that ended early counts as a part of one.
    for i in range(len(tally)):
        rejected = tally[i].events[DROP] + tally[i].events[THROTTLE]
        silence[i] = 0.0 if rejected else silence[i] + windows
        peak[i] = max(peak[i] * (1 - windows / RECENT_WINDOWS), tally[i].peak)


def situations(window: Window, prices: list[float], recent: Recent, size: float) -> list[Situation]:
    """One for each class. `prices` are in seconds, and `size` is that of a mean job."""
    model, classes, events = window.model, len(prices), window.tally["events"].tolist()
    content, rates = window.content.tolist(), window.arrival_rate.tolist()
    is_by_limit = not (window.stalled or window.damaged or window.tolled)
    drops = [each[DROP] * is_by_limit for each in events]
    has_throughput = model.has_knee and model.service_time
    throughput = window.replicas * model.throughput if has_throughput else math.inf
    growth = sum(each[ARRIVAL] + each[DROP] - MIN_OVERLOAD * each[DEPARTURE] for each in events)
    # The averaged rate is slow to follow a leap, so we also take this window's own offers, less two
    # standard deviations.
    at_least = window.offers - 2 * math.sqrt(window.offers)
    of_all = {
        "model": model,
        "total_in_flight": sum(content) / size,
        "total_peak": window.peak,
        "classes": classes,
        "awaits_workers": window.awaits_workers,
        "present": window.present,
        "rate": max(sum(rates), at_least / (window.duration or math.inf)) / window.replicas,
        "demand": sum(rates) / window.replicas * model.quickest_service_time,
        "saturated_for": window.saturated_for,
        "is_growing": growth > 1,
        "rejecting_classes": classes - drops.count(0.0),
    }
    by_class = window.in_force - window.leaked, recent.peak, window.stuck
    limits, peaks, stuck = (each.tolist() for each in by_class)
    others = window.tally["others_at_drops"].tolist()
    return [
        Situation(
            limit=limits[i] / size,
            in_flight=content[i] / size,
            peak=peaks[i] / size,
            price=price,
            load=sum([r for r, p in zip(rates, prices, strict=True) if p >= price]) / throughput,
            is_cheapest=price == min(prices),
            others=others[i] / drops[i] if drops[i] else None,
            stuck=stuck[i] / size,
            **of_all,  # type: ignore[arg-type]
        )
        for i, price in enumerate(prices)
    ]
