"""What latency shows with no model: how long a job usually takes, and whether jobs wait now.

Behind a bottleneck, a job takes the longer the more others are in flight with it. So if jobs in a
large crowd take no longer than jobs in a small one, neither have waited, and we have seen the
*usual* latency.

By Little's law, jobs that take their usual time keep a known number in flight: the admitted rate
times that latency. That number is the *demand*, and all jobs in flight beyond it are waiting.
"""

import itertools
import math
from collections import defaultdict, deque
from typing import NamedTuple

from ..core.events import ABANDON, ARRIVAL, DEPARTURE, NO_ID, Batch
from ..core.window import Present

CROWD_MEMORY = 500  # jobs, for each size of crowd
MIN_TELLING_JOBS = 50  # Fewer may all have been cache hits.
# Old latencies fade once both so many seconds and so many jobs have passed. While jobs are rejected,
# the usual latency rises no faster either: a line that a limit holds steady must not become normal.
MEMORY_SECONDS, MEMORY_JOBS = 600.0, 10_000
MAX_FLAT_POWER = 0.5  # Latency goes as the crowd to the power of 1 in a line, and of 0 without one.
RECENT_JOBS = 100  # that stand for the present. Their mean latency is good to about a tenth.
MAX_UNFINISHED = 100_000  # jobs of one replica that are remembered. Older ones have leaked.


class _Crowd:
    """Fading sums over the jobs that were in flight with about as many others."""

    __slots__ = "jobs", "seconds", "size", "squares"

    def __init__(self) -> None:
        self.jobs = self.size = self.seconds = self.squares = 0.0

    def add(self, jobs: float, size: float, seconds: float, squares: float) -> None:
        self.jobs += jobs
        self.size += size
        self.seconds += seconds
        self.squares += squares

    def fade(self, kept: float) -> None:
        self.jobs *= kept
        self.size *= kept
        self.seconds *= kept
        self.squares *= kept

    @property
    def latency(self) -> float:
        return self.seconds / self.jobs

    @property
    def error(self) -> float:
        """The relative standard error of the latency. A few jobs never look alike by chance."""
        variance = self.squares * self.jobs / self.seconds**2 - 1
        return math.sqrt((variance + 2 / self.jobs) / self.jobs)

    def is_no_slower_than(self, smaller: "_Crowd") -> bool:
        larger = self.size / self.jobs / (smaller.size / smaller.jobs)
        slower = math.log(self.latency / smaller.latency) + math.hypot(self.error, smaller.error)
        return slower < MAX_FLAT_POWER * math.log(larger)


class _Totals(NamedTuple):
    """Sums over all replicas since the start."""

    seconds: float = 0.0
    job_seconds: float = 0.0
    admitted: int = 0
    rejected: int = 0


class _Replica:
    def __init__(self, now: float) -> None:
        self.now = now
        self.inside: dict[int, tuple[float, int]] = {}  # by id: when it came, and the crowd then


