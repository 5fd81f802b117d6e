"""The scan that reads a real queue's events as those of a stochastic flow model.

Theory of operation
-------------------
For each event the scan lets time pass, moves the job (waiting_line.py), and then moves the
perturbations (perturbation.py) if the event is one of the few that affect them.

    flow event     seen on the real queue as
    -----------    ---------------------------------------------------------------------------
    exogenous      an arrival rate or the capacity jumps (rates.py)
    full start     a drop of a class that is not in a full period (periods.py)
    full end       the class is offered less than it would be served at its threshold
    empty          a server falls idle
    induced        a change of perturbation reaches a server

Each event is handled on its own and only differences of time are used. So the result depends
neither on where batches are cut nor on the clock's origin.
"""

import math

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core import admission
from queuetune.estimator.core.events import (
    ABANDON,
    ARRIVAL,
    DEPARTURE,
    DROP,
    THROTTLE,
    Floats,
    Indices,
)
from queuetune.estimator.core.jit import Record, inline, kernel
from queuetune.estimator.core.rates import per_second, tick
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD
from queuetune.estimator.core.state import (
    ABANDONMENT,
    CLOCK_STEP,
    DEPARTURE_FROM_EMPTY,
    EXOGENOUS,
    LATE_EVENT,
    WORKLOAD,
    Perturbation,
    Records,
    Rings,
)

from . import periods, perturbation, service_scale, waiting_line

# Why `scan` returned.
EXHAUSTED, WINDOW_OVER, NEW_CLASS, RING_FULL, HISTORY_FULL = range(5)

# No event for this long means a clock that was set forward, or a feed that was silent.
LONGEST_IDLENESS = 365 * 86_400.0  # seconds
LONGEST_STALL, STALL_SERVICE_TIMES = 10.0, 1000.0  # both at once, while jobs are in service
NEAR_MISS = 12.0  # departures; a job with more to spare before its timeout is safe in any case


@kernel
def scan(
    queues: Records,
    classes: Records,
    tally: Records,
    extra: Perturbation,
    derivatives: Floats,
    rings: Rings,
    time: Floats,
    event: NDArray[np.uint8],
    class_index: Indices,
    sizes: Floats,
    known_as: Indices,
    start: int,
) -> tuple[int, int]:
    """Handle events from `start` on. Returns the first one not handled, and why it stopped.

    `known_as` maps the batch's class numbers to the state's, or to -1. `sizes` is empty unless
    the unit is size.
    """
    queue = queues[0]
    waiting_line.update_shares(classes)
    for n in range(start, len(time)):
        seconds, window_over = _advance(queue, time[n])
        _pass_time(queue, classes, tally, seconds)
        if window_over:
            return n, WINDOW_OVER
        i, kind = int(known_as[class_index[n]]), int(event[n])
        if i < 0:
            return n, NEW_CLASS
        line_full = queue.line_end - queue.line_start == len(rings.waiting)
        if line_full or queue.changes_end - queue.changes_start == len(extra.changes):
            return n, RING_FULL
        if queue.history_end - queue.history_start == len(rings.history):
            return n, HISTORY_FULL

        klass, kept, changes = classes[i], 1.0, False
        size = sizes[n] if len(sizes) else math.nan
        if kind not in (DEPARTURE, ABANDON):
            size = size if size >= 0 else 1.0
            kind = _offer(queue, klass, tally[i], kind, size)
            waiting_line.record_offer(queue, rings.history, i, size, kind)
            if kind == ARRIVAL:
                waiting_line.join(queue, rings.waiting, i, size)
            changes = kind != ARRIVAL or (queue.feedback > 0 and admission.is_at_an_edge(klass))
        elif klass.jobs > 0:
            if kind == DEPARTURE:
                service_scale.on_departure(queue, classes, tally)
            waiting, jobs = klass.jobs - klass.jobs_in_service, klass.jobs
            size, wait = waiting_line.leave(queue, klass, rings, i, kind, size)
            if kind == DEPARTURE:
                queue.flow_events[EXOGENOUS] += tick(queue.capacity)
                waiting_line.count_service(queue, classes, i, size)
            else:
                timeout = waiting > 0 and waiting_line.is_timeout(klass, wait)
                changes, kept = not timeout, 1 - 1 / (waiting or jobs)
            periods.test_full(queue, klass)
        else:
            queue.faults[DEPARTURE_FROM_EMPTY] += 1
            queue.damaged, size = True, 0.0
        head, spare = rings.waiting[queue.line_start & (len(rings.waiting) - 1)], math.inf
        if waiting_line.dispatch(queue, classes, rings):
            spare = perturbation.time_to_spare(queue, classes, head)
        klass.events[kind] += 1
        tally[i].events[kind] += 1
        tally[i].sizes[kind] += size

        flipped = queue.congested != (queue.busy == queue.servers)
        if flipped and queue.congested:
            periods.begin_empty(queue, classes, tally)
        near_miss = spare < NEAR_MISS
        if flipped or changes or near_miss or perturbation.change_is_due(queue, extra.changes):
            abandons = derivatives[ABANDONMENT]
            perturbation.settle(queue, classes, extra, derivatives[WORKLOAD])
            if changes:
                perturbation.change(queue, klass, i, extra, derivatives, kind, kept)
            perturbation.start_service(queue, classes, extra, abandons)
            if near_miss:
                perturbation.time_out(queue, classes, head.class_index, spare, extra, abandons)
        waiting_line.update_shares(classes)
        if queue.offered >= queue.offered_limit:
            return n + 1, WINDOW_OVER
    return len(time), EXHAUSTED


