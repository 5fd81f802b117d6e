"""Each route's figures over a span, and what is going on there."""

from collections.abc import Sequence
from enum import StrEnum
from statistics import median_low
from typing import NamedTuple

from ..learning.usual import UsualTime
from ..routes.breaker import HANGS
from ..routes.route import Route
from ..routes.table import RouteTable
from .traffic import share

MIN_COUNT, MIN_SHARE = 3, 0.05  # of a route's jobs that fail or are rejected. Less may be chance.
# A route is slower beyond both these factors: on its usual median, and on its 90th percentile.
MEDIAN_FACTOR, HIGH_FACTOR = 2.0, 1.25
MIN_SLOW_JOBS = 10  # in the span. Fewer may just be long ones.
MIN_PILE = 10  # jobs in flight
FIRST_LATENCIES = 30  # jobs, after which an incident no longer moves a usual latency


class RouteState(StrEnum):
    """The gravest stands first."""

    HANGS = "hangs"
    FAILS = "fails"
    YIELDS = "yields"  # It is limited for the sake of another route.
    WAITS = "waits"
    SLOWER = "slower"
    PILES_UP = "piles_up"  # Some of its jobs stay in flight, though it is not seen to hang.
    REJECTED = "rejected"  # for none of those causes, as by the limit of its class
    RECOVERED = "recovered"  # The span has failures or rejections, but they have stopped.
    FINE = "fine"


class Glimpse(NamedTuple):
    """A route at one moment. The first three are counts since its start."""

    offered: int = 0
    rejected: int = 0
    failed: int = 0
    in_flight: int = 0
    latency: float | None = None
    is_crowded: bool = False
    is_surging: bool = False
    is_cut: bool = False

    @classmethod
    def of(cls, route: Route) -> "Glimpse":
        latency = route.latency
        # With too few jobs to tell, a route takes its usual latency for the present one.
        present = None if latency.present == latency.usual else latency.present
        counts = route.offered, route.rejected, route.failed, route.in_flight
        signs = route.is_crowded, route.load.is_surging, bool(route.breaker.fault)
        return cls(*counts, present or None, *signs)


Glimpses = dict[str, Glimpse]


def glimpses(table: RouteTable) -> Glimpses:
    return {name: Glimpse.of(route) for name, route in table.routes.items()}


class RouteJobs(NamedTuple):
    """Those of one span."""

    offered: int
    rejected: int
    finished: int
    failed: int

    @classmethod
    def between(cls, first: Glimpse | None, last: Glimpse) -> "RouteJobs":
        if not first or first.offered > last.offered:  # It is new, or lost its place meanwhile.
            first = Glimpse()
        offered, rejected = last.offered - first.offered, last.rejected - first.rejected
        finished = max(offered - rejected + first.in_flight - last.in_flight, 0)
        return cls(offered, rejected, finished, last.failed - first.failed)

    @property
    def rejected_share(self) -> float | None:
        return share(self.rejected, self.offered)

    @property
    def failed_share(self) -> float | None:
        return share(self.failed, self.finished)


class RouteStatus(NamedTuple):
    name: str
    state: RouteState
    jobs: RouteJobs
    in_flight: int
    latency: float | None  # the median of its latest jobs, where an unfinished one has its age
    usual_latency: float | None
    is_surging: bool  # whether far more jobs than usual have come in the span
    yields_to: str | None = None

    @property
    def slowdown(self) -> float:
        return self.latency / self.usual_latency if self.latency and self.usual_latency else 1.0

    @property
    def has_many_jobs(self) -> bool:
        return self.jobs.finished + self.in_flight >= MIN_SLOW_JOBS


class Usual:
    """A route's latency outside incidents.

    The control loop accepts a slower route within seconds, so as not to reject for its sake. Its
    clients do not, so here a slowdown is remembered as one for longer.
    """

    def __init__(self) -> None:
        self.median, self._high = UsualTime(FIRST_LATENCIES), UsualTime(FIRST_LATENCIES)

    def add(self, route: Route, served: int, seconds: float) -> None:
        if route.latency.usual and served > 0:
            self.median.add(route.latency.usual, served, seconds)
            self._high.add(route.latency.high, served, seconds)

    def is_exceeded_by(self, latency: float | None) -> bool:
        most = max(MEDIAN_FACTOR * self.median.seconds, HIGH_FACTOR * self._high.seconds)
        return 0 < most < (latency or 0)


