"""Detect jobs that hold a place but no server: leaked ones, and long streams.

Left among the others, they would make the queue look busy. So the scan sets them aside, and their
class gets one more place for each, until they leave. That does little harm to a job that is merely
very long: the others then have one server less, and the model sees that.

- With ids, the sign is that the oldest job is far older than most jobs get, and that many later
  jobs have left before it.
- Without ids, the sign is that the number in flight keeps falling to the same *floor* and never
  below it. It rests there for so long that a job in service would have left.
"""

import numpy as np

from ..core.events import NO_ID
from ..core.jit import Record, inline
from ..core.state import Records, jobs_inside

# The oldest job is set aside at an age of MAX_AGE typical latencies. MAX_CROWDED_AGE is enough if
# jobs that old, together with those already set aside, would fill over CROWDED_SHARE of the
# servers.
MAX_AGE, MAX_CROWDED_AGE, CROWDED_SHARE = 100.0, 15.0, 0.25
MIN_OVERTAKERS = 20  # later jobs that must have left, so that a stall does not pass for a leak
# A latency counts as at most this many typical ones. Otherwise one long stream would raise the mean
# so far that the next stream would seem normal.
MAX_SAMPLE_FACTOR = 6.0
# A rest at the floor is too long by whatever exceeds one expected gap between departures. The
# floor's jobs count as idle only once those excesses add up to this many gaps.
MAX_REST = 8.0
LATENCY_MEMORY = 200  # departures
# A class is stuck if none of its jobs has left during STUCK_REJECTIONS rejections and
# STUCK_LATENCIES usual latencies. That only earns it one more place. We say that the whole queue
# has stalled only after STALL_LATENCIES.
STUCK_REJECTIONS, STUCK_LATENCIES, STALL_LATENCIES = 20, 4.0, 20.0
# A stuck class earns its next place when the time without a departure has grown by this factor.
STUCK_BACKOFF = 1.25

LEAKS = np.dtype(
    [
        ("latency", "f8"),  # fading mean, of the jobs with ids; and that of its square
        ("square", "f8"),
        ("gap", "f8"),  # fading mean of the time between two of them, and when the last one left
        ("left_at", "f8"),
        ("overtaken", "i8"),  # later jobs that have left before the oldest one
        ("floor", "i8"),  # the fewest jobs in flight lately
        ("floor_since", "f8"),
        ("visited", "f8"),  # when they last came down to it
        ("rest", "f8"),
    ]
)


@inline
def _job_seconds(leaks: Record, queue: Record) -> float:
    """How long a job takes. The present service time is not used, since leaks inflate it."""
    return float(max(queue.usual_service_time, leaks.latency))


@inline
def _max_floor_age(leaks: Record, queue: Record) -> float:
    return float(MAX_AGE * _job_seconds(leaks, queue) * max(queue.capacity.variance, 1.0))


@inline
def _typical_latency(leaks: Record, queue: Record) -> float:
    """The mean latency; or, with long jobs among short ones, the mean age of those in flight."""
    # Measured latencies show a pile-up only once its jobs have left. By Little's law, the jobs in
    # flight times the gap between departures shows it at once.
    mean = max(leaks.latency, leaks.gap * jobs_inside(queue), queue.usual_service_time)
    return float(max(mean, leaks.square / (2 * leaks.latency + 1e-300)))


@inline
def add_named(leaks: Record, queue: Record, rank: int, latency: float) -> None:
    """A job with an id has been served."""
    memory = min(queue.history_end, LATENCY_MEMORY)
    if leaks.latency:
        latency = min(latency, MAX_SAMPLE_FACTOR * _typical_latency(leaks, queue))
    leaks.latency += (latency - leaks.latency) / memory
    leaks.square += (latency * latency - leaks.square) / memory
    leaks.gap += (queue.worked - leaks.left_at - leaks.gap) / MIN_OVERTAKERS
    leaks.left_at, leaks.overtaken = queue.worked, leaks.overtaken + 1 if rank > 1 else 0


