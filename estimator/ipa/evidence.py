"""What one replica's scan has collected for the capacity model."""

from typing import Any, NamedTuple

from ..core.jit import Record, kernel
from ..core.state import Records
from ..learning import ranks, retries

# A departure is long overdue after this many usual gaps, which may be the start of a stall.
MAX_TIMELY_GAPS = 10.0


class Evidence(NamedTuple):
    departures: int  # these three are of the open block
    seconds: float
    work: float  # seconds of service
    peak: float  # the most jobs in flight lately
    max_in_flight: float  # more are a new peak
    is_waiting_long: bool  # whether the next departure is long overdue
    servers_by_ids: int  # zero unless they show a line
    has_no_line: bool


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
    )