@inline
def _advance(queue: Record, time: float) -> tuple[float, bool]:
    """Move the clock to `time`, or to the window's end. Returns how far, and whether to its end."""
    seconds = time - queue.clock
    if -queue.lateness <= seconds < 0:
        queue.faults[LATE_EVENT] += 1
        return 0.0, False
    stepped = seconds < 0 or (seconds > LONGEST_STALL and _is_incredible(queue, seconds))
    if stepped:
        queue.faults[CLOCK_STEP] += 1
        queue.damaged = True
    queue.clock = time
    if stepped or math.isnan(seconds):
        return 0.0, False

    beyond = queue.duration + seconds - queue.duration_limit
    if beyond < 0:
        return seconds, False
    # The windows in which nothing happened join this one, so that a silence costs one report.
    beyond %= queue.duration_limit
    queue.clock = time - beyond
    return seconds - beyond, True


@inline
def _is_incredible(queue: Record, seconds: float) -> bool:
    known = queue.busy > 0 and queue.history_end > 100 and queue.service_time > 0
    stalled = known and seconds > STALL_SERVICE_TIMES * queue.service_time
    return bool(not queue.trusted and (stalled or seconds > LONGEST_IDLENESS))


@inline
def _pass_time(queue: Record, classes: Records, tally: Records, seconds: float) -> None:
    queue.duration += seconds
    queue.elapsed += seconds
    queue.unsettled += seconds
    queue.capacity.open_gap += seconds * queue.busy / queue.servers
    for i in range(len(classes)):
        klass = classes[i]
        klass.arrival_rate.open_gap += seconds
        klass.share_seconds += seconds * klass.share
        klass.served_seconds += seconds * klass.jobs_in_service
        klass.served_content_seconds += seconds * klass.content_in_service
        klass.crest_age += seconds
        tally[i].served_seconds += seconds * klass.jobs_in_service
        tally[i].job_seconds += seconds * klass.jobs
        tally[i].content_seconds += seconds * klass.content


@inline
def _offer(queue: Record, klass: Record, tally: Record, kind: int, size: float) -> int:
    """A job is offered. Returns what became of it, since a drop may have to be inferred."""
    queue.offered += 1
    queue.flow_events[EXOGENOUS] += tick(klass.arrival_rate)
    if kind == THROTTLE:
        return THROTTLE
    if kind == DROP or (queue.infer_drops and klass.content >= klass.in_force):
        if not klass.reported:
            klass.in_force = int(min(klass.in_force, klass.content))
        klass.known = True
        service_scale.on_drop(queue, klass, tally)
        periods.begin_full(queue, klass)
        return DROP

    if not klass.reported:
        klass.in_force = max(klass.in_force, int(min(klass.content, HIGHEST_THRESHOLD - 1)) + 1)
    klass.jobs += 1
    klass.content += size
    if klass.content > klass.crest:
        klass.crest, klass.crest_age = klass.content, 0.0
    tally.peak = max(tally.peak, klass.content)
    return ARRIVAL


@kernel
def finish_window(
    queues: Records,
    classes: Records,
    tally: Records,
    extra: Perturbation,
    derivatives: Floats,
    arrival_rates: Floats,
    extra_content: Floats,
) -> tuple[float, float]:
    """Bring the tally and derivatives up to date, and fill in the last two arrays.

    Returns the capacity, and the seconds that the servers need for the line.
    """
    queue = queues[0]
    perturbation.settle(queue, classes, extra, derivatives[WORKLOAD])
    for i in range(len(classes)):
        arrival_rates[i] = per_second(classes[i].arrival_rate)
        tally[i].peak = max(tally[i].peak, classes[i].content)
        periods.test_full(queue, classes[i])
        for j in range(len(classes)):
            column = j * queue.parameters
            extra_content[i, j] = perturbation.content_derivative(classes[i], extra, i, column)
    backlog = (queue.line_end - queue.line_start) * queue.service_time / queue.servers
    if queue.congested:  # The busy period lasts at least until the line has been served.
        periods.note_drain(classes, tally, backlog)
    return per_second(queue.capacity), backlog