class Waits:
    def __init__(self) -> None:
        self.usual = 0.0  # seconds; zero while unknown
        self.lowest = 0.0  # of any crowd. It is known sooner, but may hold a wait.
        self._replicas: dict[str, _Replica] = {}
        self._crowds: defaultdict[int, _Crowd] = defaultdict(_Crowd)  # by the octave of their size
        self._in_flight = 0
        self._totals = _Totals()
        self._earlier = deque([self._totals])  # The first is where the present begins.
        self._looked_at = self._totals

    def add(self, batch: Batch, part: slice = slice(None)) -> None:
        """Take some of a batch's events. A job that leaves with no known id is the oldest."""
        times, events = batch.time[part].tolist(), batch.event[part].tolist()
        ids = itertools.repeat(NO_ID) if batch.id is None else batch.id[part].tolist()
        if not times:
            return
        replica = self._replicas.get(batch.replica) or _Replica(times[0])
        inside, now, crowds = replica.inside, replica.now, self._crowds
        others = self._in_flight - len(inside)
        seconds, job_seconds, admitted, rejected = self._totals
        for time, event, name in zip(times, events, ids, strict=False):
            if time > now:
                seconds += time - now
                job_seconds += len(inside) * (time - now)
            now = time
            if event == ARRIVAL:
                admitted += 1
                key = NO_ID + admitted if name == NO_ID or name in inside else name
                inside[key] = now, others + len(inside) + 1
            elif event not in (DEPARTURE, ABANDON):
                rejected += 1
            elif inside:
                came, crowd = inside.pop(name, None) or inside.pop(next(iter(inside)))
                if event == DEPARTURE and now > came:
                    crowd = max(crowd, others + len(inside) + 1)
                    crowds[crowd.bit_length()].add(1, crowd, now - came, (now - came) ** 2)
        replica.now, self._replicas[batch.replica] = now, replica
        self._in_flight = others + len(inside)
        self._totals = _Totals(seconds, job_seconds, admitted, rejected)
        if admitted - self._earlier[-1].admitted >= RECENT_JOBS / 10:
            self._earlier.append(self._totals)
        self.keep_at_most(batch.replica, MAX_UNFINISHED)

    def keep_at_most(self, name: str, jobs: int) -> None:
        """The replica has no more in flight, so its oldest jobs have left unseen."""
        if replica := self._replicas.get(name):
            for key in list(itertools.islice(replica.inside, max(len(replica.inside) - jobs, 0))):
                del replica.inside[key]
                self._in_flight -= 1

    def forget(self, name: str) -> None:
        """The replica has gone with its jobs."""
        self.keep_at_most(name, 0)
        self._replicas.pop(name, None)

    def look(self) -> Present:
        """Bring the usual latency up to date, and compare the latest jobs with it."""
        totals, replicas = self._totals, len(self._replicas) or 1
        before, self._looked_at = self._looked_at, totals
        seconds, jobs = (
            (totals.seconds - before.seconds) / replicas,
            totals.admitted - before.admitted,
        )
        kept = math.exp(-min(seconds / MEMORY_SECONDS, jobs / MEMORY_JOBS, 1.0))
        then = self._start_of_present(self.usual * replicas)
        seen = self.lowest if self._compare_crowds(kept) else 0.0
        if self.usual and totals.rejected > then.rejected:
            self.usual = min(self.lowest or math.inf, self.usual / kept if seen else self.usual)
        else:
            self.usual = seen or min(self.usual, self.lowest)
        work = (totals.admitted - then.admitted) * self.usual
        if not (work and totals.seconds > then.seconds):
            return Present()
        stretch = (totals.job_seconds - then.job_seconds) / work
        return Present(work / (totals.seconds - then.seconds), stretch)

    def _start_of_present(self, seconds: float) -> _Totals:
        """The present has lasted for at least these seconds, and has enough jobs."""
        now, earlier = self._totals, self._earlier
        while len(earlier) > 1 and now.admitted - earlier[1].admitted >= RECENT_JOBS:
            if now.seconds - earlier[1].seconds < seconds:
                break
            earlier.popleft()
        return earlier[0]

    def _compare_crowds(self, kept: float) -> bool:
        """Find the lowest latency. Returns whether some crowd is shown not to wait."""
        smaller, latencies, is_shown = _Crowd(), [], False
        # A queue that is overloaded from its start has had only a few jobs in small crowds.
        enough = min(MIN_TELLING_JOBS, sum(each.jobs for each in self._crowds.values()) / 4)
        for octave, crowd in sorted(self._crowds.items()):
            crowd.fade(min(kept, CROWD_MEMORY / crowd.jobs))
            if crowd.jobs < 0.5:
                del self._crowds[octave]
                continue
            is_shown = is_shown or (smaller.jobs > 0 and crowd.is_no_slower_than(smaller))
            smaller.add(crowd.jobs, crowd.size, crowd.seconds, crowd.squares)
            latencies += [
                each.latency * (1 + each.error) for each in (crowd, smaller) if each.jobs >= enough
            ]
        self.lowest = min(latencies, default=0.0)
        return is_shown
