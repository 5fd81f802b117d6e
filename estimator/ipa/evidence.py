"""What one replica's scan has collected for the capacity model."""

from typing import Any, NamedTuple

from ..core.events import NO_ID
from ..core.jit import Record, kernel
from ..core.state import Records, jobs_inside
from ..learning import ranks, retries
from ..learning.hint_weights import NO_SLOT
from .events.waiting_line import job_at

MAX_TIMELY_GAPS = 10.0  # usual gaps between departures; a longer one may be the start of a stall
MAX_AGED_JOBS = 128  # Of more in flight, a sample gives the ages.


class Evidence(NamedTuple):
    departures: int  # these three are of the open block
    seconds: float
    work: float  # seconds of service
    peak: float  # the most jobs in flight lately
    max_in_flight: float  # more are a new peak
    is_waiting_long: bool  # whether the next departure is long overdue
    servers_by_ids: int  # zero unless they show a line
    has_no_line: bool
    unhindered: float  # the latency of jobs that found few others; zero without ids


def evidence_in(queues: Records, facts: Records) -> Evidence:
    return Evidence(*_read(queues, facts))


@kernel
def _read(queues: Records, all_facts: Records) -> tuple[Any, ...]:
    queue, facts = queues[0], all_facts[0]
    block: Record = facts.block
    is_long = queue.capacity.open_gap * queue.servers > MAX_TIMELY_GAPS * queue.service_time
    by_ids = 0 if facts.ids.reused > retries.MAX_REUSED else ranks.servers_shown(facts.ranks)
    seconds = queue.elapsed - block.began
    return (
        block.departures,
        seconds,
        block.work,
        block.peak,
        block.max_in_flight,
        is_long,
        by_ids,
        queue.shared > 0,
        facts.unhindered,
    )


@kernel
def sum_ages(queues: Records, jobs: Records) -> tuple[float, float]:
    """The fields of blocks.Ages.

    Without ids we do not know which jobs are still in flight. A job with a hint is left out too,
    since its departure already counts by its length.
    """
    queue, seconds, seconds_per_job = queues[0], 0.0, 0.0
    stride = jobs_inside(queue) // MAX_AGED_JOBS + 1
    for number in range(queue.line_start - queue.busy + stride // 2, queue.line_end, stride):
        job = job_at(jobs, number)
        age, job_seconds = queue.worked - job.entered, queue.job_seconds - job.job_seconds
        if job_seconds > 0 and job.id != NO_ID and job.hint_slot == NO_SLOT:
            seconds += stride * age
            seconds_per_job += stride * age * min((queue.elapsed - job.arrived) / job_seconds, 1.0)
    return seconds, seconds_per_job
