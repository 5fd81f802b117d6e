"""The flow model's full and empty periods, found on a real queue.

A real queue's content jitters below its threshold all through an overload. So a full period begins
at a drop, and ends only when the class is offered less than it would be served at its threshold, or
when a server falls idle, which is the empty period.
"""

from ...core.jit import Record, inline
from ...core.rates import per_second
from ...core.state import (
    EMPTY,
    FULL_END,
    FULL_START,
    Records,
    jobs_inside,
)
from .waiting_line import mean_size


@inline
def begin_full(queue: Record, klass: Record) -> None:
    queue.flow_events[FULL_START] += not klass.full
    klass.full = True


@inline
def test_full(queue: Record, klass: Record) -> None:
    if not klass.full or klass.content + klass.leaked >= klass.in_force:
        return
    own = (klass.in_force - klass.leaked) / mean_size(klass)
    others = jobs_inside(queue) - klass.jobs
    served_if_full = per_second(queue.capacity) * own / max(own + others, queue.servers)
    if per_second(klass.arrival_rate) < served_if_full:
        klass.full = False
        queue.flow_events[FULL_END] += 1


@inline
def begin_empty(queue: Record, classes: Records, tally: Records) -> None:
    queue.flow_events[EMPTY] += 1
    note_drain(classes, tally, 0.0)
    for i in range(len(classes)):
        queue.flow_events[FULL_END] += classes[i].full
        classes[i].full, classes[i].crest, classes[i].delay = False, 0.0, 0.0


@inline
def note_drain(classes: Records, tally: Records, remaining: float) -> None:
    """The busy period ends in `remaining` seconds: note how long that is after each crest."""
    for i in range(len(classes)):
        if classes[i].crest > 0:
            tally[i].longest_drain = max(tally[i].longest_drain, classes[i].crest_age + remaining)
