"""One route: its jobs in flight, what they show, and the limits that follow from that.

A route has no limit until one of three things gives it one, and then the lowest holds:

    breaker.py     its jobs hang or fail slowly
    own_limit.py   its jobs wait in a line, and have lately done so
    sharing.py     it delays other routes by more than its jobs are worth
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

from ..core.cost import DEFAULT_DROP_COST
from ..core.events import ARRIVAL, DEPARTURE, NO_ID
from ..core.routes import RouteLimit
from ..core.settings import Settings
from ..core.window import MAX_STRETCH
from ..learning.waits import MAX_UNFINISHED
from .breaker import FAILS, Breaker
from .latency import Latency
from .load import Load
from .own_limit import OwnLimit, Row
from .share import Share

PAST_JOBS = 200  # from which a route's own loop learns the calm day, when it is first needed
MIN_LINE_JOBS = 4  # in flight. Fewer are not worth a loop.
# A loop is dropped so long after the route's last wait or rejection: without a knee, and with one.
IDLE_SECONDS, IDLE_SECONDS_WITH_KNEE = 2.0, 600.0
MAX_REPLICA_LAG = 0.1  # seconds by which one replica's events may come later than another's
# A wait is short if it keeps the latency below both this factor on the lowest that the route has
# had in its trouble, and this share of the price.
SHORT_WAIT_FACTOR, SHORT_WAIT_SHARE = 2.0, 0.4

WAITS = "its jobs wait in a line that costs more than rejecting"


class Visit(NamedTuple):
    came: float
    class_: str
    number: int  # among the route's offers
    others_wait: float  # what the late routes' jobs were waiting when it came


class Surroundings(NamedTuple):
    """What a route is told of its queue."""

    settings: Settings
    prices: dict[str, float]  # of a rejection in each class, in seconds
    now: float = -math.inf
    replicas: int = 1
    default_price: float = 0.0
    wait: float = 0.0  # a typical one, of the late routes
    troubled_at: float = -math.inf  # when a route was last late or rejected
    may_tune: bool = True  # whether it may begin a loop of its own


class Route:
    def __init__(self, name: str, now: float) -> None:
        self.name = name
        self.latency, self.load = Latency(), Load()
        self.breaker, self.share = Breaker(self.latency, now), Share(self.latency)
        self.own: OwnLimit | None = None
        self.offered = self.rejected = self.failed = 0
        self.jobs: Counter[str] = Counter()  # in flight at the last look, by class
        self.classes: set[str] = set()
        self.price = 0.0  # of its cheapest class; the scale on which its times count as long
        self.is_crowded = False  # whether far more jobs are in flight than usual ones would keep
        self.in_force: dict[str, int] = {}  # the limits of each replica
        self.seen_at = self.on_time_at = self._looked_at = self._admitted_at = now
        self.rejected_at = self._waited_at = -math.inf
        self._inside: dict[str, dict[int, Visit]] = {}  # by replica and id
        self._repaired_at = -math.inf  # Jobs that came earlier still hold places, but tell nothing.
        self._past: deque[tuple[Visit, float, int, bool]] = deque(maxlen=PAST_JOBS)
        self._unlearnt: list[tuple[float, float]] = []  # when each came, and its latency

    # Events

    def offer(
        self, replica: str, time: float, event: int, class_: str, name: int, around: Surroundings
    ) -> None:
        self.offered, self.seen_at = self.offered + 1, time
        self.classes.add(class_)
        self.load.add(event == ARRIVAL, around.prices[class_])
        if event == ARRIVAL:
            inside, self._admitted_at = self._inside.setdefault(replica, {}), time
            key = NO_ID + self.offered if name == NO_ID or name in inside else name
            inside[key] = Visit(
                time, class_, self.offered, 0.0 if self.latency.is_late else around.wait
            )
            if len(inside) > MAX_UNFINISHED:
                self.forget_jobs(replica)
        else:
            self.rejected, self.rejected_at = self.rejected + 1, time
        if self.own:
            self.own.unfed.append((time, event, class_, self.offered, False))

    def holds(self, replica: str, name: int) -> bool:
        return name in self._inside.get(replica, ())

    def leave(
        self, replica: str, time: float, event: int, name: int, failed: bool, around: Surroundings
    ) -> None:
        """A job that leaves with no known id is taken to be the replica's oldest."""
        self.failed += failed
        if not (inside := self._inside.get(replica)):
            return
        job = inside.pop(name if name in inside else next(iter(inside)))
        if job.came < self._repaired_at:
            return
        seconds, is_served = time - job.came, event == DEPARTURE and not failed
        self._past.append((job, time, event, failed))
        if self.own:
            self.own.unfed.append((time, event, job.class_, job.number, failed))
        if is_served or seconds > self.latency.high:  # A quick error says nothing of a wait.
            self.latency.add(job.came, time)
        if failed:
            self.breaker.add_failure(seconds)
        elif is_served:
            self._unlearnt.append((job.came, seconds))
            self.share.add_served(seconds, min(job.others_wait, around.wait))
            if self.breaker.add_served(job.came, time, self.price):
                self._begin_anew(job.came)

    def _begin_anew(self, repaired_at: float) -> None:
        self._repaired_at, self.own = repaired_at, None
        self._past.clear()
        self.share.caps.clear()
        self.latency.forget_recent()

    def forget_jobs(self, replica: str) -> None:
        """They have gone with their replica, or their ends were lost."""
        if self._inside.pop(replica, None):
            self.own = None

    @property
    def in_flight(self) -> int:
        return sum(map(len, self._inside.values()))

    @property
    def is_at_rest(self) -> bool:
        """Whether nothing can change until its next job comes."""
        return not (
            self.in_flight
            or self.latency.is_late
            or self.share.caps
            or self.own
            or self.load.loss > 1e-3 * self.price
        )

    def _telling_jobs(self) -> Iterator[Visit]:
        for inside in self._inside.values():
            yield from (job for job in inside.values() if job.came >= self._repaired_at)

    # What they show

    def look(self, around: Surroundings) -> None:
        now, latency, jobs = around.now, self.latency, list(self._telling_jobs())
        seconds, self._looked_at = now - self._looked_at, now
        self.jobs, came = Counter(job.class_ for job in jobs), [job.came for job in jobs]
        self.price = self._price(around)
        latency.look(now, came, self.price)
        self.breaker.look(now, came, self.price)
        self.share.look(seconds)
        calm_from = around.troubled_at + self.price
        is_calm = now > calm_from and not latency.is_late
        self.load.look(seconds, is_calm)
        for job_came, job_seconds in self._unlearnt:
            latency.learn(job_seconds, is_calm and job_came > calm_from)
        self._unlearnt.clear()
        demand = self.load.admitted_rate * latency.mean
        self.is_crowded = len(jobs) > MAX_STRETCH * demand + 3 * math.sqrt(demand) + 2
        if not latency.is_late:
            self.on_time_at = now
        if self.is_crowded or latency.present > latency.high:
            self._waited_at = now

    def _price(self, around: Surroundings) -> float:
        """The default price is that of a typical job, and may be far too low for a long route."""
        price = min(around.prices[name] for name in self.classes)
        if any(around.settings.has_price(name) for name in self.classes):
            return price
        return max(price, DEFAULT_DROP_COST * self.latency.mean)

    def tune(self, around: Surroundings) -> None:
        """A route's own loop runs only while it may be needed, since most routes never wait."""
        has_line = self.jobs.total() >= MIN_LINE_JOBS and (self.latency.is_late or self.is_crowded)
        idle_for = around.now - max(self._waited_at, self.rejected_at)
        if not self.own and has_line and around.may_tune:
            self.own = OwnLimit(around.settings, self._past_rows())
        elif self.own and idle_for > (IDLE_SECONDS_WITH_KNEE if self.own.limits else IDLE_SECONDS):
            self.own = None
        if self.own:
            in_force = {name: limit * around.replicas for name, limit in self.in_force.items()}
            until = around.now - MAX_REPLICA_LAG * (around.replicas > 1)
            self.own.catch_up(until, in_force, max(self.price, around.default_price))

    def _past_rows(self) -> Iterator[Row]:
        for job, left, event, failed in self._past:
            yield job.came, ARRIVAL, job.class_, job.number, False
            yield left, event, job.class_, job.number, failed
        for job in self._telling_jobs():
            yield job.came, ARRIVAL, job.class_, job.number, False

    # What follows

    def limit(self, around: Surroundings) -> RouteLimit | None:
        if self.share.is_spared and not (self.share.caps or self.breaker.fault == FAILS):
            return None
        if self.breaker.fault:
            return {
                "limits": dict.fromkeys(sorted(self.classes), self._trial_limit(around)),
                "why": self.breaker.fault,
            }
        has_waited = around.now - self._waited_at < self.price
        own = self._own_limits() if has_waited else {}
        caps, untelling = self.share.caps, self.in_flight - self.jobs.total()
        lowest = {
            name: min(own.get(name, math.inf), caps.get(name, math.inf))
            for name in sorted({*own, *caps})
        }
        if not lowest:
            return None
        yields = any(cap <= lowest[name] for name, cap in caps.items())
        return {
            "limits": {
                name: math.ceil((jobs + untelling) / around.replicas)
                for name, jobs in lowest.items()
            },
            "why": f"it yields to {self.share.yields_to}" if yields else WAITS,
        }

    def _own_limits(self) -> dict[str, float]:
        """Where the load is as usual, the jobs have become slower, or others hold the servers.

        Either may end at any moment, and behind a tight limit the model would not see that. So
        the limit then leaves room for a short wait, and rises by itself as long as none appears.
        """
        limits = self.own.limits if self.own else {}
        seconds = min(SHORT_WAIT_FACTOR * self.latency.lowest_late, SHORT_WAIT_SHARE * self.price)
        least = 0.0 if self.load.is_surging else self.load.admitted_rate * seconds
        dearest = max(limits.values(), default=0)
        return {name: limit * max(least / dearest, 1.0) for name, limit in limits.items()}

    def _trial_limit(self, around: Surroundings) -> int:
        """The hung jobs fill a limit of one. A trial needs one place more than they hold."""
        if not self.breaker.is_trial_due(around.now, self._admitted_at):
            return 1
        held = [len(inside) for inside in self._inside.values()]
        return min(held) + 1 if len(held) >= around.replicas else 1
