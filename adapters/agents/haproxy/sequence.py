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
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from queuetune.adapters.client.transport.reporter import LARGEST_BATCH, Message, new_source

from .admin import ClassCounts
from .config import Ended

HOLD_SECONDS = 0.15  # seconds; HAProxy sends a line far sooner
MIN_MISMATCH_SECONDS = 1.0  # seconds for which the content must be off at every poll
KEPT_EVENTS = 100_000  # while the broker is away

TimedEvent = tuple[float, str, str, str]  # the time, event, class and id


@dataclass
class _Class:
    offered: int  # HAProxy's count
    content: int  # after the events that were let go
    limit: int | None = None  # the config's own, once a line has shown it
    held: dict[int, tuple[float, str]] = field(default_factory=dict)  # time and event, by number
    surplus: deque[tuple[float, int]] = field(default_factory=deque)  # at the latest polls


class Sequence:
    def __init__(self, pid: int, now: float, counts: Mapping[str, ClassCounts]) -> None:
        self.pid, self.replica = pid, new_source()
        self.counts = counts
        self.corrections = 0
        self._classes = {name: _Class(each.offered, each.content) for name, each in counts.items()}
        self._began = self.polled = self._released = now
        self._polls: deque[tuple[float, Mapping[str, ClassCounts]]] = deque()
        self._ends: list[TimedEvent] = []  # a heap
        self._events: deque[TimedEvent] = deque(maxlen=KEPT_EVENTS)
        self._polled_jobs = 0
        self._count = 0  # of all events so far

    @property
    def jobs(self) -> tuple[int, int]:
        """The jobs in flight at the latest released poll: by that poll, and by the events."""
        return self._polled_jobs, sum(each.content for each in self._classes.values())

    def _class(self, name: str) -> _Class:
        return self._classes.setdefault(name, _Class(0, 0))

    def follows(self, pid: int, now: float, counts: Mapping[str, ClassCounts]) -> bool:
        """Whether a poll continues the last.

        It does not after a reload, a counter that starts again, a long pause or a clock step.
        """
        grown = all(
            name in counts and counts[name].offered >= old.offered
            for name, old in self.counts.items()
        )
        return pid == self.pid and grown and 0 <= now - self.polled < 5 * MIN_MISMATCH_SECONDS

    def add_poll(self, now: float, counts: Mapping[str, ClassCounts]) -> None:
        for name, each in counts.items():
            self._add_offers(self._class(name), each.offered, now)
        self.polled, self.counts = now, counts
        self._polls.append((now, counts))
        while self._polls[0][0] <= now - HOLD_SECONDS:
            time, earlier = self._polls.popleft()
            self._release(time)
            self._polled_jobs = sum(each.content for each in earlier.values())
            for name, each in earlier.items():
                self._compare(self._class(name), time, each.content)

    def _add_offers(self, state: _Class, offered: int, now: float) -> None:
        more, since = offered - state.offered, min(self.polled, now)
        for n in range(max(more - KEPT_EVENTS, 0), more):
            time = since + (now - since) * (n + 0.5) / more
            state.held[state.offered + n + 1] = time, "arrival"
        state.offered = max(offered, state.offered)

    def add_line(self, line: Ended) -> None:
        """The ring may repeat lines from before our time."""
        if line.pid != self.pid or line.left < self._began:
            return
        state, event = self._class(line.class_), line.event
        self._add_offers(state, line.number, line.came)
        if (counts := self.counts.get(line.class_)) and counts.limit is None:
            state.limit = line.limit
        if line.number in state.held:
            state.held[line.number] = line.came, "drop" if event == "drop" else "arrival"
            if event == "drop":
                return
        elif event == "drop":  # We have taken it for admitted.
            event = "abandon"
        heapq.heappush(self._ends, (line.left, event, line.class_, f"{line.class_}/{line.number}"))

    def _release(self, until: float) -> None:
        events: list[TimedEvent] = []
        for name, state in self._classes.items():
            due = [number for number, (time, _) in state.held.items() if time <= until]
            events += [(*state.held.pop(number), name, f"{name}/{number}") for number in due]
        while self._ends and self._ends[0][0] <= until:
            events.append(heapq.heappop(self._ends))
        for time, event, name, job in sorted(events, key=lambda each: each[0]):
            state, change = self._classes[name], {"arrival": 1, "drop": 0}.get(event, -1)
            if state.content + change >= 0:
                state.content += change
                self._released = max(self._released, time)
                self._events.append((self._released, event, name, job))
                self._count += 1

    def _compare(self, state: _Class, time: float, content: int) -> None:
        state.surplus.append((time, state.content - content))
        if time - state.surplus[0][0] >= MIN_MISMATCH_SECONDS:
            surpluses = [each for _, each in state.surplus]
            state.surplus.clear()
            if lasting := max(min(surpluses), 0) + min(max(surpluses), 0):
                state.content = max(state.content - lasting, 0)
                self.corrections += 1

    def take(self, thresholds: Mapping[str, int]) -> Message:
        """`thresholds` stand in for the limits while a toll's are in force."""
        message: Message = {"source": self.replica, "replica": self.replica}
        message["seq"] = self._count - len(self._events)
        events = [self._events.popleft() for _ in range(min(len(self._events), LARGEST_BATCH))]
        for n, key in enumerate(("time", "event", "class", "id")):
            message[key] = [each[n] for each in events]
        if not self._events:
            message["content"] = {name: state.content for name, state in self._classes.items()}
        message["tolled"] = any(each.total is not None for each in self.counts.values())
        limits = {name: state.limit for name, state in self._classes.items()}
        for name, each in self.counts.items():
            stated = thresholds.get(name) if each.total is not None else each.limit
            limits[name] = limits.get(name) if stated is None else stated
        return message | {"thresholds": {k: v for k, v in limits.items() if v is not None}}
