"""The events of one HAProxy process in order of time, from its polled counters and its log.

Theory of operation
-------------------
The log tells of a request exactly, but only once it is over. The counters tell at once that there
was one, to within the time between two polls. So events are held for a moment. A request that has
been logged by then has its true arrival and fate. Any other is still inside, and keeps the polled
time.

A log line can be lost. The content that the events add up to then stays above the polled one, and
is set right. The service sees the jump, and takes no step on that window.
"""

import heapq
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from queuetune.adapters.agents.proxy import KEPT_EVENTS, ProxyEvent, UnsentEvents
from queuetune.adapters.client.admission.commands import MAX_LIMIT as NO_LIMIT
from queuetune.adapters.client.transport.reporter import Message

from .admin import Counts
from .config import MAX_LIMIT, Ended, class_and_route

HOLD_SECONDS = 0.15  # seconds; HAProxy sends a line far sooner
MIN_MISMATCH_SECONDS = 1.0  # seconds for which the content must be off at every poll

TimedEvent = tuple[float, str, str, int, bool]  # the time, event, lane, number and failure


@dataclass
class _Lane:
    offered: int  # HAProxy's count
    content: int  # after the events that were let go
    held: dict[int, tuple[float, str]] = field(default_factory=dict)  # time and event, by number
    surplus: deque[tuple[float, int]] = field(default_factory=deque)  # at the latest polls


def lanes_in(counts: Mapping[str, Counts]) -> dict[str, Counts]:
    """Without the entries that sum up a class's routes."""
    return {key: each for key, each in counts.items() if key.partition("/")[1:] != ("/", "")}


class Sequence:
    def __init__(self, pid: int, now: float, counts: Mapping[str, Counts]) -> None:
        self.pid, self.counts = pid, lanes_in(counts)
        self.corrections = 0
        self._lanes = {key: _Lane(each.offered, each.content) for key, each in self.counts.items()}
        self._config_limits: dict[str, int] = {}  # by class, once a line has shown it
        self._began = self.polled = self._released = now
        self._polls: deque[tuple[float, Mapping[str, Counts]]] = deque()
        self._ends: list[TimedEvent] = []  # a heap
        self._outbox = UnsentEvents()
        self._polled_jobs = 0

    @property
    def jobs(self) -> tuple[int, int]:
        """The jobs in flight at the latest released poll: by that poll, and by the events."""
        return self._polled_jobs, sum(each.content for each in self._lanes.values())

    def _lane(self, key: str) -> _Lane:
        return self._lanes.get(key) or self._lanes.setdefault(key, _Lane(0, 0))

    def follows(self, pid: int, now: float, counts: Mapping[str, Counts]) -> bool:
        """Whether a poll continues the last.

        It does not after a reload, a counter that starts again, a long pause or a clock step.
        """
        grown = all(
            key in counts and counts[key].offered >= old.offered for key, old in self.counts.items()
        )
        return pid == self.pid and grown and 0 <= now - self.polled < 5 * MIN_MISMATCH_SECONDS

    def add_poll(self, now: float, counts: Mapping[str, Counts]) -> None:
        counts = lanes_in(counts)
        for key, each in counts.items():
            self._add_offers(self._lane(key), each.offered, now)
        self.polled, self.counts = now, counts
        self._polls.append((now, counts))
        while self._polls[0][0] <= now - HOLD_SECONDS:
            time, earlier = self._polls.popleft()
            self._release(time)
            self._polled_jobs = sum(each.content for each in earlier.values())
            for key, each in earlier.items():
                self._compare(self._lanes[key], time, each.content)

    def _add_offers(self, lane: _Lane, offered: int, now: float) -> None:
        if (more := offered - lane.offered) <= 0:
            return
        since = min(self.polled, now)
        for n in range(max(more - KEPT_EVENTS, 0), more):
            time = since + (now - since) * (n + 0.5) / more
            lane.held[lane.offered + n + 1] = time, "arrival"
        lane.offered = offered

    def add_line(self, line: Ended) -> None:
        """The ring may repeat lines from before our time."""
        if line.pid != self.pid or line.left < self._began:
            return
        lane, event, class_ = self._lane(line.lane), line.event, class_and_route(line.lane)[0]
        self._add_offers(lane, line.number, line.came)
        if class_ not in self.counts or self.counts[class_].limit is None:
            self._config_limits[class_] = line.limit
        if line.number in lane.held:
            lane.held[line.number] = line.came, "drop" if event == "drop" else "arrival"
            if event == "drop":
                return
        elif event == "drop":  # We have taken it for admitted.
            event = "abandon"
        heapq.heappush(self._ends, (line.left, event, line.lane, line.number, line.failed))

    def _release(self, until: float) -> None:
        events: list[TimedEvent] = []
        for key, lane in self._lanes.items():
            if lane.held:
                due = [number for number, (time, _) in lane.held.items() if time <= until]
                events += [(*lane.held.pop(number), key, number, False) for number in due]
        while self._ends and self._ends[0][0] <= until:
            events.append(heapq.heappop(self._ends))
        for time, event, key, number, failed in sorted(events, key=lambda each: each[0]):
            lane, change = self._lanes[key], {"arrival": 1, "drop": 0}.get(event, -1)
            if lane.content + change >= 0:
                lane.content += change
                self._released = max(self._released, time)
                (class_, route), job = class_and_route(key), f"{key}/{number}"
                self._outbox.add(ProxyEvent(self._released, event, class_, job, route, failed))

    def _compare(self, lane: _Lane, time: float, content: int) -> None:
        if lane.content == content:
            lane.surplus.clear()
            return
        lane.surplus.append((time, lane.content - content))
        if time - lane.surplus[0][0] >= MIN_MISMATCH_SECONDS:
            surpluses = [each for _, each in lane.surplus]
            lane.surplus.clear()
            if lasting := max(min(surpluses), 0) + min(max(surpluses), 0):
                lane.content = max(lane.content - lasting, 0)
                self.corrections += 1

    def take(self, thresholds: Mapping[str, int]) -> Message:
        """`thresholds` stand in for the limits while a toll's are in force."""
        content = Counter[str]()
        for key, lane in self._lanes.items():
            content[class_and_route(key)[0]] += lane.content
        classes = {name: self.counts[name] for name in content if name in self.counts}
        limits = dict(self._config_limits)
        for name, each in classes.items():
            if (stated := each.limit if each.total is None else thresholds.get(name)) is not None:
                limits[name] = stated
        return self._outbox.take(content) | {
            "tolled": any(each.total is not None for each in classes.values()),
            "thresholds": {name: NO_LIMIT if n >= MAX_LIMIT else n for name, n in limits.items()},
        }
