"""Who waits and who is served, worked out from events that name only a class.

FCFS tells the rest: we keep the classes of the waiting jobs in a line, and move its first job to a
server whenever one is free. That yields each class's service time, with any number of servers.
"""

from .jit import Record, inline
from .state import Records

SERVICE_MEMORY = 4000.0  # jobs of a class over which its service time is averaged
PRIOR_JOBS = 4.0  # a class starts with the mean service time, as if seen this often
TIMEOUT_JITTER = 0.02  # relative; waits this close count as the same


@inline
def join(queue: Record, line: Records, i: int) -> None:
    job = line[queue.line_end & (len(line) - 1)]
    job.class_index, job.arrived = i, queue.clock
    queue.line_end += 1


@inline
def dispatch(queue: Record, classes: Records, line: Records) -> None:
    """Give a free server the first job in the line."""
    if queue.busy < queue.servers and queue.line_start < queue.line_end:
        classes[line[queue.line_start & (len(line) - 1)].class_index].in_service += 1
        queue.line_start += 1
        queue.busy += 1


@inline
def remove_oldest(queue: Record, line: Records, i: int) -> float:
    """Take out class i's oldest waiting job, and return how long it waited."""
    job, mask = queue.line_start, len(line) - 1
    while line[job & mask].class_index != i:
        job += 1
    waited: float = queue.clock - line[job & mask].arrived
    for behind in range(job, queue.line_start, -1):
        line[behind & mask] = line[(behind - 1) & mask]
    queue.line_start += 1
    return waited


@inline
def is_timeout(klass: Record, waited: float) -> bool:
    """Jobs that always give up after the same wait have a timeout; others give up at random."""
    same_wait = abs(waited - klass.patience) <= TIMEOUT_JITTER * waited
    klass.timeouts += (same_wait - klass.timeouts) / 8
    klass.patience = waited
    return bool(klass.timeouts > 0.7)


@inline
def count_service(queue: Record, classes: Records, i: int) -> None:
    """A job of class i was served: update the mean service time and each class's weight."""
    classes[i].served = classes[i].served * (1 - 1 / SERVICE_MEMORY) + 1
    classes[i].served_seconds *= 1 - 1 / SERVICE_MEMORY
    jobs = seconds = 0.0
    for k in range(len(classes)):
        jobs += classes[k].served
        seconds += classes[k].served_seconds
    queue.service_time = seconds / jobs
    if seconds > 0:
        for k in range(len(classes)):
            mean_jobs = classes[k].served_seconds / queue.service_time
            classes[k].weight = (mean_jobs + PRIOR_JOBS) / (classes[k].served + PRIOR_JOBS)


@inline
def update_shares(classes: Records) -> None:
    """Share the service by content. An empty queue keeps the shares that it had last."""
    work = 0.0
    for i in range(len(classes)):
        work += classes[i].content * classes[i].weight
    if work > 0:
        for i in range(len(classes)):
            classes[i].share = classes[i].content / work
