"""What latency shows with no model: how long a job usually takes, and whether jobs wait now.

A job's *crowd* is the number of jobs that were in flight when it came. Behind a bottleneck, a job
in a larger crowd takes longer, because more are ahead of it. So if jobs in a large crowd take no
longer than jobs in a small one, none of them has waited, and we have seen the *usual* latency.

By Little's law, jobs that take their usual time keep a known number in flight: the admitted rate
times that latency. That number is the *demand*, and all jobs in flight beyond it are waiting.
"""

import itertools
import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from ..core.capacity import MAX_USUAL_FACTOR
from ..core.events import ABANDON, ARRIVAL, DEPARTURE, NO_ID, Batch
from ..core.window import MAX_STRETCH, Present
from .pauses import Pauses

CROWD_MEMORY = 500  # jobs, for each size of crowd
MIN_TELLING_JOBS = 50  # A crowd's latency needs this many jobs, as fewer may all be cache hits.
# The first jobs to leave are the quickest, so a mean of fewer jobs than this is scaled up.
FEW_JOBS = 5
MAX_SMALL_CROWD = 7  # jobs. Crowds are grouped by powers of two, and a group ends here.
# The quick jobs of a crowd leave first, so its latency reads too low while more than this share of
# its jobs are still in flight.
MAX_UNFINISHED_SHARE = 0.05
# Old latencies fade with the seconds or with the admitted jobs, whichever pass more slowly. So a
# quiet app keeps what it has learnt.
MEMORY_SECONDS, MEMORY_JOBS = 600.0, 10_000
# In a line, latency is proportional to the crowd, and without one it is constant. We take it for
# constant if it grows more slowly than the crowd to this power, which is halfway between.
MAX_FLAT_POWER = 0.5
MIN_CROWD_FACTOR = 1.3  # Two crowds are compared only if their sizes differ by this factor.
# A latency of this many times the usual one confirms a line, even if the model's service time is
# too short to be plausible.
MIN_PLAIN_STRETCH = 3.0
# The present is at least the latest RECENT_JOBS jobs, whose mean latency is good to about a tenth.
RECENT_JOBS = 100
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

    def add_unnamed(self, size: float) -> None:
        """A job of unknown age has left. Its latency is taken to spread as an exponential one."""
        self.add(1, size, 0.0, 2 * (self.seconds / (self.jobs + 1)) ** 2)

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
        """The latency's relative standard error, with a margin since a few jobs may be alike."""
        variance = self.squares * self.jobs / self.seconds**2 - 1
        return math.sqrt((max(variance, 0.0) + 2 / self.jobs) / self.jobs)

    @property
    def high_latency(self) -> float:
        """An upper estimate, since too low a usual latency makes healthy jobs seem to wait."""
        return self.latency * (1 + 2 * self.error) * max(FEW_JOBS / self.jobs, 1)

    def is_no_slower_than(self, smaller: "_Crowd") -> bool:
        larger = self.size / self.jobs / (smaller.size / smaller.jobs)
        slower = math.log(self.latency / smaller.latency) + math.hypot(self.error, smaller.error)
        return larger > MIN_CROWD_FACTOR and slower < MAX_FLAT_POWER * math.log(larger)


class _Totals(NamedTuple):
    """Sums over all replicas since the start."""

    seconds: float = 0.0
    job_seconds: float = 0.0
    admitted: int = 0
    in_flight: int = 0  # at the end


class _Replica:
    def __init__(self, now: float) -> None:
        self.now, self.pauses = now, Pauses()
        # In a stall jobs still come, but none leaves. It delays small and large crowds alike, which
        # would seem to prove that a far too long latency is usual. So its jobs are left out.
        self.stalls, self.stalled_until = Pauses(math.inf), -math.inf
        self.inside: dict[int, tuple[float, int]] = {}  # by id: when it came, and the crowd then


