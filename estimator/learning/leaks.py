"""Notices jobs that will never be reported as gone, and classes that they have shut.

Such a job holds a place for ever, and makes the queue look busy for ever. There are two signs:

- The content has a floor. It comes back there and rests, and yet no job ever leaves from there.
- With ids: the oldest job has been overtaken for long, though servers were free.

A very long job looks the same for a while. Writing it off costs little, since it only earns its
class one more place, and that ends when it leaves. We then wait longer the next time.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline
from queuetune.estimator.core.state import Records, jobs_inside

PATIENCE = 100.0  # service times, if those are not spread more than exponential ones
LONGER = 3.0  # times the longest that any job has stayed lately
RESTS, REST = 4, 2.0  # so many times at the floor, each for so many usual gaps between departures
SHORT_REST, IRREGULAR = 0.5, 0.7  # gaps, that count in part if those have such a variance
VISITS = 3  # to the floor after a stall, before another stall there proves it dead
RISING = 1.05  # a factor for each departure
SCOUTING = 1.25  # a factor on the time since then, between two more places
OVERTAKERS = 20  # for each server
SHUT_DROPS, SHUT_WAITS = 20, 20.0  # refusals, and usual waits, in which no job of the class left

FLOOR = np.dtype(
    [
        ("jobs", "i8"),  # the least content lately
        ("since", "f8"),
        ("from_stall", "i8"),  # whether these jobs have already stayed through one
        ("service_time", "f8"),  # slow to rise, since dead jobs make it seem longer
        ("visited", "f8"),  # when the content last came down to it
        ("departures", "i8"),  # since then
        ("visits", "i8"),
        ("rests", "f8"),
        ("longest", "f8"),  # seconds; fading
        ("idle_at", "f8"),  # when a server was last free
        ("overtaken", "i8"),  # how often the oldest job was
    ]
)


@inline
def patience(floor: Record, queue: Record) -> float:
    usual = PATIENCE * queue.service_time * max(queue.capacity.variance, 1.0)
    return float(max(usual, LONGER * floor.longest))


@inline
def after_leaving(floor: Record, queue: Record, classes: Records) -> None:
    jobs, now, after_stall = jobs_inside(queue), queue.elapsed, queue.since_stall == 0
    floor.departures += 1
    floor.longest *= 1 - 1e-5
    floor.service_time = min(RISING * floor.service_time or queue.service_time, queue.service_time)
    if jobs < queue.servers:
        floor.idle_at = queue.elapsed
    if jobs < floor.jobs and floor.rests >= RESTS and not floor.from_stall:
        floor.longest = max(floor.longest, now - floor.since)
    gone = floor.departures > RESTS and now - floor.visited > patience(floor, queue) / 2
    if jobs < floor.jobs or (jobs > floor.jobs and (gone or after_stall)):
        if jobs < floor.jobs or floor.rests < 1:  # Or leaks that come often would hide each other.
            floor.since = now
        floor.jobs, floor.from_stall, floor.visits, floor.rests = jobs, after_stall, 0, 0
        for i in range(len(classes)):
            classes[i].least_jobs = classes[i].jobs
    if jobs == floor.jobs:
        floor.visited, floor.departures, floor.visits = now, 0, floor.visits + 1
        for i in range(len(classes) if jobs else 0):
            classes[i].least_jobs = min(classes[i].least_jobs, classes[i].jobs)


@inline
def floor_is_dead(floor: Record, queue: Record) -> bool:
    """Call this before a job is admitted. If so, each class's `least_jobs` have leaked."""
    if floor.jobs == 0 or jobs_inside(queue) != floor.jobs or floor.service_time == 0:
        return False
    gap = floor.service_time / min(floor.jobs, queue.servers)
    rest = queue.elapsed - floor.visited
    # Equal jobs leave in a rhythm, and so not in a short rest.
    if rest > gap * (SHORT_REST if queue.capacity.variance > IRREGULAR else REST):
        floor.rests += min(rest / (REST * gap), 1.0)
    if floor.from_stall and floor.visits >= VISITS and rest > SHUT_WAITS * gap:
        return True  # Newer jobs came and went, and without them the queue stands still again.
    at_servers = min(floor.jobs, queue.servers, RESTS)  # Of several, one should leave sooner.
    old = floor.from_stall or (queue.elapsed - floor.since) * at_servers > patience(floor, queue)
    return bool(floor.rests >= RESTS and old)


@inline
def oldest_is_dead(floor: Record, queue: Record, oldest: Record, rank: int) -> bool:
    """Call this when a job with an id has left. No line can starve a job once a server idles."""
    floor.overtaken = floor.overtaken + 1 if rank > 1 else 0
    served = floor.idle_at > oldest.arrived or not queue.shared
    if not (served and floor.overtaken > OVERTAKERS * queue.servers):
        return False
    return bool(queue.worked - oldest.began > patience(floor, queue))


@inline
def was_wrong(floor: Record, queue: Record) -> None:
    floor.longest = patience(floor, queue) / 2


@inline
def is_shut(floor: Record, queue: Record, klass: Record) -> bool:
    """Call this at a drop. It is true ever more seldom while no job leaves."""
    klass.quiet_drops += 1
    quiet = queue.elapsed - klass.quiet_since
    if klass.quiet_drops < SHUT_DROPS or quiet <= SCOUTING * klass.scouted_after or not klass.jobs:
        return False
    turns = max(jobs_inside(queue) / queue.servers, queue.capacity.variance, 1)
    if quiet <= SHUT_WAITS * turns * floor.service_time and not queue.stalled:
        return False
    klass.scouted_after = quiet
    queue.stalled |= klass.jobs == jobs_inside(queue)
    return True