class RouteHealth:
    def __init__(self, table: RouteTable) -> None:
        self._table, self._usual = table, dict[str, Usual]()

    def learn(self, before: Glimpses, now: Glimpses, seconds: float) -> None:
        self._usual = {name: self._usual.get(name) or Usual() for name in now}
        for name, usual in self._usual.items():
            jobs = RouteJobs.between(before.get(name), now[name])
            usual.add(self._table.routes[name], jobs.finished - jobs.failed, seconds)

    def statuses(self, first: Glimpses, latest: Sequence[Glimpses]) -> list[RouteStatus]:
        """The gravest come first, and among like ones those with a surge, and then the busiest.

        `first` are from the start of the span. A route is late for a moment now and then, so what
        is going on is judged by the `latest` few glimpses together. The last are of the present.
        """
        routes, order = self._table.routes, list(RouteState)
        found = [
            self._status(route, first.get(name), [each[name] for each in latest if name in each])
            for name, route in routes.items()
        ]

        def rank(each: RouteStatus) -> tuple[int, bool, int]:
            is_cause = each.is_surging and each.state != RouteState.FINE
            return order.index(each.state), not is_cause, -routes[each.name].offered

        return sorted(found, key=rank)

    def _status(self, route: Route, first: Glimpse | None, latest: list[Glimpse]) -> RouteStatus:
        now, usual = latest[-1], self._usual.get(route.name) or Usual()
        jobs = RouteJobs.between(first, now)
        has_latency = now.latency and (
            jobs.finished > jobs.failed or now.in_flight or route.latency.is_late
        )
        status = RouteStatus(
            route.name,
            RouteState.FINE,
            jobs,
            now.in_flight,
            median_low(each.latency for each in latest if each.latency) if has_latency else None,
            usual.median.seconds or None,
            bool(first and first.is_surging) or all(each.is_surging for each in latest[-2:]),
        )
        if not (any(jobs) or now.in_flight):
            return status
        is_limited = route.name in self._table.in_force
        is_slow = status.has_many_jobs and usual.is_exceeded_by(status.latency)
        was_cut = any(each and each.is_cut for each in (first, *latest))
        state = _state(route, status, latest, is_limited, is_slow, was_cut)
        yields_to = route.share.yields_to if state == RouteState.YIELDS else None
        return status._replace(state=state, yields_to=yields_to)


def _state(
    route: Route,
    status: RouteStatus,
    latest: list[Glimpse],
    is_limited: bool,
    is_slow: bool,
    was_cut: bool,
) -> RouteState:
    jobs, lately = status.jobs, RouteJobs.between(latest[0], latest[-1])
    has_failed = _is_notable(jobs.failed, jobs.finished)
    was_rejected = _is_notable(jobs.rejected, jobs.offered)
    if route.breaker.fault:
        return RouteState.HANGS if route.breaker.fault == HANGS else RouteState.FAILS
    if was_cut and lately.finished > lately.failed and not (is_limited or is_slow):
        return RouteState.RECOVERED  # The jobs that hung may still end in errors for a while.
    if has_failed and goes_on(jobs.failed_share, lately.failed, lately.finished):
        return RouteState.FAILS
    is_rejected = was_rejected and goes_on(jobs.rejected_share, lately.rejected, lately.offered)
    if is_rejected and is_limited:
        return RouteState.YIELDS if route.share.caps else RouteState.WAITS
    if is_slow:
        return (
            RouteState.WAITS
            if is_limited or is_rejected or status.is_surging
            else RouteState.SLOWER
        )
    is_piled = all(each.in_flight >= MIN_PILE and each.is_crowded for each in latest)
    if is_piled and (status.usual_latency or not jobs.finished):
        return RouteState.PILES_UP
    if is_rejected:
        return RouteState.REJECTED
    return RouteState.RECOVERED if has_failed or was_rejected else RouteState.FINE


def _is_notable(part: int, whole: int) -> bool:
    return part >= max(MIN_COUNT, MIN_SHARE * whole)


def goes_on(share_in_span: float | None, hit: float | None, jobs: int) -> bool:
    """Trouble is over once so many of the latest `jobs` were spared that it is not chance."""
    return bool(hit) or jobs * (share_in_span or 0) < MIN_COUNT
