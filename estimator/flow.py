"""The scan that reads a real queue's events as those of a stochastic flow model.

Theory of operation
-------------------
For each event the scan lets time pass, moves the job (line.py), and then moves the perturbations
(perturbation.py) if the event is one of the few that affect them.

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

from . import capacity, feedback, periods, perturbation
from . import line as lines
from .events import ABANDON, ARRIVAL, DEPARTURE, DROP, THROTTLE, Floats, Indices
from .jit import Record, inline, kernel
from .rates import per_second, tick
from .state import (
    ABANDONMENT,
    CLOCK_STEP,
    DEPARTURE_FROM_EMPTY,
    EXOGENOUS,
    LATE_EVENT,
    WORKLOAD,
    Perturbation,
    Records,
)

# Why `scan` returned.
EXHAUSTED, WINDOW_OVER, NEW_CLASS, RING_FULL = range(4)

LATENESS = 2.0  # seconds; an event older than this means that the source's clock was set back


@kernel
def scan(
    queues: Records,
    classes: Records,
    tally: Records,
    extra: Perturbation,
    derivatives: Floats,
    line: Records,
    time: Floats,
    event: NDArray[np.uint8],
    class_index: Indices,
    known_as: Indices,
    start: int,
) -> tuple[int, int]:
    """Handle events from `start` on. Returns the first one not handled, and why it stopped.

    `known_as` maps the batch's class numbers to the state's, or to -1.
    """
    queue = queues[0]
    lines.update_shares(classes)
    for n in range(start, len(time)):
        seconds, window_over = _advance(queue, time[n])
        _pass_time(queue, classes, tally, seconds)
        if window_over:
            return n, WINDOW_OVER
        i, kind = int(known_as[class_index[n]]), int(event[n])
        if i < 0:
            return n, NEW_CLASS
        line_full = queue.line_end - queue.line_start == len(line)
        if line_full or queue.changes_end - queue.changes_start == len(extra.changes):
            return n, RING_FULL

        klass, kept, timeout, changes = classes[i], 1.0, False, False
        if kind not in (DEPARTURE, ABANDON):
            kind = _offer(queue, klass, tally[i], kind)
            if kind == ARRIVAL:
                lines.join(queue, line, i)
            changes = kind != ARRIVAL or (queue.feedback > 0 and feedback.is_at_an_edge(klass))
        elif klass.content > 0:
            if kind == DEPARTURE:
                capacity.on_departure(queue, classes, tally)
            kept, timeout = _leave(queue, classes, line, i, kind)
            changes = kept < 1
        else:
            queue.faults[DEPARTURE_FROM_EMPTY] += 1
            queue.damaged = True
        lines.dispatch(queue, classes, line)
        klass.events[kind] += 1
        tally[i].events[kind] += 1

        flipped = queue.congested != (queue.busy == queue.servers)
        if flipped and queue.congested:
            periods.begin_empty(queue, classes, tally)
        if flipped or changes or timeout or perturbation.change_is_due(queue, extra.changes):
            perturbation.settle(queue, classes, extra, derivatives[WORKLOAD])
            if changes:
                perturbation.change(queue, klass, i, extra, derivatives, kind, kept)
            perturbation.start_service(queue, classes, extra)
            if timeout:
                perturbation.time_out(classes, i, extra, derivatives[ABANDONMENT])
        lines.update_shares(classes)
        if queue.offered >= queue.offered_limit:
            return n + 1, WINDOW_OVER
    return len(time), EXHAUSTED


@inline
def _advance(queue: Record, time: float) -> tuple[float, bool]:
    """Move the clock to `time`, or to the window's end. Returns how far, and whether to its end."""
    seconds = time - queue.clock
    if -LATENESS <= seconds < 0:
        queue.faults[LATE_EVENT] += 1
        return 0.0, False
    if seconds < 0:
        queue.faults[CLOCK_STEP] += 1
        queue.damaged = True
    queue.clock = time
    if seconds < 0 or math.isnan(seconds):
        return 0.0, False

    beyond = queue.duration + seconds - queue.duration_limit
    if beyond < 0:
        return seconds, False
    # The windows in which nothing happened join this one, so that a silence costs one report.
    beyond %= queue.duration_limit
    queue.clock = time - beyond
    return seconds - beyond, True


@inline
def _pass_time(queue: Record, classes: Records, tally: Records, seconds: float) -> None:
    queue.duration += seconds
    queue.unsettled += seconds
    queue.capacity.open_gap += seconds * queue.busy / queue.servers
    for i in range(len(classes)):
        klass = classes[i]
        klass.arrival_rate.open_gap += seconds
        klass.share_seconds += seconds * klass.share
        klass.served_seconds += seconds * klass.in_service
        klass.crest_age += seconds
        tally[i].served_seconds += seconds * klass.in_service
        tally[i].job_seconds += seconds * klass.content


@inline
def _offer(queue: Record, klass: Record, tally: Record, kind: int) -> int:
    """A job is offered. Returns what became of it, since a drop may have to be inferred."""
    queue.offered += 1
    queue.flow_events[EXOGENOUS] += tick(klass.arrival_rate)
    if kind == THROTTLE:
        return THROTTLE
    if kind == DROP or (queue.infer_drops and klass.content >= klass.in_force):
        if not klass.reported:
            klass.in_force = min(klass.in_force, klass.content)
        klass.known = True
        capacity.on_drop(queue, klass, tally)
        periods.begin_full(queue, klass)
        return DROP

    klass.content += 1
    if not klass.reported:
        klass.in_force = max(klass.in_force, klass.content)
    if klass.content > klass.crest:
        klass.crest, klass.crest_age = klass.content, 0.0
    tally.peak = max(tally.peak, klass.content)
    return ARRIVAL


@inline
def _leave(queue: Record, classes: Records, line: Records, i: int, kind: int) -> tuple[float, bool]:
    """A job leaves. Returns the part of its class's extra jobs that stay, and if it timed out."""
    klass, kept, timeout = classes[i], 1.0, False
    waiting = klass.content - klass.in_service
    # A departure from the line is a job that overtook: the queue is not quite FCFS.
    if klass.in_service == 0 or (kind == ABANDON and waiting > 0):
        waited = lines.remove_oldest(queue, line, i)
        timeout = kind == ABANDON and lines.is_timeout(klass, waited)
    else:
        klass.in_service -= 1
        queue.busy -= 1
    if kind == DEPARTURE:
        queue.flow_events[EXOGENOUS] += tick(queue.capacity)
        lines.count_service(queue, classes, i)
    elif not timeout:
        kept = 1 - 1 / (waiting or klass.content)
    klass.content -= 1
    periods.test_full(queue, klass)
    return kept, timeout


@kernel
def finish_window(
    queues: Records,
    classes: Records,
    tally: Records,
    extra: Perturbation,
    derivatives: Floats,
    arrival_rates: Floats,
) -> float:
    """Bring the tally and derivatives up to date. Fills in the rates, and returns the capacity."""
    queue = queues[0]
    perturbation.settle(queue, classes, extra, derivatives[WORKLOAD])
    for i in range(len(classes)):
        arrival_rates[i] = per_second(classes[i].arrival_rate)
        tally[i].peak = max(tally[i].peak, classes[i].content)
        periods.test_full(queue, classes[i])
    if queue.congested:  # The busy period lasts at least until the line has been served.
        waiting = queue.line_end - queue.line_start
        periods.note_drain(classes, tally, waiting * queue.service_time / queue.servers)
    return per_second(queue.capacity)
