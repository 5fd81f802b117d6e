"""A queue's routes: takes each event to its route, and finds the limits that they should have."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping

from ..core.events import ABANDON, ARRIVAL, DEPARTURE, NO_ID, Batch
from ..core.routes import OTHER_ROUTES, TRIAL, UNMATCHED, RouteLimit, route_in_words
from ..core.settings import Settings, of_class
from .breaker import FAILS, HANGS
from .cold_start import COLD_SECONDS, routes_in_first_line
from .route import Route, Surroundings
from .sharing import share_out, typical_wait

MAX_ROUTES = 200  # The others count as one route together.
MAX_OWN_LOOPS = 32  # at once, of some 300 KB each
# When the table is full, a new route is a stranger until it has had MIN_JOBS jobs. It then takes
# the place of a route that has had fewer, or that has had none for MAX_SILENT_SECONDS. The
# strangers' counts start again when there are MAX_STRANGERS of them.
MIN_JOBS, MAX_SILENT_SECONDS, MAX_STRANGERS = 3, 60.0, 2000
MIN_LOOK_GAP = 0.05  # seconds
# A replica whose latest event is over this many seconds behind the others' is taken to have another
# clock, and its times are shifted.
MAX_CLOCK_GAP = 1.0
# A route that has been late for this many seconds without rejecting a job has simply become slower,
# and we accept its new latency. That waits while any route rejects under a cap that can still fall.
ACCEPT_AFTER = 10.0


class RouteTable:
    def __init__(self, settings: Settings) -> None:
        self.routes: dict[str, Route] = {}
        self.advice: dict[str, RouteLimit] = {}
        self.offered = self.failed = 0  # jobs of all routes, also of those that lost their place
        self.has_limited = False  # whether any route has ever been sent a limit
        self.in_force: dict[str, RouteLimit] = {}
        self._around = Surroundings(settings, {})
        self._awake: dict[str, Route] = {}  # those that the next look must visit
        self._strangers: Counter[str] = Counter()
        self._clock_gaps: dict[str, float] = {}  # what is added to each replica's times
        self._now = self._sent_at = -math.inf
        self._cold_until = math.inf
        self._is_patient = False

    @property
    def is_in_use(self) -> bool:
        return bool(self.routes or self.in_force)

    @property
    def has_several_routes(self) -> bool:
        """Requests for pages that do not exist come to any app, and make no second line."""
        return len(self.routes) - (UNMATCHED in self.routes) > 1

    @property
    def sets_limits(self) -> bool:
        return self._around.settings.limits_routes and not self._is_patient

    @property
    def has_fault(self) -> bool:
        """Whether a route is cut because its jobs hang or fail. Hung jobs are then not a leak."""
        return any(each.breaker.fault for each in self._awake.values())

    @property
    def totals(self) -> dict[str, tuple[int, int, int]]:
        """Each route's offered, rejected and failed jobs."""
        return {name: (r.offered, r.rejected, r.failed) for name, r in self.routes.items()}

    def add_totals(self, totals: Mapping[str, tuple[int, int, int]]) -> None:
        """Go on counting from those before an upgrade."""
        for name, counts in totals.items():
            route = self.routes.setdefault(name, Route(name, self._now))
            route.offered, route.rejected, route.failed = counts
            route.load.counted = route.offered
            self.offered, self.failed = self.offered + route.offered, self.failed + route.failed

    def configure(self, settings: Settings) -> None:
        self._around = self._around._replace(settings=settings)
        for route in self.routes.values():
            # It went by the old prices. A new one will learn from the route's past.
            route.own = None
        if settings.shadow:
            self.assume({})

    def assume(self, in_force: Mapping[str, RouteLimit]) -> None:
        """The queue has been sent these limits."""
        self.in_force = dict(in_force)

    # Events

    def add(self, batch: Batch, default_price: float) -> None:
        if len(batch):
            self._set_prices(batch, default_price)
            self._is_patient = batch.patient
            self.offered += batch.offered
            self.failed += 0 if batch.failed is None else int(batch.failed.sum())
            self._add_events(batch, self._clock_gap(batch))
        if batch.last:
            self._clock_gaps.pop(batch.replica, None)
            for route in self.routes.values():
                route.forget_jobs(batch.replica)
        elif batch.content is not None and not any(batch.content.values()):
            self.forget_jobs(batch.replica)

    def forget_jobs(self, replica: str) -> None:
        """The replica has none in flight, or we can no longer tell which."""
        for route in self._awake.values():
            route.forget_jobs(replica)

    def _set_prices(self, batch: Batch, default: float) -> None:
        settings = self._around.settings
        prices = {
            name: of_class(settings.drop_cost, name, default)
            / max(of_class(settings.hold_cost, name, 1.0), 1e-9)
            for name in {*self._around.prices, *batch.classes}
        }
        self._around = self._around._replace(prices=prices, default_price=default)

    def _clock_gap(self, batch: Batch) -> float:
        """The replicas' clocks need not agree, and one may be set back."""
        latest, is_new = float(batch.time[-1]), batch.replica not in self._clock_gaps
        gap = self._clock_gaps.get(batch.replica, 0.0)
        behind = self._now - latest - gap
        if behind > MAX_CLOCK_GAP or (is_new and self._clock_gaps and -behind > MAX_CLOCK_GAP):
            gap += behind
        self._clock_gaps[batch.replica], self._now = gap, max(self._now, latest + gap)
        return gap

    def _add_events(self, batch: Batch, clock_gap: float) -> None:
        replica, around, routes, awake = batch.replica, self._around, self.routes, self._awake
        classes, wait = batch.classes, around.wait
        labels = (
            ["" if name is None else name for name in batch.route.names] if batch.route else [""]
        )
        rows = zip(
            (batch.time + clock_gap if clock_gap else batch.time).tolist(),
            batch.event.tolist(),
            batch.class_index.tolist(),
            itertools.repeat(NO_ID) if batch.id is None else batch.id.tolist(),
            map(labels.__getitem__, batch.route.index.tolist())
            if batch.route
            else itertools.repeat(""),
            itertools.repeat(False) if batch.failed is None else batch.failed.tolist(),
            strict=False,
        )
        for time, event, class_index, name, label, failed in rows:
            route = awake.get(label)
            if event == ARRIVAL:
                route = route or self._wake(label, time)
                route.admit(replica, time, classes[class_index], name, wait)
            elif event not in (DEPARTURE, ABANDON):
                route, class_ = route or self._wake(label, time), classes[class_index]
                route.reject(time, event, class_, around.prices[class_])
            elif not (route and route.leave(replica, time, event, name, failed)):
                # A job may leave without its route's name, or have come before that had a place.
                others = routes.get(OTHER_ROUTES)
                suspects = filter(None, [others]) if label else awake.values()
                if name != NO_ID and any(
                    r.leave(replica, time, event, name, failed) for r in suspects
                ):
                    continue
                if route := routes.get(label) or others:
                    route.leave_unnamed(replica, time, event, failed)

    def _wake(self, name: str, now: float) -> Route:
        route = self.routes.get(name) or self._route_for(name, now)
        self._awake[route.name] = route
        return route

    def _route_for(self, name: str, now: float) -> Route:
        if len(self.routes) >= MAX_ROUTES and not self._make_room(name, now):
            name = OTHER_ROUTES
        if name not in self.routes:
            self.routes[name] = Route(name, now)
        return self.routes[name]

    def _make_room(self, name: str, now: float) -> bool:
        if len(self._strangers) >= MAX_STRANGERS:
            self._strangers.clear()
        self._strangers[name] += 1
        if self._strangers[name] % MIN_JOBS:
            return False
        for route in self.routes.values():
            is_minor = route.offered < MIN_JOBS or now - route.seen_at > MAX_SILENT_SECONDS
            if is_minor and route.name not in self._awake and route.name != OTHER_ROUTES:
                del self.routes[route.name]
                return True
        return False

    # Limits

    def look(self, replicas: int, has_own_loops: bool) -> None:
        """Bring the advice up to date. Without own loops, the class's limit holds the line."""
        if self._now - self._around.now < MIN_LOOK_GAP:
            return
        before, routes, calm = self._around.now, list[Route](), list[Route]()
        around = self._around._replace(now=self._now, replicas=max(replicas, 1))
        for route in self._awake.values():
            (routes if route.needs_look(self._now) else calm).append(route)
        for route in routes:
            route.look(around)
        self._look_for_first_line()
        is_troubled = any(
            not each.breaker.fault and (each.latency.is_late or each.rejected_at > before)
            for each in routes
        )
        # In trouble even calm routes get a full look, since any may be its cause.
        for route in calm:
            (route.look if is_troubled else route.glance)(around)
        routes = list(self._awake.values()) if is_troubled else routes
        working = [each for each in routes if not each.breaker.fault]
        troubled_at = self._now if is_troubled else around.troubled_at
        self._around = around = around._replace(wait=typical_wait(working), troubled_at=troubled_at)
        if self.sets_limits:
            priced = [each for each in routes if each.price > 0]
            self._accept_slower_routes(working)
            share_out(priced, around)
            loops = sum(bool(each.own) for each in routes)
            for route in priced if has_own_loops else ():
                route.in_force = self.in_force.get(route.name, _NO_LIMIT)["limits"]
                had_loop = bool(route.own)
                route.tune(around._replace(may_tune=loops < MAX_OWN_LOOPS))
                loops += bool(route.own) - had_loop
            self.advice = {each.name: limit for each in priced if (limit := each.limit(around))}
        else:
            self.advice = {}
        self._awake = {
            name: each
            for name, each in self._awake.items()
            if name in self.advice or not each.is_at_rest
        }

    def _look_for_first_line(self) -> None:
        self._cold_until = min(self._cold_until, self._now + COLD_SECONDS)
        if self._now < self._cold_until:
            for route in routes_in_first_line(list(self._awake.values())):
                route.latency.trust_only_first()
                route.load.forget_usual()

    def _accept_slower_routes(self, routes: list[Route]) -> None:
        since = self._now - ACCEPT_AFTER
        if not any(
            max(r.share.caps.values(), default=1) > 1 and r.rejected_at > since for r in routes
        ):
            for route in routes:
                if max(route.on_time_at, route.rejected_at) < since:
                    route.latency.accept()

    def news(self) -> str:
        """Take the advice as sent, if a command is due. Returns the reason for that command."""
        settings, wanted = self._around.settings, self.advice
        if OTHER_ROUTES in wanted:  # That limit holds for all routes that a command does not name.
            wanted = dict.fromkeys(self.routes, _NO_LIMIT) | wanted
        is_due = self._now - self._sent_at >= settings.command_interval
        if settings.shadow or settings.fixed or not is_due:
            return ""
        changes = list(_changes(self.in_force, wanted))
        if reason := "; ".join([each for each in changes if each != TRIAL] or changes[:1]):
            self.in_force, self._sent_at, self.has_limited = wanted, self._now, True
        return reason


_NO_LIMIT: RouteLimit = {"limits": {}, "why": ""}


def _changes(old: Mapping[str, RouteLimit], new: Mapping[str, RouteLimit]) -> Iterator[str]:
    for name in {**old, **new}:
        before, after = old.get(name, _NO_LIMIT), new.get(name, _NO_LIMIT)
        if before["limits"] == after["limits"]:
            continue
        if before["why"] == after["why"] in (HANGS, FAILS):
            yield TRIAL
        else:
            why = after["why"] or "it no longer waits or delays others"
            yield f"{route_in_words(name)} {_in_words(before)} -> {_in_words(after)}: {why}"


def _in_words(route: RouteLimit) -> str:
    limits = route["limits"]
    if len(limits) == 1:
        return str(*limits.values())
    return ",".join(f"{name}={limit}" for name, limit in limits.items()) or "none"
