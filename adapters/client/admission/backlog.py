"""The line in front of a web app, rebuilt from how long each request has waited.

That line is the server's listen backlog, its thread pool's queue or its event loop's, where no
middleware sees it. But requests leave it in order. So when one has its turn, we know all that had
happened here when it came. Our `Line` therefore runs on a clock that is behind by the wait: it gets
each request at the time of its arrival, and each end only when that clock has passed it. It rejects
the requests that found it full, and its events are those of any other queue.

That clock slows down as the line grows, and the tuning would learn of a sudden slowdown late. So a
request is also rejected once waits have stayed above the longest that the price allows. A line
behind one slow request clears before that.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping

from .line import ADMIT, WAITS_STAY_LONG, JobId, Line
from .seats import Seats
from .service_times import ServiceTimes
from .tenants import Tenant
from .toll import Key

IDLE_AFTER = 0.05  # seconds in which a free worker got no request, so that none can be waiting
ONE_SERVER = {"servers": 1, "exact_servers": True}  # for a line that serves one job at a time


class Ticket:
    """A request, from before it is admitted."""

    __slots__ = "began", "class_", "id", "key", "route", "seat", "tenant"

    def __init__(self, class_: str, route: str, key: Key = None, tenant: Tenant = None) -> None:
        self.class_, self.route, self.key, self.tenant = class_, route, key, tenant
        self.id: JobId | None = None
        self.seat: int | None = None
        self.began = 0.0


class Backlog:
    """It is guarded by its line's lock.

    Its middleware says what it knows of the server: the `places` of this process for requests,
    whether the workers of the host take turns at `one_line`, or whether any request `may_wait` now.
    """

    def __init__(self, line: Line) -> None:
        self._line, self.clock = line, line.clock
        self.places: int | None = None
        self.one_line = False
        self.may_wait: Callable[[], bool] | None = None
        self.seats: Seats | None = None
        self.begin()

    def begin(self) -> None:
        """Start with no requests, also after a fork."""
        self.seats, self.times = self.seats and Seats(), ServiceTimes()
        self.known_until = self._active_at = self._worked_at = self.clock()
        self._running: set[Ticket] = set()
        self._ended: deque[tuple[float, str, bool, Ticket]] = deque()  # later than our clock
        self._most_running, self._has_line = 0, False
        self._late_since: dict[str, float] = {}  # by class

    def share(self, seats: Seats, times: ServiceTimes) -> None:
        """Move our requests to other memory."""
        with self._line.lock:
            self.seats, self.times = seats, times
            for ticket in self._running:
                ticket.seat = seats.take(ticket.class_, ticket.route, ticket.began)
            for *_, ticket in self._ended:
                ticket.seat = None

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def ended(self) -> Mapping[str, int]:
        """Each class's requests that are over, though our line still holds them."""
        return Counter(ticket.class_ for *_, ticket in self._ended)

    def running_on(self, route: str) -> int:
        return sum(each.route == route for each in tuple(self._running))

    @property
    def idle_for(self) -> float:
        """Seconds since any admitted request was in the app."""
        return 0.0 if self._running else self.clock() - self._worked_at

    def has_room(self, ticket: Ticket, wait: float, max_wait: float) -> bool:
        """Whether the limits would admit it now. Nothing is counted."""
        with self._line.lock:
            self._take_turn(self.clock(), wait)
            room = self._line.has_room(ticket.class_, ticket.route, self.known_until)
        return room and wait <= max_wait

    def enter(
        self,
        ticket: Ticket,
        wait: float = 0.0,
        max_wait: float = math.inf,
        ruling: str = "",
        is_in_turn: bool = True,
    ) -> bool:
        """Whether the request is admitted. A `ruling` is as for `Line.offer`.

        One that is not in turn says nothing of the line, so our clock stays where it is.
        """
        line, class_, route = self._line, ticket.class_, ticket.route
        with line.lock:
            now = ticket.began = self._active_at = self.clock()
            if is_in_turn or not self._has_line:
                self._take_turn(now, wait)
            if wait or self._late_since:
                ruling = ruling or self._ruling(ticket, wait, max_wait)
            came = self.known_until
            id = line.offer(class_, 1.0, None, ticket.key, True, ticket.tenant, came, ruling, route)
            if id is not False:
                ticket.id = id
                ticket.seat = self.seats.take(class_, route, now) if self.seats else None
                self._running.add(ticket)
                if len(self._running) > self._most_running:
                    self._most_running += 1
                return True
        line.rejection_log.flush()
        return False

    def _take_turn(self, now: float, wait: float) -> None:
        """No limit could shorten a line of trivial requests, so only their waits are bounded."""
        self._has_line = wait > 0 and not self.times.are_trivial
        self._advance(now - wait if self._has_line else now)

    def _ruling(self, ticket: Ticket, wait: float, max_wait: float) -> str:
        """A light request has had its wait, and to serve it takes no longer than to reject it."""
        class_, route, now = ticket.class_, ticket.route, ticket.began
        if wait < max_wait / 2:
            self._late_since.pop(class_, None)
        is_late = wait > max_wait and now - self._late_since.setdefault(class_, now) > max_wait
        if wait and max_wait < math.inf and self.times.is_light(route) and not self._holds(ticket):
            return ADMIT
        return WAITS_STAY_LONG if is_late else ""

    def _holds(self, like: Ticket) -> bool:
        """Whether a request of that route is running, so that it may not be light any more."""
        if self.seats:
            return bool(self.seats.began(like.class_, like.route))
        return self.running_on(like.route) > 0

    def leave(self, ticket: Ticket, event: str, failed: bool = False) -> None:
        """Nothing happens if it is not running, as in the child of a fork."""
        if self._line.is_interrupted():
            self._line.postpone(lambda: self.leave(ticket, event, failed))
            return
        with self._line.lock:
            if ticket not in self._running:
                return
            self._running.remove(ticket)
            now = self._active_at = self._worked_at = self.clock()
            if self.seats and ticket.seat is not None:
                self.seats.end(ticket.seat, ticket.class_, ticket.route, now)
            if event == "departure" and not failed:
                self.times.add_served(ticket.route, now - ticket.began, now)
            self._ended.append((now, event, failed, ticket))
            if self.may_wait and not self.may_wait():
                self._advance(now)

    def catch_up(self) -> None:
        """Report the last ends, which no further request has come to report."""
        self._line.do_postponed()
        with self._line.lock:
            now, has_free_place = self.clock(), self.running < (self.places or self._most_running)
            if self.may_wait:
                self._advance(self.known_until if self.may_wait() else now)
            elif has_free_place and now - self._active_at > IDLE_AFTER:
                self._advance(now - IDLE_AFTER)
            elif self.seats and self.one_line:
                self._advance(self.seats.latest_clock)

    def _advance(self, time: float) -> None:
        if time > self.known_until:
            self.known_until = time
        seats, ended = self.seats, self._ended
        if seats:
            seats.show_clock(self.known_until)
        while ended and ended[0][0] <= self.known_until:
            at, event, failed, job = ended.popleft()
            self._line.remove(event, job.class_, 1.0, job.id, job.key, at, job.route, failed)
            if seats and job.seat is not None:
                seats.free(job.seat)
