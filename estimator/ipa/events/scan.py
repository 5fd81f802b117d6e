"""The scan that reads a real queue's events as those of a stochastic flow model.

Theory of operation
-------------------
For each event the scan lets time pass, moves the job (waiting_line.py), and then moves the
perturbations (perturbation.py) if the event is one of the few that affect them. On a real queue it
also collects the evidence of what the queue is like (watch.py).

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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import admission
from ...core.events import ABANDON, ARRIVAL, DEPARTURE, DROP, NO_ID, THROTTLE, Floats, Ids, Indices
from ...core.jit import Record, hot_kernel, inline, kernel
from ...core.kinds import NO_KIND
from ...core.rates import tick
from ...core.settings import HIGHEST_THRESHOLD
from ...core.state import (
    CHANGE_OF_PACE,
    CLOCK_STEP,
    DEPARTURE_FROM_EMPTY,
    EXOGENOUS,
    LATE_EVENT,
    Perturbation,
    Records,
    Rings,
    jobs_inside,
)
from ...learning import blocks, by_kind, latency, ranks, retries
from ...learning.hint_weights import NO_SLOT
from ...learning.knowledge import Knowledge
from . import periods, perturbation, service_scale, waiting_line, watch
from .job_ring import job_at

# Why `scan` returned.
EXHAUSTED, WINDOW_OVER, BLOCK_OVER, NEW_CLASS, RING_FULL, HISTORY_FULL = range(6)

# No event for this long means a clock that was set forward, or a feed that was silent.
MAX_IDLE_SECONDS = 365 * 86_400.0  # seconds
# While jobs are in service, a gap is taken for such a fault as soon as it is longer than both
# MAX_STALL_SECONDS and STALL_SERVICE_TIMES service times.
MAX_STALL_SECONDS, STALL_SERVICE_TIMES = 10.0, 1000.0
# A job that could have waited for this many more departures before its timeout would not have timed
# out under a higher limit either.
MAX_NEAR_MISS_DEPARTURES = 12.0

# The scan's own mean service time is exact, but slow to follow a change. So it is set to the
# model's if their logarithms differ by over MAX_SERVICE_GAP. If the number of servers has just
# changed, the mean was measured under a wrong number, and a difference of MAX_MISREAD_GAP is
# enough.
MAX_SERVICE_GAP, MAX_MISREAD_GAP = 0.5, 0.1
REVISED_JOBS = 100.0  # Once set to the model's, the mean weighs as much as this many jobs.


class EventColumns(NamedTuple):
    """A batch's columns. Those from `size` on are empty without sizes, ids, a toll and hints."""

    time: Floats
    event: NDArray[np.uint8]
    class_index: Indices
    size: Floats
    id: Ids
    kind: Indices
    hint_slot: Indices
    latencies: latency.Histogram  # No column, but a histogram that the jobs with ids are added to.


