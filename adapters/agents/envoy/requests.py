"""The events of one Envoy process in order of time, checked against its own counts.

Each of Envoy's threads sends its entries by itself, so they are held for a moment and sorted.
Entries can be lost, and requests may have begun before we did. If Envoy's count of active requests
differs from ours at several polls in a row, ours is set right, and the service sees the jump.
"""

import heapq
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from functools import partial

from queuetune.adapters.agents.proxy import ProxyEvent, UnsentEvents
from queuetune.adapters.agents.proxy_routes import LearntRoutes
from queuetune.adapters.client.transport.reporter import Message

from .config import DEFAULT_CLASS, EXEMPT, Entry

HOLD_SECONDS = 0.08  # seconds; four times the interval at which Envoy sends
LASTING_POLLS = 5  # at which the counts must all differ the same way
RECENT_OFFERS = 100  # of a class, that show its mix of routes


class _Cluster:
    """The requests that one cluster has in flight."""

    def __init__(self, unnamed: int = 0) -> None:
        self.inside: dict[str, ProxyEvent | None] = {}  # each one's arrival; None if it is exempt
        self.unnamed = unnamed  # whose start we did not see
        self._surpluses: deque[int] = deque(maxlen=LASTING_POLLS)
        self.begin_poll()

    @property
    def content(self) -> int:
        return self.unnamed + sum(each is not None for each in self.inside.values())

    def begin_poll(self) -> None:
        self._fewest = self._most = len(self.inside) + self.unnamed

    def note_change(self) -> None:
        count = len(self.inside) + self.unnamed
        self._fewest, self._most = min(self._fewest, count), max(self._most, count)

    def end_poll(self, active: int) -> bool:
        """Envoy has counted at some moment of the poll. Returns whether ours was set right."""
        self._surpluses.append(max(self._fewest - active, 0) + min(self._most - active, 0))
        surplus = max(min(self._surpluses), 0) + min(max(self._surpluses), 0)
        if not surplus or len(self._surpluses) < LASTING_POLLS:
            return False
        self._surpluses.clear()
        for oldest in list(self.inside)[: max(surplus - self.unnamed, 0)]:
            del self.inside[oldest]
        self.unnamed = max(self.unnamed - surplus, 0)
        return True


class RequestEvents:
    """`active` has Envoy's count of the requests in flight, by class."""

    def __init__(self, now: float, active: Mapping[str, int], routes: LearntRoutes) -> None:
        self.corrections = 0
        self.recent_routes = defaultdict[str, deque[str]](lambda: deque(maxlen=RECENT_OFFERS))
        self._clusters = defaultdict(_Cluster, {name: _Cluster(n) for name, n in active.items()})
        self._held: list[tuple[float, int, Callable[[], None]]] = []  # a heap
        self._began = self._released = now
        self._numbers, self._routes, self._outbox = itertools.count(), routes, UnsentEvents()

    def add(self, entry: Entry) -> None:
        self._hold(entry.time, partial(self._take_in, entry))

    def add_poll(self, asked: float, answered: float, active: Mapping[str, int]) -> None:
        for class_, count in active.items():
            self._hold(asked, self._clusters[class_].begin_poll)
            self._hold(answered, partial(self._compare, self._clusters[class_], count))

    def _hold(self, time: float, step: Callable[[], None]) -> None:
        if time >= self._began:
            heapq.heappush(self._held, (time, next(self._numbers), step))

    def release(self, now: float) -> None:
        """A time that is over a second out of order shows that the clock has stepped."""
        while self._held and not now - HOLD_SECONDS < self._held[0][0] < now + 1:
            time, _, step = heapq.heappop(self._held)
            self._released = max(self._released, time) if time > self._released - 1 else time
            step()

    def _compare(self, cluster: _Cluster, active: int) -> None:
        self.corrections += cluster.end_poll(active)

    def _take_in(self, entry: Entry) -> None:
        cluster = self._clusters[DEFAULT_CLASS if entry.class_ == EXEMPT else entry.class_]
        if entry.is_start:
            cluster.inside[entry.id] = self._offer("arrival", entry)
        elif entry.id in cluster.inside:
            self._end(cluster.inside.pop(entry.id), entry)
        elif entry.is_overflow:
            self._offer("drop", entry)
        elif entry.status and cluster.unnamed:
            cluster.unnamed -= 1
            class_ = DEFAULT_CLASS if entry.class_ == EXEMPT else entry.class_
            self._end(ProxyEvent(0, "arrival", class_, None), entry)
        elif entry.failed:  # It never got a connection.
            self._end(self._offer("arrival", entry), entry)
        cluster.note_change()

    def _offer(self, event: str, entry: Entry) -> ProxyEvent | None:
        if entry.class_ == EXEMPT:
            return None
        hint = self._routes.of(entry.method, entry.path)
        route = hint if self._routes.are_reported else ""
        self.recent_routes[entry.class_].append(route)
        offer = ProxyEvent(
            self._released, event, entry.class_, next(self._numbers), route, hint=hint
        )
        self._outbox.add(offer)
        return offer

    def _end(self, arrival: ProxyEvent | None, entry: Entry) -> None:
        """With neither a status nor a failure, the client has gone, and the app may work on."""
        if arrival:
            event = "departure" if entry.status or entry.failed else "abandon"
            self._outbox.add(
                arrival._replace(time=self._released, event=event, failed=entry.failed, hint="")
            )
            if entry.status:
                self._routes.learn(entry.class_, entry.method, entry.path, entry.status)

    def take(self) -> Message:
        return self._outbox.take({name: each.content for name, each in self._clusters.items()})