@inline
def oldest_is_idle(leaks: Record, queue: Record, classes: Records, jobs: Records) -> bool:
    """Whether the oldest job holds no server and should be set aside. Call `add_named` first."""
    if leaks.overtaken < MIN_OVERTAKERS or not queue.busy:
        return False
    first = queue.line_start - queue.busy
    oldest = jobs[first & (len(jobs) - 1)]
    if queue.shared and queue.idle_at < oldest.entered:  # It may be starving in the line.
        return False
    latency = _typical_latency(leaks, queue)
    crowd = max(int(CROWDED_SHARE * queue.servers) + 1 - classes[oldest.class_index].leaked_jobs, 0)
    if crowd < jobs_inside(queue):
        age = queue.worked - jobs[(first + crowd) & (len(jobs) - 1)].entered
        if age > MAX_CROWDED_AGE * latency:
            return True
    return bool(queue.worked - oldest.entered > MAX_AGE * latency)


@inline
def after_leaving(leaks: Record, queue: Record, classes: Records) -> None:
    jobs, now = jobs_inside(queue), queue.elapsed
    outgrown = now - leaks.visited > _max_floor_age(leaks, queue) / 2
    if jobs < leaks.floor or (jobs > leaks.floor and outgrown):
        leaks.floor, leaks.floor_since, leaks.rest = jobs, now, 0.0
        for i in range(len(classes)):
            classes[i].least_jobs = classes[i].jobs
    if jobs == leaks.floor:
        leaks.visited = now
        for i in range(len(classes) if jobs else 0):
            classes[i].least_jobs = min(classes[i].least_jobs, classes[i].jobs)


@inline
def floor_is_idle(leaks: Record, queue: Record) -> bool:
    """Whether each class's `least_jobs` should be set aside. Call this before admitting a job."""
    if not (0 < leaks.floor == jobs_inside(queue) and queue.usual_service_time):
        return False
    at_servers = min(leaks.floor, queue.servers)
    gaps = (queue.elapsed - leaks.visited) * at_servers / _job_seconds(leaks, queue)
    # One gap is no sign of idleness, since jobs of equal length never leave sooner.
    leaks.rest += min(max(gaps - 1, 0.0), MAX_REST / 4)
    age = (queue.elapsed - leaks.floor_since) * min(at_servers, 4)
    return bool(leaks.rest > MAX_REST and age > _max_floor_age(leaks, queue))


@inline
def may_predate_floor(leaks: Record, job: Record) -> bool:
    """Whether the job may have been in flight since the floor was first reached.

    Jobs of equal length leave in waves, and the number in flight rests at a floor between the
    waves. Their ids show that they came later, so they are not taken for leaks.
    """
    return bool(job.id == NO_ID or job.arrived <= leaks.floor_since)


@inline
def forget_floor(leaks: Record) -> None:
    leaks.floor, leaks.rest = 0, 0.0


@inline
def _turns(queue: Record) -> float:
    """How many service times a healthy job may take, because it waits in line or is a long one."""
    return float(max(jobs_inside(queue) / queue.servers, queue.capacity.variance, 1.0))


@inline
def is_stuck(leaks: Record, queue: Record, klass: Record) -> bool:
    """Whether the class is stuck and has earned one more place. Call this at each rejection."""
    klass.quiet_drops += 1
    quiet = queue.elapsed - klass.quiet_since
    if klass.quiet_drops < STUCK_REJECTIONS or quiet <= STUCK_BACKOFF * klass.stuck_for:
        return False
    usual = queue.usual_service_time or queue.service_time
    long = quiet > STUCK_LATENCIES * max(_turns(queue) * usual, leaks.latency)
    return bool(klass.jobs and (long or queue.stalled))


@inline
def is_stalled(queue: Record, klass: Record) -> bool:
    """Whether a stuck class holds all jobs, for longer than a slowdown or a long job explains."""
    latency = _turns(queue) * max(queue.service_time, queue.usual_service_time)
    return bool(klass.jobs == jobs_inside(queue) and klass.stuck_for > STALL_LATENCIES * latency)
