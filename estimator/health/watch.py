"""Remembers a queue's last minute, so that its present can be told without waiting for a window."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple, Self

from ..control_loop import ControlLoop
from ..learning.usual import UsualTime
from ..tuning.tuner import Report
from .routes import FIRST_LATENCIES, Glimpses, RouteHealth, RouteStatus, glimpses
from .traffic import Traffic, TrafficCounts

# Seconds behind the present figures. The long span is for queues with fewer offers in the short.
SHORT_SPAN, LONG_SPAN, MIN_OFFERS = 10.0, 60.0, 20
LASTING = 2.0  # seconds for which a route must be slow, or jobs must stand in flight, to count
MAX_USUAL_FAILED_SHARE = 0.1  # With more failures, a latency is not that of a usual day.


class Status(NamedTuple):
    """A queue at one moment."""

    traffic: Traffic
    routes: list[RouteStatus]
    in_flight: int
    standing: int  # the fewest jobs in flight in the last seconds
    unfinished_for: float  # seconds in which jobs were in flight, and none has finished
    usual_latency: float | None
    price: float | None  # the latency that is as bad as a rejection, for the most patient class


class Mark(NamedTuple):
    counts: TrafficCounts
    routes: Glimpses


class HealthWatch:
    """Its owner calls `mark` about once a second. All times are on the owner's clock.

    `served_abandons` are by class, and count among the controller's departures.
    """

    def __init__(
        self,
        controller: ControlLoop,
        served_abandons: Mapping[str, int],
        usual: UsualTime,
        now: float,
    ) -> None:
        self._controller, self._served_abandons, self._usual = controller, served_abandons, usual
        self._routes = RouteHealth(controller.routes)
        self.start_again(now)

    @classmethod
    def since_start(
        cls, controller: ControlLoop, served_abandons: Mapping[str, int], now: float
    ) -> Self:
        """One whose first span holds all that the controller has seen so far."""
        watch = cls(controller, served_abandons, UsualTime(FIRST_LATENCIES), now)
        nothing = TrafficCounts(now, now, 0.0, 0, 0, 0, 0, 0, 0, 0, 0 * watch.last.latencies, {})
        watch._marks[0] = Mark(nothing, {})
        return watch

    def start_again(self, now: float) -> None:
        """Nothing before now is a part of the present."""
        self._marks = deque([Mark(self.count(now), glimpses(self._controller.routes))])
        self._moved_at = now  # when a job last finished, or none was in flight

    @property
    def last(self) -> TrafficCounts:
        return self._marks[-1].counts

    def mark(self, now: float) -> None:
        counts, before = self.count(now), self.last
        finished, seconds = counts.finished - before.finished, counts.seconds - before.seconds
        if finished or not counts.in_flight:
            self._moved_at = now
        lately = Traffic.between(self._start_of_span(counts).counts, counts)
        if finished and lately.mean_latency and (lately.failed or 0) < MAX_USUAL_FAILED_SHARE:
            self._usual.add(lately.mean_latency, finished, max(seconds, 0.0))
        routes = glimpses(self._controller.routes)
        self._routes.learn(self._marks[-1].routes, routes, max(seconds, 0.0))
        self._marks.append(Mark(counts, routes))
        while not 0 <= now - self._marks[1].counts.at <= LONG_SPAN:
            self._marks.popleft()

    def traffic(self, now: float, seconds: float | None = None) -> Traffic:
        """Of the last so many seconds, or else of the span behind the present figures."""
        counts = self.count(now)
        first = self._before(now - seconds) if seconds else self._start_of_span(counts)
        return Traffic.between(first.counts, counts)

    def status(self, now: float, latest: Report | None) -> Status:
        counts, table = self.count(now), self._controller.routes
        first = self._start_of_span(counts)
        since = self._before(now - LASTING).counts.at
        lasting = [each for each in self._marks if each.counts.at >= since]
        is_moving = counts.finished > self.last.finished or not counts.in_flight
        return Status(
            Traffic.between(first.counts, counts),
            self._routes.statuses(
                first.routes, [*(each.routes for each in lasting), glimpses(table)]
            ),
            counts.in_flight,
            min(counts.in_flight, *(each.counts.in_flight for each in lasting)),
            0.0 if is_moving else now - self._moved_at,
            self._usual.seconds or None,
            self._price(latest),
        )

    def _start_of_span(self, counts: TrafficCounts) -> Mark:
        first = self._before(counts.at - SHORT_SPAN)
        has_few = 0 < counts.offered - first.counts.offered < MIN_OFFERS
        return self._before(counts.at - LONG_SPAN) if has_few else first

    def _before(self, time: float) -> Mark:
        earlier = (each for each in reversed(self._marks) if each.counts.at <= time)
        return next(earlier, self._marks[0])

    def _price(self, latest: Report | None) -> float | None:
        if not latest or self._controller.settings.has_goal or not latest.prices.hold.all():
            return None
        return max((latest.prices.drop / latest.prices.hold).tolist(), default=0.0) or None

    def _elapsed(self, now: float) -> tuple[float, float]:
        """The seconds of event time so far, and the job-seconds if the owner keeps them."""
        return now, 0.0

    def count(self, now: float) -> TrafficCounts:
        controller = self._controller
        events = controller.events.values()
        arrived = sum(each["arrival"] for each in events)
        refused = sum(each["drop"] + each["throttle"] for each in events)
        abandoned = sum(each["abandon"] for each in events)
        finished = abandoned + sum(each["departure"] for each in events)
        content = sum(controller.content.values())
        jobs, leaked = round(content), sum(controller.findings.leaked.values())
        if controller.settings.unit == "size":
            jobs = max(arrived - finished, 1) if content else 0
        return TrafficCounts(
            now,
            *self._elapsed(now),
            offered=arrived + refused,
            refused=refused,
            finished=finished,
            timed_out=abandoned + sum(self._served_abandons.values()),
            failed=controller.routes.failed,
            in_flight=max(jobs - leaked, 0),
            set_aside=leaked,
            latencies=controller.latency_counts,
            by_hint={(k.class_, k.hint): (k.offered, k.refused) for k in controller.kinds},
        )