@hot_kernel
def scan(
    queues: Records,
    classes: Records,
    tally: Records,
    extra: Perturbation,
    derivatives: Floats,
    rings: Rings,
    known: Knowledge,
    events: EventColumns,
    known_as: Indices,
    start: int,
) -> tuple[int, int]:
    """Handle events from `start` on. Returns the first one not handled, and why it stopped.

    `known_as` maps the batch's class numbers to the state's, or to -1.
    """
    queue, facts = queues[0], known.facts[0]
    waiting_line.update_shares(classes)
    for n in range(start, len(events.time)):
        seconds, window_over = _advance(queue, events.time[n])
        _pass_time(queue, classes, tally, facts.block, seconds)
        if window_over:
            return n, WINDOW_OVER
        i, event = int(known_as[events.class_index[n]]), int(events.event[n])
        if i < 0:
            return n, NEW_CLASS
        line_full = jobs_inside(queue) == len(rings.jobs)
        if line_full or queue.changes_end - queue.changes_start == len(extra.changes):
            return n, RING_FULL
        if queue.history_end - queue.history_start == len(rings.history):
            return n, HISTORY_FULL

        klass = classes[i]
        size = events.size[n] if len(events.size) else math.nan
        name = int(events.id[n]) if len(events.id) else NO_ID
        kind = int(events.kind[n]) if len(events.kind) else NO_KIND
        offered = event not in (DEPARTURE, ABANDON)
        waiting, jobs = klass.jobs - klass.jobs_in_service, klass.jobs
        changes = retry = False
        kept, overdue = 1.0, 0.0
        if offered:
            size = size if size >= 0 else 1.0
            retry = name != NO_ID and retries.take_retry(facts.ids, known.refused, name)
            facts.ids.retries += retry
            tally[i].retries += retry * size
            event = _offer(queue, classes, tally[i], rings, known, i, event, size)
            waiting_line.record_offer(queue, rings.history, i, kind, size, event, retry)
            queue.was_tolled |= queue.tolled
            if kind != NO_KIND:
                by_kind.add_offer(queue, rings.kinds[kind], event == ARRIVAL)
            if event == ARRIVAL:
                job = waiting_line.join(queue, klass, rings.jobs, i, kind, size, name)
                job.hint_slot = events.hint_slot[n] if len(events.hint_slot) else NO_SLOT
            if not queue.trusted:
                watch.after_offer(queue, classes, facts, i, event, name)
            changes = event != ARRIVAL or (queue.feedback > 0 and admission.is_at_an_edge(klass))
            changes |= retry and known.refused[retries.slot_of(name)].matters > 0
        else:
            size, wait = _leave(
                queue, classes, tally, rings, known, events.latencies, i, event, size, name, kind
            )
            if wait >= 0 and event == ABANDON:
                timeout = waiting > 0 and waiting_line.is_timeout(klass, wait)
                changes, kept = not timeout, 1 - 1 / (waiting or jobs)
            elif wait >= 0 and queue.overdue_after < math.inf:
                overdue = (
                    size
                    * perturbation.chance_of_overdue(queue, wait)
                    / waiting_line.mean_size(klass)
                )
        head, spare = job_at(rings.jobs, queue.line_start), math.inf
        if waiting_line.dispatch(queue, classes, rings.jobs):
            spare = perturbation.time_to_spare(queue, classes, head)
        klass.events[event] += 1
        tally[i].events[event] += 1
        tally[i].sizes[event] += size

        flipped = queue.congested != (queue.busy == queue.servers)
        if flipped and queue.congested:
            periods.begin_empty(queue, classes, tally)
        if queue.busy < queue.servers:
            queue.idle_at = queue.worked
        near_miss = spare < MAX_NEAR_MISS_DEPARTURES
        due = perturbation.change_is_due(queue, extra.changes)
        if flipped or changes or near_miss or overdue or due:
            perturbation.settle(queue, classes, extra, derivatives)
            if changes:
                named = name if event == DROP or (event == ARRIVAL and retry) else NO_ID
                _change(queue, klass, i, extra, derivatives, known, event, kept, named, retry)
            if overdue:
                perturbation.near_deadline(classes, i, overdue, extra, derivatives)
            perturbation.start_service(queue, classes, extra, derivatives)
            if near_miss:
                perturbation.time_out(queue, classes, head.class_index, spare, extra, derivatives)
        waiting_line.update_shares(classes)
        if queue.offered >= queue.offered_limit:
            return n + 1, WINDOW_OVER
        is_due = queue.urgent > 0 or facts.block.departures >= facts.block.max_departures
        if is_due and not queue.trusted:
            return n + 1, BLOCK_OVER
    return len(events.time), EXHAUSTED


@inline
def _advance(queue: Record, time: float) -> tuple[float, bool]:
    """Move the clock to `time`, or to the window's end. Returns how far, and whether to its end."""
    seconds = time - queue.clock
    if -queue.lateness <= seconds < 0:
        queue.faults[LATE_EVENT] += 1
        return 0.0, False
    stepped = seconds < 0 or (seconds > MAX_STALL_SECONDS and _is_incredible(queue, seconds))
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
    return bool(not queue.trusted and (stalled or seconds > MAX_IDLE_SECONDS))


@inline
def _pass_time(
    queue: Record, classes: Records, tally: Records, block: Record, seconds: float
) -> None:
    queue.duration += seconds
    queue.elapsed += seconds
    queue.unsettled += seconds
    worked = watch.working_time(queue, seconds)
    queue.worked += worked
    if queue.busy:
        queue.capacity.open_gap += worked * queue.busy / queue.servers
        queue.share_worked += worked * queue.busy / jobs_inside(queue)
        if not queue.trusted:
            blocks.add_time(block, jobs_inside(queue), queue.busy, worked)
    for i in range(len(classes)):
        klass = classes[i]
        klass.arrival_rate.open_gap += seconds
        klass.share_seconds += seconds * klass.share
        klass.served_seconds += worked * klass.jobs_in_service
        klass.served_content_seconds += worked * klass.content_in_service
        klass.crest_age += worked
        tally[i].served_seconds += worked * klass.jobs_in_service
        tally[i].job_seconds += seconds * klass.jobs
        tally[i].content_seconds += seconds * klass.content


@inline
def _offer(
    queue: Record,
    classes: Records,
    tally: Record,
    rings: Rings,
    known: Knowledge,
    i: int,
    event: int,
    size: float,
) -> int:
    """A job is offered. Returns what became of it, since a drop may have to be inferred."""
    klass, facts = classes[i], known.facts[0]
    queue.offered += 1
    queue.flow_events[EXOGENOUS] += tick(klass.arrival_rate)
    if event == THROTTLE:
        return THROTTLE
    held = klass.content + klass.leaked
    if event == DROP or (queue.infer_drops and held >= klass.in_force):
        if not (klass.reported or queue.tolled):
            klass.in_force = int(min(klass.in_force, held))
        klass.known = True
        service_scale.on_drop(queue, klass, tally)
        periods.begin_full(queue, klass)
        tally.others_at_drops += jobs_inside(queue) - klass.jobs
        return DROP

    if not queue.trusted:
        watch.before_arrival(queue, classes, rings, facts)
    if not (klass.reported or queue.tolled):
        klass.in_force = max(klass.in_force, int(min(held, HIGHEST_THRESHOLD - 1)) + 1)
    if not klass.jobs:
        klass.quiet_since = queue.elapsed
    klass.jobs += 1
    klass.content += size
    if klass.content > klass.crest:
        klass.crest, klass.crest_age = klass.content, 0.0
    tally.peak = max(tally.peak, klass.content)
    return ARRIVAL


