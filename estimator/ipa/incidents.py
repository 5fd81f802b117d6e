"""Keeps what happens in an incident from outliving it. A simulated queue has none.

- In a *stall* no job leaves for very long. Service stops counting, and the gap is left out.
- When the capacity *jumps*, as in a slowdown, a burst of instant failures or under a broken clock,
  the service times start again from what was seen since the jump.
- A job that has *leaked* is taken out of the queue as we see it.

Each is noted as an upheaval, after which the tuning starts afresh.
"""

import math

from queuetune.estimator.core.events import DEPARTURE
from queuetune.estimator.core.jit import Record, inline
from queuetune.estimator.core.kinds import NO_KIND
from queuetune.estimator.core.rates import WARM_UP, tick
from queuetune.estimator.core.state import (
    EXOGENOUS,
    FASTER,
    LEAK,
    SLOWER,
    STALL_OVER,
    Records,
    Rings,
    jobs_inside,
)

from . import waiting_line

STALL = 100.0  # usual gaps between departures, if those are not spread more than exponential ones
AFTERMATH = 5  # times the jobs that a stall leaves; departures in which tuning still rests
NEW_PACE = 5  # departures; a stall so soon after another is the queue's new pace
# Factors of the service time. The second counts at once, and the first if it has lasted.
JUMP, GLARING = 1.5, 4.0
CONFIRMING = 100  # departures
FRESH_JOBS = 50.0  # what the service times count for after we have changed our mind


@inline
def working_time(queue: Record, seconds: float) -> float:
    """The part of these seconds before a stall began."""
    left = (queue.stall_after - queue.capacity.open_gap) * queue.servers
    if seconds * queue.busy <= left or queue.busy == 0:
        return seconds
    queue.stalled = True
    return float(max(left, 0.0) / queue.busy)


@inline
def close_gap(queue: Record, classes: Records) -> bool:
    """A job was served. Returns whether the time since the last one is to be believed."""
    capacity, stalled = queue.capacity, queue.stalled > 0 and queue.since_stall >= NEW_PACE
    queue.since_stall = 0 if queue.stalled else queue.since_stall + 1
    queue.stalled = False
    drained = jobs_inside(queue) < min(queue.servers, queue.aftermath / AFTERMATH / 2)
    queue.aftermath = 0 if drained else max(queue.aftermath - 1, 0)
    for i in range(len(classes) if queue.aftermath else 0):
        classes[i].crest = 0.0  # How long that line takes says nothing of the threshold.
    if stalled:
        capacity.open_gap, queue.aftermath = 0.0, AFTERMATH * jobs_inside(queue)
        queue.upheavals |= STALL_OVER
        return False
    jumped = tick(capacity)
    queue.flow_events[EXOGENOUS] += jumped
    if queue.trusted:
        return True
    gap, spread = capacity.span / capacity.ticks, max(capacity.variance, 1.0)
    sure = capacity.ticks >= WARM_UP and gap > 0
    queue.stall_after = max(STALL * spread * gap, 0.0 if sure else queue.stall_after)
    queue.jump_due = CONFIRMING if jumped else queue.jump_due - 1
    if gap > 0 and (jumped or queue.jump_due == 0):
        factor = gap * queue.servers / (waiting_line.service_time(classes) or gap * queue.servers)
        if max(factor, 1 / factor) > (GLARING if jumped else JUMP) * spread:
            waiting_line.revise_service(queue, classes, factor, capacity.ticks)
            queue.upheavals |= FASTER if factor < 1 else SLOWER
    return True


@inline
def write_off(queue: Record, classes: Records, rings: Rings, place: int) -> None:
    job = waiting_line.job_at(rings.jobs, place)
    klass = classes[job.class_index]
    klass.leaked_jobs += 1
    klass.leaked += job.size
    if job.kind != NO_KIND:
        rings.kinds[job.kind].leaked += 1
    if job.number >= queue.history_start:
        waiting_line.job_at(rings.history, job.number).fate = DEPARTURE
    waiting_line.remove(queue, klass, rings.jobs, place)
    waiting_line.dispatch(queue, classes, rings.jobs)
    waiting_line.revise_service(queue, classes, 1.0, FRESH_JOBS)
    queue.upheavals, queue.aftermath = queue.upheavals | LEAK, 0


@inline
def write_off_floor(queue: Record, classes: Records, rings: Rings) -> None:
    for i in range(len(classes)):
        for _ in range(min(classes[i].least_jobs, classes[i].jobs)):
            place = waiting_line.guess(
                queue, classes[i], rings.jobs, i, DEPARTURE, math.nan, NO_KIND
            )
            write_off(queue, classes, rings, place)
        classes[i].least_jobs = 0


@inline
def take_back(klass: Record) -> float:
    """A job that was written off has left after all. Returns its size."""
    size: float = klass.leaked / klass.leaked_jobs
    klass.leaked_jobs -= 1
    klass.leaked = klass.leaked - size if klass.leaked_jobs else 0.0
    return size