class Waits:
    def __init__(self) -> None:
        self.usual = 0.0  # seconds; zero while unknown
        self.is_proven = False  # whether many jobs have shown `usual`; a few may do so by chance
        # The lowest latency of any crowd. It is known sooner than `usual`, but may include a wait.
        self.lowest = 0.0
        self.present = Present()
        self.do_jobs_wait = False  # whether they now take clearly longer than usual
        # `_most_told` is the most jobs that the finished crowds have ever held together.
        self._has_ids, self._most_told = False, 0.0
        self._replicas: dict[str, _Replica] = {}
        self._crowds = [_Crowd() for _ in range(32)]  # one for each doubling of the size
        self._totals = _Totals()
        self._earlier = deque([self._totals])  # The first is where the present begins.
        self._looked_at = self._totals

    def add(self, batch: Batch, part: slice = slice(None)) -> None:
        """Take some of a batch's events. A job that leaves with an unknown id is the oldest.

        Without ids, Little's law gives a crowd's latency: the seconds that jobs have spent in it,
        over the jobs that have left it.
        """
        times, events = batch.time[part].tolist(), batch.event[part].tolist()
        ids = itertools.repeat(NO_ID) if batch.id is None else batch.id[part].tolist()
        if not times:
            return
        replica = self._replicas.get(batch.replica) or _Replica(times[0])
        has_ids = self._has_ids = batch.id is not None
        inside, now, crowds = replica.inside, replica.now, self._crowds
        seconds, job_seconds, admitted, in_flight = self._totals
        others, pauses = in_flight - len(inside), replica.pauses.within(times)
        served = [time for time, event in zip(times, events, strict=True) if event == DEPARTURE]
        stalls_end_at = {served[index] for index in replica.stalls.within(served)}
        for index, time, event, name in zip(itertools.count(), times, events, ids):
            if index in pauses:
                pause = pauses[index]
                inside.update({job: (came + pause, size) for job, (came, size) in inside.items()})
            elif time > now:
                seconds += time - now
                job_seconds += (spent := len(inside) * (time - now))
                if not has_ids:
                    crowds[(others + len(inside)).bit_length()].seconds += spent
            now = time
            if event == ARRIVAL:
                admitted += 1
                key = NO_ID + admitted if name == NO_ID or name in inside else name
                size = others + len(inside) + 1
                inside[key], crowd = (now, size), crowds[size.bit_length()]
                crowd.admitted += 1
                crowd.unfinished += 1
            elif inside and event in (DEPARTURE, ABANDON):
                came, size = inside.pop(name if name in inside else next(iter(inside)))
                crowd = crowds[size.bit_length()]
                crowd.unfinished -= 1
                if now in stalls_end_at:
                    replica.stalled_until = now
                if event == DEPARTURE and not has_ids:
                    size = others + len(inside) + 1
                    crowds[size.bit_length()].add_unnamed(size)
                elif event == DEPARTURE and now > came > replica.stalled_until:
                    size = max(size, others + len(inside) + 1)  # Later jobs may have slowed it.
                    crowd.add(1, size, now - came, (now - came) ** 2)
        replica.now, self._replicas[batch.replica] = now, replica
        self._totals = _Totals(seconds, job_seconds, admitted, others + len(inside))
        if admitted - self._earlier[-1].admitted >= RECENT_JOBS / 10:
            self._earlier.append(self._totals)
        is_last = part.indices(len(batch))[1] == len(batch)
        stated = sum(batch.content.values()) if batch.content and is_last else math.inf
        self._keep_at_most(batch.replica, int(min(stated, MAX_UNFINISHED)))

    def _keep_at_most(self, name: str, jobs: int) -> None:
        """The replica has no more in flight, so its oldest jobs have left unseen."""
        if (replica := self._replicas.get(name)) and len(replica.inside) > jobs:
            for key in list(itertools.islice(replica.inside, len(replica.inside) - jobs)):
                self._crowds[replica.inside.pop(key)[1].bit_length()].unfinished -= 1
                self._totals = self._totals._replace(in_flight=self._totals.in_flight - 1)

    def forget(self, name: str) -> None:
        """The replica has gone with its jobs."""
        self._keep_at_most(name, 0)
        self._replicas.pop(name, None)

    def resume(self, name: str, now: float, came: Mapping[int, float], jobs: int) -> None:
        """Go on after events that we were not shown. `jobs` are now in flight.

        `came` has the arrival times of those whose ids are known.
        """
        self.forget(name)
        unnamed = dict.fromkeys(range(NO_ID - jobs + len(came), NO_ID), now - self.lowest)
        replica = self._replicas[name] = _Replica(now)
        replica.inside = {job: (time, jobs) for job, time in {**unnamed, **came}.items()}
        self._crowds[jobs.bit_length()].unfinished += len(replica.inside)
        self._totals = self._totals._replace(in_flight=self._totals.in_flight + len(replica.inside))

    def look(self) -> None:
        """Bring the usual latency up to date, and compare the latest jobs with it."""
        now, before, replicas = self._totals, self._looked_at, len(self._replicas) or 1
        self._looked_at, then = now, self._start_of_present(self.lowest * replicas)
        by_time = (now.seconds - before.seconds) / replicas / MEMORY_SECONDS
        kept = math.exp(-min(by_time, (now.admitted - before.admitted) / MEMORY_JOBS, 1.0))
        unhindered = self._compare_crowds(kept)

        # By Little's law, the latency is the job-seconds over the jobs. While a line grows or
        # drains, the jobs that came and those that left differ, and the truth lies between the two.
        admitted, seconds = now.admitted - then.admitted, now.seconds - then.seconds
        fewer, more = sorted((admitted, admitted + then.in_flight - now.in_flight))
        job_seconds = now.job_seconds - then.job_seconds
        latency = job_seconds / max(more, 1)
        # After a pile-up, the crowds' latencies still include its waits. So if the latest jobs are
        # clearly quicker, they bring the lowest latency down.
        if fewer >= MIN_TELLING_JOBS and job_seconds:
            self.lowest = min(self.lowest, MAX_STRETCH * job_seconds / fewer)
        # The usual latency rises only on proof that jobs do not wait. Otherwise a line that a limit
        # holds steady would in time become usual.
        if self.lowest:
            self.usual = min(self.lowest, max(self.usual, unhindered))
        self.do_jobs_wait = 0 < MAX_STRETCH * (self.usual or self.lowest) < latency
        self.present = Present()
        if self.usual and seconds:
            self.present = Present(admitted / seconds * self.usual, latency / self.usual)

    def bears_out(self, service_time: float) -> bool:
        """Whether latency confirms that jobs wait for servers with this service time.

        Without ids, a queue that was full from its start has no small crowds to compare with, and
        then latency cannot object.
        """
        if not (self.usual or self._has_ids):
            return True
        # A job that did not wait took one service time, so a service time far below the usual
        # latency is implausible. That holds only if the usual latency is proven. Otherwise it may
        # itself include a wait, as in a queue that was overloaded from its start.
        is_plausible = not self.is_proven or MAX_USUAL_FACTOR * service_time > self.usual
        return self.do_jobs_wait and (is_plausible or self.present.stretch > MIN_PLAIN_STRETCH)

    def _start_of_present(self, seconds: float) -> _Totals:
        """The totals from at least `seconds` and RECENT_JOBS jobs ago, or the oldest we have."""
        now, earlier = self._totals, self._earlier
        while len(earlier) > 1 and now.admitted - earlier[1].admitted >= RECENT_JOBS:
            if now.seconds - earlier[1].seconds < seconds:
                break
            earlier.popleft()
        return earlier[0]

    def _compare_crowds(self, kept: float) -> float:
        """Find the lowest latency. Returns the highest that is shown to hold no wait, or zero."""
        crowds = [each for each in self._crowds if each.jobs > 1e-3 and each.seconds > 1e-9]
        for crowd in crowds:
            crowd.fade(min(kept, CROWD_MEMORY / crowd.jobs))
        crowds = [c for c in crowds if c.unfinished <= MAX_UNFINISHED_SHARE * c.admitted]
        # A queue that is overloaded from its start has had only a few jobs in small crowds, so at
        # first a few jobs must be enough. The number that we ask for never falls again, even when a
        # large crowd drops out of the comparison because many of its jobs are in flight.
        self._most_told = max(self._most_told, sum(each.jobs for each in crowds))
        enough = min(MIN_TELLING_JOBS, self._most_told / 4)
        smaller, unhindered, latencies = _Crowd(), 0.0, []
        for crowd in crowds:
            is_flat = smaller.jobs > 0 and crowd.is_no_slower_than(smaller)
            self.is_proven |= is_flat and min(crowd.jobs, smaller.jobs) >= MIN_TELLING_JOBS
            smaller.add(crowd.jobs, crowd.size, crowd.seconds, crowd.squares)
            if is_flat:  # Either crowd alone may be a few quick jobs, so we pool the two.
                unhindered = max(unhindered, smaller.high_latency)
            latencies += [c.high_latency for c in (crowd, smaller) if c.jobs >= enough]
        self.lowest = min(latencies, default=0.0)
        has_pile = self._totals.in_flight > MAX_SMALL_CROWD
        if self._has_ids and has_pile and 0 < enough < MIN_TELLING_JOBS:
            self.lowest = max(self.lowest, self._least_among_few())
        return unhindered

    def _least_among_few(self) -> float:
        """A lower bound on the mean latency in the smallest crowds.

        The first of those crowds to finish may have held only quick jobs, by chance. A pile of slow
        jobs would then pass for a line, so here the unfinished ones count too, with their ages.
        """
        few = self._crowds[: MAX_SMALL_CROWD.bit_length() + 1]
        ages = [
            replica.now - came
            for replica in self._replicas.values()
            for came, size in itertools.islice(replica.inside.values(), MAX_SMALL_CROWD)
            if size <= MAX_SMALL_CROWD
        ]
        jobs = sum(each.jobs for each in few) + len(ages)
        return (sum(each.seconds for each in few) + sum(ages)) / jobs if ages else 0.0