@inline
def _leave(
    queue: Record,
    classes: Records,
    tally: Records,
    rings: Rings,
    known: Knowledge,
    latencies: latency.Histogram,
    i: int,
    event: int,
    size: float,
    name: int,
    kind: int,
) -> tuple[float, float]:
    """Returns the job's size, and its latency, or NaN if we did not hold it."""
    klass, facts, place, is_named = classes[i], known.facts[0], -1, False
    if name != NO_ID:
        place, is_named = waiting_line.find(queue, rings.jobs, i, name)
    if klass.leaked_jobs and (not klass.jobs or (name != NO_ID and place < 0)):
        return watch.take_back(klass), math.nan
    if not klass.jobs:
        queue.faults[DEPARTURE_FROM_EMPTY] += 1
        queue.damaged = True
        return 0.0, math.nan
    if place < 0:
        place = waiting_line.guess(queue, klass, rings.jobs, i, event, size, kind)

    job, rank = job_at(rings.jobs, place), place - queue.line_start + queue.busy + 1
    size, wait = job.size, queue.elapsed - job.arrived
    unstalled, hint_slot = queue.worked - job.entered, job.hint_slot
    if wait > queue.overdue_after:
        tally[i].overdue += size
    if job.at_top:
        klass.overdue_at_top += ((wait > queue.overdue_after) - klass.overdue_at_top) / 8
    if is_named:
        latency.add_latency(known.latencies[i], latencies, wait)
    if event == DEPARTURE:
        service_scale.on_departure(queue, classes, tally)
    service_time = waiting_line.record_leaving(queue, rings, place, event)
    waiting_line.remove(queue, klass, rings.jobs, place)

    if event == DEPARTURE:
        waiting_line.count_service(queue, classes, i, size)
        _close_gap(queue)
    queue.stalled &= jobs_inside(queue) > 0
    periods.test_full(queue, klass)
    if not queue.trusted:
        watch.after_leaving(queue, classes, facts, i)
        if event == DEPARTURE:
            watch.after_departure(queue, klass, facts, i, hint_slot, size, service_time)
        if is_named and event == DEPARTURE:
            watch.after_named(queue, classes, rings, facts, rank, unstalled)
    return size, wait


@inline
def _close_gap(queue: Record) -> None:
    """Count the time since the last departure toward the capacity, unless it was a stall."""
    if queue.stalled:
        queue.capacity.open_gap, queue.stalled = 0.0, False
        queue.was_stalled, queue.urgent = True, queue.urgent | CHANGE_OF_PACE
    elif tick(queue.capacity):
        queue.flow_events[EXOGENOUS] += 1
        queue.urgent |= CHANGE_OF_PACE


@inline
def _change(
    queue: Record,
    klass: Record,
    i: int,
    extra: Perturbation,
    derivatives: Floats,
    known: Knowledge,
    event: int,
    kept: float,
    name: int,
    retry: bool,
) -> None:
    """Move the perturbations, and remember a rejected job that has an id."""
    slot = retries.slot_of(name) if name != NO_ID else -1
    for j in range(0 if retry or name == NO_ID else len(extra.columns)):
        known.spared[slot, j] = 0.0
    matters = perturbation.change(
        queue, klass, i, extra, derivatives, event, kept, known.spared, slot
    )
    if name != NO_ID and event == DROP:
        known.refused[slot].mark, known.refused[slot].matters = retries.mark_of(name), matters


@kernel
def assume_capacity(
    queues: Records,
    classes: Records,
    jobs: Records,
    facts: Records,
    servers: int,
    service_time: float,
    usual_service_time: float,
    contention: float,
) -> None:
    """Take up the model's `servers`, and also its `service_time` if ours is far from it."""
    queue = queues[0]
    queue.usual_service_time, queue.contention = usual_service_time, contention
    queue.shared = facts[0].ranks.out_of_order > ranks.MAX_OUT_OF_ORDER
    is_misread = abs(math.log(servers / queue.servers)) > MAX_MISREAD_GAP
    waiting_line.set_servers(queue, classes, jobs, servers)
    most = MAX_MISREAD_GAP if is_misread else MAX_SERVICE_GAP
    ours = waiting_line.service_time(classes)
    if min(ours, service_time) > 0 and abs(math.log(service_time / ours)) > most:
        waiting_line.revise_service(queue, classes, service_time / ours, REVISED_JOBS)
