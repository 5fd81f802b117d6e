"""What latency shows with no model: how long a job usually takes, and whether jobs wait now.

Behind a bottleneck, a job takes the longer the more others are in flight with it. So if jobs in a
large crowd take no longer than jobs in a small one, neither have waited, and we have seen the
*usual* latency.

By Little's law, jobs that take their usual time keep a known number in flight: the admitted rate
times that latency. That number is the *demand*, and all jobs in flight beyond it are waiting.
"""

import itertools
import math
from collections import deque
from typing import NamedTuple

from ..core.events import ABANDON, ARRIVAL, DEPARTURE, NO_ID, Batch
from ..core.window import MAX_STRETCH, Present

CROWD_MEMORY = 500  # jobs, for each size of crowd
MIN_TELLING_JOBS = 50  # Fewer may all have been cache hits.
MAX_UNFINISHED_SHARE = 0.05  # of a crowd that tells its latency, since the quick jobs leave first
# Old latencies fade once both so many seconds and so many jobs have passed. While jobs are
# rejected, the usual latency rises no faster: a line that a limit holds must not become normal.
MEMORY_SECONDS, MEMORY_JOBS = 600.0, 10_000
MAX_FLAT_POWER = 0.5  # Latency goes as the crowd to the power of 1 in a line, and of 0 without one.
RECENT_JOBS = 100  # that stand for the present. Their mean latency is good to about a tenth.
MAX_UNFINISHED = 100_000  # jobs of one replica that are remembered. Older ones have leaked.


class _Crowd:
    """Fading sums over the jobs that found about as many others in flight."""

    __slots__ = "admitted", "jobs", "seconds", "size", "squares", "unfinished"

    def __init__(self) -> None:
        self.jobs = self.size = self.seconds = self.squares = 0.0
        self.admitted = self.unfinished = 0  # These two do not fade.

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
        return math.sqrt((max(variance, 0.0) + 2 / self.jobs) / self.jobs)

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
        self.present = Present()
        self.do_jobs_wait = False  # whether they now take clearly longer than the lowest
        self._replicas: dict[str, _Replica] = {}
        self._crowds = [_Crowd() for _ in range(32)]  # by the octave of their size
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
                size = others + len(inside) + 1
                inside[key], crowd = (now, size), crowds[size.bit_length()]
                crowd.admitted += 1
                crowd.unfinished += 1
            elif event not in (DEPARTURE, ABANDON):
                rejected += 1
            elif inside:
                came, size = inside.pop(name if name in inside else next(iter(inside)))
                crowd = crowds[size.bit_length()]
                crowd.unfinished -= 1
                if event == DEPARTURE and now > came:
                    crowd.add(1, size, now - came, (now - came) ** 2)
        replica.now, self._replicas[batch.replica] = now, replica
        self._in_flight = others + len(inside)
        self._totals = _Totals(seconds, job_seconds, admitted, rejected)
        if admitted - self._earlier[-1].admitted >= RECENT_JOBS / 10:
            self._earlier.append(self._totals)
        is_last = part.indices(len(batch))[1] == len(batch)
        stated = sum(batch.content.values()) if batch.content and is_last else math.inf
        self._keep_at_most(batch.replica, int(min(stated, MAX_UNFINISHED)))

    def _keep_at_most(self, name: str, jobs: int) -> None:
        """The replica has no more in flight, so its oldest jobs have left unseen."""
        if replica := self._replicas.get(name):
            for key in list(itertools.islice(replica.inside, max(len(replica.inside) - jobs, 0))):
                self._crowds[replica.inside.pop(key)[1].bit_length()].unfinished -= 1
                self._in_flight -= 1

    def forget(self, name: str) -> None:
        """The replica has gone with its jobs."""
        self._keep_at_most(name, 0)
        self._replicas.pop(name, None)

    def look(self) -> None:
        """Bring the usual latency up to date, and compare the latest jobs with it."""
        now, before, replicas = self._totals, self._looked_at, len(self._replicas) or 1
        self._looked_at, then = now, self._start_of_present(self.lowest * replicas)
        by_time = (now.seconds - before.seconds) / replicas / MEMORY_SECONDS
        kept = math.exp(-min(by_time, (now.admitted - before.admitted) / MEMORY_JOBS, 1.0))
        is_shown = self._compare_crowds(kept)
        if self.usual and now.rejected > then.rejected:
            self.usual = min(self.lowest or math.inf, self.usual / (kept if is_shown else 1.0))
        elif is_shown or self.lowest < self.usual:
            self.usual = self.lowest or self.usual

        admitted, seconds = now.admitted - then.admitted, now.seconds - then.seconds
        latency = (now.job_seconds - then.job_seconds) / max(admitted, 1)
        self.do_jobs_wait = 0 < MAX_STRETCH * (self.usual or self.lowest) < latency
        self.present = Present()
        if self.usual and seconds:
            self.present = Present(admitted / seconds * self.usual, latency / self.usual)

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
        crowds = [each for each in self._crowds if each.jobs > 1e-3]
        for crowd in crowds:
            crowd.fade(min(kept, CROWD_MEMORY / crowd.jobs))
        crowds = [c for c in crowds if c.unfinished <= MAX_UNFINISHED_SHARE * c.admitted]
        # A queue that is overloaded from its start has had only a few jobs in small crowds.
        enough = min(MIN_TELLING_JOBS, sum(each.jobs for each in crowds) / 4)
        smaller, is_shown, latencies = _Crowd(), False, []
        for crowd in crowds:
            is_shown = is_shown or (smaller.jobs > 0 and crowd.is_no_slower_than(smaller))
            smaller.add(crowd.jobs, crowd.size, crowd.seconds, crowd.squares)
            latencies += [c.latency * (1 + c.error) for c in (crowd, smaller) if c.jobs >= enough]
        self.lowest = min(latencies, default=0.0)
        return is_shown
