"""Who waits and who is served, worked out from events that name only a class.

FCFS tells the rest: we keep the classes of the waiting jobs in a line, and move its first job to a
server whenever one is free. That yields each class's service time, with any number of servers.
Each offered job is also written to the history, where the twin finds it.
"""

import math

from queuetune.estimator.core.events import DEPARTURE
from queuetune.estimator.core.jit import Record, inline
from queuetune.estimator.core.state import Records, Rings

SERVICE_MEMORY = 4000.0  # jobs of a class over which its service time is averaged
PRIOR_JOBS = 4.0  # a class starts with the mean service time, as if seen this often
TIMEOUT_JITTER = 0.02  # relative; waits this close count as the same
TIMEOUT_SHARE = 0.7  # of the recent abandons, that must come after the same wait


@inline
def record_offer(queue: Record, history: Records, i: int, size: float, fate: int) -> None:
    offer = history[queue.history_end & (len(history) - 1)]
    offer.time, offer.class_index, offer.size, offer.fate = queue.elapsed, i, size, fate
    offer.service_time, offer.wait = math.nan, 0.0
    queue.history_end += 1


@inline
def join(queue: Record, waiting: Records, i: int, size: float) -> None:
    """The job that was offered last."""
    job = waiting[queue.line_end & (len(waiting) - 1)]
    job.class_index, job.number = i, queue.history_end - 1
    job.size, job.arrived = size, queue.elapsed
    queue.line_end += 1


@inline
def dispatch(queue: Record, classes: Records, rings: Rings) -> bool:
    """Give a free server the first job in the line. Returns whether there were both."""
    if queue.busy < queue.servers and queue.line_start < queue.line_end:
        job = rings.waiting[queue.line_start & (len(rings.waiting) - 1)]
        job.began = queue.elapsed
        rings.serving[(queue.serving_start + queue.busy) & (len(rings.serving) - 1)] = job
        classes[job.class_index].jobs_in_service += 1
        classes[job.class_index].content_in_service += job.size
        queue.line_start += 1
        queue.busy += 1
        return True
    return False


@inline
def leave(
    queue: Record, klass: Record, rings: Rings, i: int, kind: int, size: float
) -> tuple[float, float]:
    """Take out the job of class i that the event concerns. Returns its size and its wait.

    A departure is the class's oldest job in service (of that size, if one is given), and an abandon
    its oldest waiting job. A class that has no such job gives up one of the others.
    """
    in_service = klass.jobs_in_service > 0 and (
        kind == DEPARTURE or klass.jobs_in_service == klass.jobs
    )
    if in_service:
        ring, start, end = rings.serving, queue.serving_start, queue.serving_start + queue.busy
        queue.serving_start += 1
        queue.busy -= 1
    else:
        ring, start, end = rings.waiting, queue.line_start, queue.line_end
        queue.line_start += 1

    mask, place = len(ring) - 1, -1
    for each in range(start, end):
        if ring[each & mask].class_index == i:
            found = math.isnan(size) or ring[each & mask].size == size
            if found or place < 0:
                place = each
            if found:
                break
    job = ring[place & mask]
    held, wait = job.size, queue.elapsed - job.arrived
    if job.number >= queue.history_start:
        offer = rings.history[job.number & (len(rings.history) - 1)]
        # To the twin, a job that gives up at a server is one with a short service.
        offer.fate, offer.wait = DEPARTURE if in_service else kind, wait
        if kind == DEPARTURE and queue.servers == 1:  # Right in any order of service.
            offer.service_time = queue.capacity.open_gap
        elif in_service:
            offer.service_time = queue.elapsed - job.began
    for behind in range(place, start, -1):
        ring[behind & mask] = ring[(behind - 1) & mask]

    klass.jobs -= 1
    klass.content = klass.content - held if klass.jobs else 0.0
    if in_service:
        klass.jobs_in_service -= 1
        klass.content_in_service = klass.content_in_service - held if klass.jobs_in_service else 0.0
    return held, wait


@inline
def is_timeout(klass: Record, waited: float) -> bool:
    """Jobs that always give up after the same wait have a timeout; others give up at random."""
    same_wait = abs(waited - klass.patience) <= TIMEOUT_JITTER * waited
    klass.timeouts += (same_wait - klass.timeouts) / 8
    klass.patience = waited
    return has_timeout(klass)


@inline
def has_timeout(klass: Record) -> bool:
    return bool(klass.timeouts > TIMEOUT_SHARE)


@inline
def mean_size(klass: Record) -> float:
    return float(klass.served / klass.served_jobs) if klass.served > 0 else 1.0


@inline
def count_service(queue: Record, classes: Records, i: int, size: float) -> None:
    """A job of class i was served: update the mean service time, and each class's own."""
    klass, kept = classes[i], 1 - 1 / SERVICE_MEMORY
    klass.served, klass.served_jobs = klass.served * kept + size, klass.served_jobs * kept + 1
    klass.served_seconds *= kept
    klass.served_content_seconds *= kept
    # Once the means are steady, they need not follow every job.
    if klass.served_jobs > 200 and klass.events[DEPARTURE] % 16:
        return
    served = jobs = seconds = content_seconds = 0.0
    for k in range(len(classes)):
        served += classes[k].served
        jobs += classes[k].served_jobs
        seconds += classes[k].served_seconds
        content_seconds += classes[k].served_content_seconds
    if seconds > 0 and served > 0:
        queue.service_time = content_seconds / served
        prior, speed = PRIOR_JOBS * served / jobs, served / seconds
        for k in range(len(classes)):
            klass, each = classes[k], 1 / (classes[k].served + prior)
            klass.weight = (klass.served_seconds * speed + prior) * each
            klass.lifetime = (klass.served_content_seconds + prior * queue.service_time) * each


@inline
def update_shares(classes: Records) -> None:
    """Share the service by content. An empty queue keeps the shares that it had last."""
    work = 0.0
    for i in range(len(classes)):
        work += classes[i].content * classes[i].weight
    if work > 0:
        for i in range(len(classes)):
            classes[i].share = classes[i].content / work
