"""What a line holds of one class, and the limits on that."""

import math
import random
from collections.abc import Collection

from .seats import Seats
from .tenants import Tenants, spare_places
from .toll import Key, LocalClassRules

MAX_IDLE_KINDS = 1024  # of a class, beyond those that have jobs inside

OTHER_ROUTES = "*"


class KindInside:
    __slots__ = "jobs", "room", "weight"

    def __init__(self) -> None:
        self.jobs, self.weight, self.room = 0, 0.0, 0.0


class ClassState:
    """Its owner locks it."""

    __slots__ = (
        "class_rules",
        "content",
        "elsewhere",
        "feedback",
        "is_commanded",
        "jobs",
        "kinds",
        "min",
        "named_routes",
        "route_elsewhere",
        "route_jobs",
        "route_limits",
        "tenants",
        "threshold",
        "wake_above",
    )

    def __init__(self, threshold: int) -> None:
        self.threshold, self.is_commanded = threshold, False
        self.feedback: dict[str, float] = {}
        self.class_rules: LocalClassRules | None = None
        self.route_limits: dict[str, int] = {}
        self.named_routes: Collection[str] = ()  # in the last command, with or without a limit
        self.min = 0  # While the content is below this, no route's limit rejects a job.
        self.tenants: Tenants | None = None  # once a job has named one
        self.empty()

    def empty(self) -> None:
        self.jobs, self.content = 0, 0.0
        # What the job that is being judged has found in the host's other workers.
        self.elsewhere = self.route_elsewhere = 0
        self.kinds: dict[Key, KindInside] = {}
        self.route_jobs: dict[str, int] = {}  # of only those routes that have any
        self.wake_above = self.threshold / 2  # The tuning must hear at once of a higher content.

    def set_threshold(self, threshold: int) -> None:
        if threshold != self.threshold:
            self.threshold, self.wake_above = threshold, threshold / 2

    def look_elsewhere(self, host: Seats, class_: str, route: str, came: float) -> None:
        """The other workers' jobs are counted exactly only where a limit may be reached."""
        most = self.elsewhere = host.taken_by_others
        self.route_elsewhere = 0
        if most and self.content + most >= self.threshold:
            self.elsewhere = host.found_elsewhere(came, class_)
        if most and self.route_limits:
            limit, jobs = self._limit_and_jobs(route)
            if jobs + most >= limit:
                self.route_elsewhere = host.found_elsewhere(came, class_, route)

    def _limit_and_jobs(self, route: str) -> tuple[float, int]:
        """The routes that a command does not name share any limit of OTHER_ROUTES."""
        limits, jobs = self.route_limits, self.route_jobs
        if OTHER_ROUTES in limits and (route == OTHER_ROUTES or route not in self.named_routes):
            named = sum(jobs.get(name, 0) for name in self.named_routes if name != OTHER_ROUTES)
            return limits[OTHER_ROUTES], self.jobs - named + self.route_elsewhere
        return limits.get(route, math.inf), jobs.get(route, 0) + self.route_elsewhere

    def is_route_full(self, route: str) -> bool:
        limit, jobs = self._limit_and_jobs(route)
        return jobs >= limit and self.content >= self.min

    def route_has_spare_place(self, route: str) -> bool:
        """Whether it can take a light tenant's job. A route that is shut cannot."""
        limit, jobs = self._limit_and_jobs(route)
        return self.content < self.min or (limit > 0 and jobs < limit + spare_places(limit))

    def throttles(self) -> bool:
        rule = self.feedback
        gain = rule.get("gain", 1.0) if self.jobs >= rule.get("level", 0) else 1.0
        return random.random() >= gain - rule.get("slope", 0.0) * self.jobs

    def any_kind_inside(self) -> KindInside:
        return next(each for each in self.kinds.values() if each.jobs)

    def add_kind(self, key: Key) -> KindInside:
        if len(self.kinds) >= MAX_IDLE_KINDS + 2 * self.jobs:
            self.weigh()
        kind = self.kinds[key] = KindInside()
        if self.class_rules:
            kind.weight, kind.room = self.class_rules.rule(key)
        return kind

    def weigh(self) -> float:
        """The work inside, by the present rules. Kinds without jobs are forgotten."""
        self.kinds = {key: kind for key, kind in self.kinds.items() if kind.jobs}
        for key, kind in self.kinds.items():
            kind.weight, kind.room = self.class_rules.rule(key) if self.class_rules else (0.0, 0.0)
        return sum(kind.weight * kind.jobs for kind in self.kinds.values())
