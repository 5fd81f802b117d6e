"""Shows a real queue's events to learning/, and keeps incidents out of the scan's service times.

A simulated queue needs none of this.
"""

import math

from ...core.events import ARRIVAL, DEPARTURE, DROP, NO_ID
from ...core.jit import Record, inline
from ...core.kinds import NO_KIND
from ...core.rates import WARM_UP_GAPS
from ...core.state import CHANGE_OF_PACE, NEW_PEAK, Records, Rings, jobs_inside
from ...learning import blocks, hint_weights, leaks, ranks, retries, users
from . import waiting_line
from .job_ring import job_at

# The queue has stalled if no job leaves for this many usual gaps between departures. If the gaps
# vary more than exponential ones do, it takes longer in proportion.
STALL_GAPS = 100.0
# More servers mean shorter gaps, and so a stall is found sooner. Beyond this many it is not, since
# all their jobs may have begun a moment ago, and then none is due to leave.
MAX_STALL_SERVERS = 25


@inline
def working_time(queue: Record, seconds: float) -> float:
    """The part of these seconds before a stall began."""
    left = (
        queue.stall_after * max(queue.busy / MAX_STALL_SERVERS, 1.0)
        - queue.capacity.open_gap * queue.servers
    )
    if seconds * queue.busy <= left or queue.busy == 0:
        return seconds
    queue.urgent |= CHANGE_OF_PACE * (not queue.stalled)
    queue.stalled = True
    return float(max(left, 0.0) / queue.busy)


@inline
def before_arrival(queue: Record, classes: Records, rings: Rings, facts: Record) -> None:
    if not leaks.floor_is_idle(facts.leaks, queue):
        return
    for i in range(len(classes)):
        for _ in range(min(classes[i].least_jobs, classes[i].jobs)):
            oldest = waiting_line.guess(
                queue, classes[i], rings.jobs, i, DEPARTURE, math.nan, NO_KIND
            )
            if leaks.may_predate_floor(facts.leaks, job_at(rings.jobs, oldest)):
                _set_aside(queue, classes, rings, facts, oldest)
    leaks.forget_floor(facts.leaks)


@inline
def after_offer(
    queue: Record, classes: Records, facts: Record, i: int, event: int, name: int
) -> None:
    klass = classes[i]
    facts.block.offers += 1
    users.add_offer(facts.users, queue.worked, jobs_inside(queue))
    if event == ARRIVAL:
        queue.urgent |= NEW_PEAK * blocks.add_arrival(facts.block, jobs_inside(queue))
        if name != NO_ID:
            retries.add_admitted(facts.ids, name, queue.history_end)
        return
    users.interrupt(facts.users)
    if event == DROP and not jobs_inside(queue) and klass.quiet_drops == leaks.STUCK_REJECTIONS:
        queue.urgent |= CHANGE_OF_PACE  # The queue may be shut, which a short window will show.
    if event == DROP and leaks.is_stuck(facts.leaks, queue, klass):
        klass.stuck, klass.stuck_for = klass.content, queue.elapsed - klass.quiet_since
        queue.stalled |= leaks.is_stalled(queue, klass)
        queue.urgent |= CHANGE_OF_PACE


@inline
def after_leaving(queue: Record, classes: Records, facts: Record, i: int) -> None:
    klass = classes[i]
    klass.quiet_since, klass.quiet_drops, klass.stuck_for = queue.elapsed, 0, 0.0
    klass.stuck *= klass.content >= klass.stuck
    leaks.after_leaving(facts.leaks, queue, classes)


@inline
def after_departure(
    queue: Record, klass: Record, facts: Record, i: int, slot: int, size: float, seconds: float
) -> None:
    """A job of class i with this hint's `slot` was served, for so many `seconds` if we saw that."""
    weight, is_timed = klass.weight * size / queue.mean_size, queue.service_time > 0
    if slot != hint_weights.NO_SLOT and is_timed:
        weight = hint_weights.take_job(facts.hints, slot, i, seconds / queue.service_time)
    blocks.add_departure(facts.block, jobs_inside(queue) + 1, weight)
    users.add_departure(facts.users, queue, jobs_inside(queue))
    if queue.capacity.ticks >= WARM_UP_GAPS and is_timed:
        queue.stall_after = STALL_GAPS * max(queue.capacity.variance, 1.0) * queue.service_time


@inline
def after_named(
    queue: Record,
    classes: Records,
    rings: Rings,
    facts: Record,
    rank: int,
    latency: float,
) -> None:
    """A job that was known by its id has been served."""
    over_usual = latency / queue.usual_service_time if queue.usual_service_time else 0.0
    ranks.add_rank(facts.ranks, rank, jobs_inside(queue) + 1, queue.servers, over_usual)
    leaks.add_named(facts.leaks, queue, rank, latency)
    if leaks.oldest_is_idle(facts.leaks, queue, classes, rings.jobs):
        _set_aside(queue, classes, rings, facts, queue.line_start - queue.busy)


@inline
def _set_aside(queue: Record, classes: Records, rings: Rings, facts: Record, place: int) -> None:
    job = job_at(rings.jobs, place)
    klass = classes[job.class_index]
    klass.leaked_jobs += 1
    klass.leaked += job.size
    klass.stuck = max(klass.stuck - job.size, 0.0)
    if job.kind != NO_KIND:
        rings.kinds[job.kind].leaked += 1
    if job.number >= queue.history_start:
        job_at(rings.history, job.number).fate = DEPARTURE
    waiting_line.remove(queue, klass, rings.jobs, place)
    waiting_line.dispatch(queue, classes, rings.jobs)
    ranks.forget(facts.ranks)
    leaks.forget_floor(facts.leaks)
    if klass.content + klass.leaked >= waiting_line.NEAR_THRESHOLD * klass.in_force:
        queue.urgent |= CHANGE_OF_PACE


@inline
def take_back(klass: Record) -> float:
    """A job that was set aside has left after all. Returns its size."""
    size: float = klass.leaked / klass.leaked_jobs
    klass.returned_jobs = min(klass.returned_jobs + 1, 2 * klass.leaked_jobs + 2)
    klass.leaked_jobs -= 1
    klass.leaked = klass.leaked - size if klass.leaked_jobs else 0.0
    return size
