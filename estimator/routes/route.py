"""One route: its jobs in flight, what they show, and the limits that follow from that.

A route has no limit until one of three things gives it one, and then the lowest holds:

    breaker.py     its jobs hang or fail slowly
    own_limit.py   its jobs wait in a line, and have lately done so
    sharing.py     it delays other routes by more than its jobs are worth
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from ..core.cost import DEFAULT_DROP_COST
from ..core.events import ARRIVAL, DEPARTURE, NO_ID
from ..core.routes import RouteLimit
from ..core.settings import Settings
from ..core.window import MAX_STRETCH
from ..learning.waits import MAX_UNFINISHED
from .breaker import FAILS, Breaker
from .latency import KEPT_JOBS, Latency
from .load import Load
from .own_limit import OwnLimit, Row
from .share import Share

# A route keeps this many past jobs, so that a new loop of its own can learn the calm day from them.
PAST_JOBS = 200
MIN_LINE_JOBS = 4  # A route with fewer jobs in flight is not worth a loop of its own.
# A route's loop is dropped IDLE_SECONDS after its last wait or rejection. One that has found a
# knee, and so has limits, is kept for IDLE_SECONDS_WITH_KNEE.
IDLE_SECONDS, IDLE_SECONDS_WITH_KNEE = 2.0, 600.0
MAX_REPLICA_LAG = 0.1  # seconds by which one replica's events may come later than another's
# A wait is short if the latency stays below SHORT_WAIT_FACTOR times the lowest that the route has
# had while late, and also below SHORT_WAIT_SHARE of the price.
SHORT_WAIT_FACTOR, SHORT_WAIT_SHARE = 2.0, 0.4
# The median latency cannot be late unless half of the jobs are. So while no more than
# MAX_LATE_SHARE of a route's jobs leave late, a glance at its load is enough. It then gets a full
# look only after MAX_LOOK_GAP seconds or MAX_UNSEEN_JOBS jobs.
MAX_LATE_SHARE, MAX_LOOK_GAP, MAX_UNSEEN_JOBS = 1 / 3, 4.0, 500

WAITS = "its jobs wait in a line that costs more than rejecting"


# A job in flight: when it came, its class, its number among the route's offers, and what the late
# routes' jobs were waiting then. This is a plain tuple, since every job makes one.
Visit: TypeAlias = tuple[float, str, int, float]
Leaving: TypeAlias = tuple[Visit, float, int, bool]  # with the time, the event and any failure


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
        self.on_time_at = self._admitted_at = now
        self._looked_at = self._glanced_at = now  # Every look is a glance too.
        self.rejected_at = self._waited_at = -math.inf
        self._inside = defaultdict[str, dict[int, Visit]](dict)  # by replica and id
        # Jobs from before a repair still hold places, but they say nothing of the route as it is
        # now.
        self._repaired_at = -math.inf
        self._past: deque[Leaving] = deque(maxlen=PAST_JOBS)
        self._left: list[Leaving] = []  # since the last look
        self._late_after = 0.0  # seconds, as of the last look
        # These count the jobs of `_left` from before the last glance, and the late ones since.
        self._left_before = self._left_late = 0

    @property
    def seen_at(self) -> float:
        return max(self._admitted_at, self.rejected_at)

    # Events. Every job pays for these methods, so they leave all that they can to the next look.

    def admit(self, replica: str, time: float, class_: str, name: int, others_wait: float) -> None:
        number = self.offered = self.offered + 1
        inside, self._admitted_at = self._inside[replica], time
        if name in inside or name == NO_ID:
            name = NO_ID + number
        inside[name] = time, class_, number, 0.0 if self.latency.is_late else others_wait
        self.classes.add(class_)
        if self.own:
            self.own.unfed.append((time, ARRIVAL, class_, number, False))

    def reject(self, time: float, event: int, class_: str, price: float) -> None:
        self.offered, self.rejected, self.rejected_at = self.offered + 1, self.rejected + 1, time
        self.classes.add(class_)
        self.load.add_rejection(price)
        if self.own:
            self.own.unfed.append((time, event, class_, self.offered, False))

    def leave(self, replica: str, time: float, event: int, name: int, failed: bool) -> bool:
        """Returns False, and does nothing, unless the job is one of this route's."""
        job = self._inside[replica].pop(name, None)
        if job is None:
            return False
        self._left.append((job, time, event, failed))
        if time - job[0] > self._late_after:
            self._left_late += 1
        if failed:
            self.failed += 1
        return True

    def leave_unnamed(self, replica: str, time: float, event: int, failed: bool) -> None:
        """A job that leaves with no known id is taken to be the replica's oldest."""
        if not self.leave(replica, time, event, next(iter(self._inside[replica]), NO_ID), failed):
            self.failed += failed

    def _take_leavings(self, wait: float) -> list[tuple[float, float]]:
        """Returns when each served job came, and its latency."""
        left, self._left, served = self._left, [], []
        if self._repaired_at > -math.inf:
            left = [each for each in left if each[0][0] >= self._repaired_at]
        self._past.extend(left)
        if self.own:
            self.own.unfed += [(at, how, job[1], job[2], failed) for job, at, how, failed in left]
        # Only the latest jobs describe the present. But any job may be the trial of a cut route.
        for job, time, event, failed in left if self.breaker.fault else left[-KEPT_JOBS:]:
            came, _, _, others_wait = job
            if came < self._repaired_at:
                continue
            seconds, is_served = time - came, event == DEPARTURE and not failed
            if is_served or seconds > self.latency.high:  # A quick error says nothing of a wait.
                self.latency.add(came, time)
            if failed:
                self.breaker.add_failure(seconds)
            elif is_served:
                served.append((came, seconds))
                if others_wait:
                    self.share.add_served(seconds, min(others_wait, wait))
                if self.breaker.add_served(came, time, self.price):
                    self._begin_anew(came)
        return served

    def _begin_anew(self, repaired_at: float) -> None:
        self._repaired_at, self.own = repaired_at, None
        self._past.clear()
        self.share.caps.clear()
        self.latency.forget_recent()

    def forget_jobs(self, replica: str) -> None:
        """Forget a replica's jobs, because it has gone or because their departures were lost."""
        if self._inside.pop(replica, None):
            self.own = None

    @property
    def in_flight(self) -> int:
        return sum(map(len, self._inside.values()))

    @property
    def has_served_first_job(self) -> bool:
        """Whether its earliest job has left. Until then, only the quick jobs have been seen."""
        came = self.latency.first_came
        return came < math.inf and all(job[0] > came for job in self._telling_jobs())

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

    def _telling_jobs(self) -> list[Visit]:
        since = self._repaired_at
        return [
            job for inside in self._inside.values() for job in inside.values() if job[0] >= since
        ]

    # What they show

    def needs_look(self, now: float) -> bool:
        """Whether it may be in trouble, or has much to learn. Otherwise a glance is enough."""
        is_limited = self.own or self.share.caps or self.breaker.fault
        if is_limited or self.latency.is_late or self.rejected_at > self._looked_at:
            return True
        if left := len(self._left) - self._left_before:
            is_suspect = self._left_late > MAX_LATE_SHARE * left
        else:
            oldest = (next(iter(inside.values())) for inside in self._inside.values() if inside)
            is_suspect = any(now - job[0] > self._late_after for job in oldest)
        return (
            is_suspect
            or self.is_crowded
            or self._is_crowd(self.in_flight)
            or self.latency.would_learn_from(len(self._left))
            or len(self._left) > MAX_UNSEEN_JOBS
            or now - self._looked_at > MAX_LOOK_GAP
        )

    def _is_crowd(self, jobs: int) -> bool:
        demand = self.load.admitted_rate * self.latency.mean
        return jobs > MAX_STRETCH * demand + 3 * math.sqrt(demand) + 2

    def glance(self, around: Surroundings) -> bool:
        """Follow the load alone. Returns whether all is calm."""
        now, is_late = around.now, self.latency.is_late
        seconds, self._glanced_at = now - self._glanced_at, now
        self._left_before, self._left_late = len(self._left), 0
        is_calm = now > around.troubled_at + self.price and not is_late
        self.load.look(seconds, self.offered, is_calm)
        self.share.look(seconds)
        if not is_late:
            self.on_time_at = now
        return is_calm

    def look(self, around: Surroundings) -> None:
        now, latency, self.price = around.now, self.latency, self._price(around)
        for replica in [name for name, jobs in self._inside.items() if len(jobs) > MAX_UNFINISHED]:
            self.forget_jobs(replica)
        served, jobs = self._take_leavings(around.wait), self._telling_jobs()
        self.jobs, came = Counter([job[1] for job in jobs]), [job[0] for job in jobs]
        latency.look(now, came, self.price)
        self.breaker.look(now, came, self.price)
        calm_from = around.troubled_at + self.price if self.glance(around) else math.inf
        latency.learn([(seconds, came > calm_from) for came, seconds in served])
        self.is_crowded = self._is_crowd(len(jobs))
        self._looked_at, self._late_after = now, latency.late_after(self.price)
        if self.is_crowded or latency.present > latency.high:
            self._waited_at = now

    def _price(self, around: Surroundings) -> float:
        """The price of a rejection in the route's cheapest class.

        A default price follows the queue's typical job, and may be far too low for a route of long
        jobs. So it is raised to the default that the route's own mean latency would give.
        """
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
        for (came, class_, number, _), left, event, failed in self._past:
            yield came, ARRIVAL, class_, number, False
            yield left, event, class_, number, failed
        for came, class_, number, _ in self._telling_jobs():
            yield came, ARRIVAL, class_, number, False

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
        """The limits of the route's own loop, raised to allow a short wait unless the route surges.

        If jobs wait under the usual load, they have become slower, or other routes hold the
        servers. Either may end at any moment, and behind a tight limit the model would not see
        that. So the limit leaves room for a short wait. That room grows with the admitted rate, so
        the limit rises by itself once the jobs get through faster.
        """
        limits = self.own.limits if self.own else {}
        seconds = min(SHORT_WAIT_FACTOR * self.latency.lowest_late, SHORT_WAIT_SHARE * self.price)
        least = 0.0 if self.load.is_surging else self.load.admitted_rate * seconds
        dearest = max(limits.values(), default=0)
        return {name: limit * max(least / dearest, 1.0) for name, limit in limits.items()}

    def _trial_limit(self, around: Surroundings) -> int:
        """The limit of a cut route: one, or a place beyond its hung jobs when a trial is due."""
        if not self.breaker.is_trial_due(around.now, self._admitted_at):
            return 1
        held = [len(inside) for inside in self._inside.values()]
        return min(held) + 1 if len(held) >= around.replicas else 1
