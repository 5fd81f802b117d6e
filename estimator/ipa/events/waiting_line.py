"""Who waits and who is served, which no event tells us.

The jobs inside stand in one ring, in order of arrival, and the first of them are taken to be at the
servers. That yields each class's service time, with any number of servers. Each offered job is also
written to the history, where the simulation finds it.
"""

import math

from ...core.events import DEPARTURE, NO_ID
from ...core.jit import Record, inline
from ...core.kinds import NO_KIND
from ...core.state import Records, Rings
from ...learning import by_kind
from .job_ring import find_id, job_at, move_up

SERVICE_MEMORY = 4000.0  # jobs of a class over which its service time is averaged
PRIOR_JOBS = 4.0  # a class starts with the mean service time, as if seen this often
TIMEOUT_JITTER = 0.02  # relative; waits this close count as the same
TIMEOUT_SHARE = 0.7  # A class has a timeout if over this share of its abandons had the same wait.
NEAR_THRESHOLD = 0.9  # of the limit; a job that finds so many in flight is at the top of the line
MAX_SEARCHED_JOBS = 4096  # places in the line at which an id is looked for


@inline
def record_offer(
    queue: Record, history: Records, i: int, kind: int, size: float, fate: int, retry: bool
) -> None:
    offer = job_at(history, queue.history_end)
    offer.time, offer.class_index, offer.size, offer.fate = queue.elapsed, i, size, fate
    offer.service_time, offer.wait, offer.retry, offer.kind = math.nan, 0.0, retry, kind
    queue.history_end += 1


@inline
def join(
    queue: Record, klass: Record, jobs: Records, i: int, kind: int, size: float, name: int
) -> Record:
    """Put the job that was offered last at the end of the line. Returns its record."""
    job = job_at(jobs, queue.line_end)
    job.class_index, job.number, job.id = i, queue.history_end - 1, name
    job.size, job.arrived, job.kind = size, queue.elapsed, kind
    job.entered, job.began, job.share_began = queue.worked, queue.worked, queue.share_worked
    job.at_top = klass.content >= NEAR_THRESHOLD * (klass.in_force - klass.leaked)
    queue.line_end += 1
    return job


@inline
def dispatch(queue: Record, classes: Records, jobs: Records) -> bool:
    """Give a free server the first job in the line. Returns whether there were both."""
    if queue.busy < queue.servers and queue.line_start < queue.line_end:
        job = job_at(jobs, queue.line_start)
        job.began = queue.worked
        classes[job.class_index].jobs_in_service += 1
        classes[job.class_index].content_in_service += job.size
        queue.line_start += 1
        queue.busy += 1
        return True
    return False


@inline
def set_servers(queue: Record, classes: Records, jobs: Records, servers: int) -> None:
    queue.capacity.span *= queue.servers / servers
    queue.capacity.open_gap *= queue.servers / servers
    queue.servers = servers
    while queue.busy > servers:
        queue.line_start -= 1
        queue.busy -= 1
        job = job_at(jobs, queue.line_start)
        _stop_serving(classes[job.class_index], job.size)
    while dispatch(queue, classes, jobs):
        pass


@inline
def _stop_serving(klass: Record, size: float) -> None:
    klass.jobs_in_service -= 1
    klass.content_in_service = klass.content_in_service - size if klass.jobs_in_service else 0.0


@inline
def find(queue: Record, jobs: Records, i: int, name: int) -> tuple[int, bool]:
    """The number of class i's job with this id, and whether there is one.

    Failing that it is the oldest without an id, such as one from before we joined; or -1.
    """
    start, end = (
        queue.line_start - queue.busy,
        min(queue.line_end, queue.line_start + MAX_SEARCHED_JOBS),
    )
    place = find_id(jobs, start, end, i, name)
    return (place, True) if place >= 0 else (find_id(jobs, start, end, i, NO_ID), False)


@inline
def guess(
    queue: Record, klass: Record, jobs: Records, i: int, event: int, size: float, kind: int
) -> int:
    """The number of the job of class i that an event without an id concerns.

    A departure is the class's oldest job in service (of that size and kind, if given), and an
    abandon its oldest waiting job. A class that has no such job gives up one of the others.
    """
    start, end, place = queue.line_start, queue.line_end, -1
    if klass.jobs_in_service > 0 and (event == DEPARTURE or klass.jobs_in_service == klass.jobs):
        start, end = queue.line_start - queue.busy, queue.line_start
    for each in range(start, end):
        job = job_at(jobs, each)
        if job.class_index == i:
            if (math.isnan(size) or job.size == size) and (kind == NO_KIND or job.kind == kind):
                return each
            place = each if place < 0 else place
    return place


@inline
def record_leaving(queue: Record, rings: Rings, place: int, event: int) -> float:
    """Returns the job's service time, or NaN if it was not seen served."""
    job, in_service, seconds = job_at(rings.jobs, place), place < queue.line_start, math.nan
    # With one server, the working time since the last departure is the service time in any order.
    if event == DEPARTURE and queue.servers == 1:
        seconds = queue.capacity.open_gap
    elif event == DEPARTURE and queue.shared:
        seconds = queue.share_worked - job.share_began
    elif in_service:
        seconds = queue.worked - job.began
    wait = queue.elapsed - job.arrived
    if job.kind != NO_KIND:
        by_kind.add_leaving(queue, rings.kinds[job.kind], wait, seconds)
    if job.number >= queue.history_start:
        offer = job_at(rings.history, job.number)
        # To the simulation, a job that gives up at a server is one with a short service.
        offer.fate, offer.wait = DEPARTURE if in_service else event, wait
        offer.service_time = seconds
    return seconds


@inline
def remove(queue: Record, klass: Record, jobs: Records, place: int) -> None:
    """Take a job out of the ring. The older jobs move up, which overwrites its record."""
    size, first = job_at(jobs, place).size, queue.line_start - queue.busy
    move_up(jobs, first, place)
    klass.jobs -= 1
    klass.content = klass.content - size if klass.jobs else 0.0
    if place < queue.line_start:
        queue.busy -= 1
        _stop_serving(klass, size)
    else:
        queue.line_start += 1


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
    _update_service_times(queue, classes)


@inline
def service_time(classes: Records) -> float:
    """The recent mean over jobs, not over content; zero while unknown."""
    jobs = seconds = 0.0
    for k in range(len(classes)):
        jobs += classes[k].served_jobs
        seconds += classes[k].served_seconds
    return seconds / jobs if jobs else 0.0


@inline
def revise_service(queue: Record, classes: Records, factor: float, jobs: float) -> None:
    """Multiply the mean service times by `factor`, and let them weigh as at most `jobs` jobs."""
    seen = 0.0
    for k in range(len(classes)):
        seen += classes[k].served_jobs
    kept = min(jobs / seen, 1.0) if seen else 1.0
    for k in range(len(classes)):
        classes[k].served *= kept
        classes[k].served_jobs *= kept
        classes[k].served_seconds *= kept * factor
        classes[k].served_content_seconds *= kept * factor
    _update_service_times(queue, classes)


@inline
def _update_service_times(queue: Record, classes: Records) -> None:
    served = jobs = seconds = content_seconds = 0.0
    for k in range(len(classes)):
        served += classes[k].served
        jobs += classes[k].served_jobs
        seconds += classes[k].served_seconds
        content_seconds += classes[k].served_content_seconds
    if seconds > 0 and served > 0:
        queue.service_time, queue.mean_size = content_seconds / served, served / jobs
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
