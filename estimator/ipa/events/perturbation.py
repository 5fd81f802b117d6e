"""Infinitesimal Perturbation Analysis of a FCFS queue's thresholds.

Theory of operation
-------------------
Imagine a second queue that is offered the same jobs, with threshold j one higher. Column j of each
matrix here says how many more jobs of each class that queue would hold. An extra job passes through
three stages, and the derivative of class i's content is their sum:

    waiting[i] + serving[i] + share[i] * backlog

1. `waiting`. At a drop of class i we know the other queue's content of that class: it is at its own
   threshold, so one more than ours in column i and the same in every other column. The difference
   from what we believed is a number of extra admissions, hence of drops saved. They join the line
   behind the last real job, as one *change*.
2. `serving`. When the line has moved up to a change (the flow model's induced event), the extra
   jobs start service, and they finish at their class's service rate.
3. `backlog`. While all servers are busy, serving them delays everyone behind. That delay is shared
   among the classes by their content, and it lasts until a server has nothing else to do (the flow
   model's empty period) and works it off at the mean service rate.

As jobs get small, stage 2 and the working off take no time, and this is the papers' estimator with
no division by a rate left in it. Giving them their real duration removes its bias at small
thresholds and with many servers: for M/M/c/K the result is the exact difference from K to K + 1.

With `model = "fluid"` they take none. Under feedback, the gain and the level have columns too, and
extra jobs also come and go at throttled and admitted jobs (`_answer_offer`).

Where jobs time out, extra ones do too, and a real job that was served just in time may not have
been in the other queue (`time_out`).

A job that the other queue admitted is not retried there (`change`). A job that left just before its
deadline may have missed it there (`near_deadline`). And where jobs slow each other down, the extra
ones make the backlog grow.

The matrices are brought up to date (`settle`) only when something is about to change them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...core.admission import admission
from ...core.events import ABANDON, ARRIVAL, DROP, THROTTLE, Floats
from ...core.jit import Record, inline
from ...core.state import (
    ABANDONMENT,
    GAIN,
    INDUCED,
    LEVEL,
    LOSS,
    OVERDUE,
    THRESHOLD,
    THROTTLING,
    WORKLOAD,
    Perturbation,
    Records,
    jobs_inside,
)
from .waiting_line import has_timeout, mean_size

NEGLIGIBLE_JOBS = 1e-9  # jobs
# Contention makes the extra jobs multiply only up to this many, since its rate holds only near the
# present number in flight.
MAX_GROWING_JOBS = 10.0
# Few jobs finish just at the deadline, so those within about this share of it stand in for them.
DEADLINE_SMOOTHING = 0.04


@inline
def settle(queue: Record, classes: Records, extra: Perturbation, derivatives: Floats) -> None:
    """Credit the time since the last call to the workload derivative, and age the stages."""
    seconds = queue.unsettled
    if queue.perturbed and seconds > 0:
        jobs, columns = extra.jobs, extra.columns
        kept, lasted = _decay(seconds, 0.0 if queue.congested else queue.service_time)
        for j in range(len(columns)):
            columns[j].mean_backlog = columns[j].backlog * lasted / seconds
            columns[j].backlog *= kept

        for i in range(len(classes)):
            kept, lasted = _decay(seconds, classes[i].lifetime)
            for j in range(len(columns)):
                serving = jobs[i, j].serving
                derivatives[WORKLOAD, i, j] += jobs[i, j].waiting * seconds + serving * lasted
                jobs[i, j].serving = serving * kept if abs(serving) > NEGLIGIBLE_JOBS else 0.0
                if queue.congested:
                    columns[j].backlog += serving * classes[i].weight * (1 - kept)
                    columns[j].mean_backlog += serving * classes[i].weight * (1 - lasted / seconds)

        if queue.congested and queue.contention > 0 and queue.service_time > 0:
            _contend(queue, classes, extra, seconds)

        left = 0.0
        for i in range(len(classes)):
            for j in range(len(columns)):
                derivatives[WORKLOAD, i, j] += classes[i].share_seconds * columns[j].mean_backlog
                left += abs(jobs[i, j].serving) + abs(columns[j].backlog)
        queue.perturbed = left > NEGLIGIBLE_JOBS or queue.changes_start < queue.changes_end

    queue.unsettled, queue.congested = 0.0, queue.busy == queue.servers
    for i in range(len(classes)):
        classes[i].share_seconds = 0.0


@inline
def _contend(queue: Record, classes: Records, extra: Perturbation, seconds: float) -> None:
    """Each extra job lowers the throughput by `contention` over the content."""
    rate = (
        queue.contention
        * queue.servers
        / queue.service_time
        / max(jobs_inside(queue), queue.servers)
    )
    growth = math.expm1(min(rate * seconds, 2.0))
    for j in range(len(extra.columns)):
        jobs = extra.columns[j].backlog
        for i in range(len(classes)):
            jobs += (extra.jobs[i, j].waiting + extra.jobs[i, j].serving) * classes[i].weight
        if abs(jobs) < MAX_GROWING_JOBS:
            extra.columns[j].backlog += jobs * growth
            extra.columns[j].mean_backlog += jobs * growth / 2


@inline
def clear(queue: Record, extra: Perturbation) -> None:
    queue.changes_start, queue.perturbed = queue.changes_end, False
    for j in range(len(extra.columns)):
        extra.columns[j].backlog = 0.0
        for i in range(len(extra.jobs)):
            extra.jobs[i, j].waiting = extra.jobs[i, j].serving = 0.0


@inline
def _decay(seconds: float, lifetime: float) -> tuple[float, float]:
    """The part of one job that is left after `seconds`, and its job-seconds until then.

    A lifetime of zero stands for none that is known: the job stays.
    """
    if lifetime <= 0:
        return 1.0, seconds
    gone = -math.expm1(-seconds / lifetime)
    return 1 - gone, gone * lifetime


@inline
def content_derivative(klass: Record, extra: Perturbation, i: int, j: int) -> float:
    jobs = extra.jobs[i, j]
    return float(jobs.waiting + jobs.serving + klass.share * extra.columns[j].backlog)


@inline
def change(
    queue: Record,
    klass: Record,
    i: int,
    extra: Perturbation,
    derivatives: Floats,
    kind: int,
    kept: float,
    spared: NDArray[np.float32],
    row: int,
) -> bool:
    """Class i had an event that adds or removes extra jobs, at the end of the line.

    At an abandon, only the part `kept` of the extra jobs stays, since they are as impatient as the
    real ones.

    If the other queue admitted a job that we rejected, our retry of that job is not offered there.
    For an offer with an id, `spared[row]` says by how much, and is updated for the next retry.
    Without an id, `row` is -1. Returns whether the other queue would be spared a further retry.
    """
    mask = len(extra.changes) - 1
    slot = klass.last_change & mask
    # One change for each class and place in the line is enough: that bounds their number.
    if klass.last_change < queue.changes_start or extra.changes[slot].job != queue.line_end:
        klass.last_change, slot = queue.changes_end, queue.changes_end & mask
        queue.changes_end += 1
        extra.changes[slot].job, extra.changes[slot].class_index = queue.line_end, i
        for j in range(len(extra.columns)):
            extra.change_rows[slot, j] = 0.0

    queue.perturbed, extra.changes[slot].time, matters = True, queue.elapsed, False
    for j in range(len(extra.columns)):
        derivative = content_derivative(klass, extra, i, j)
        if kind == ABANDON:
            added = derivative * (kept - 1)
            derivatives[ABANDONMENT, i, j] -= added
        else:
            added, drops = _answer_offer(klass, kind, j - i * queue.parameters, queue, derivative)
            derivatives[THROTTLING, i, j] -= added + drops
            if row >= 0 and kind == DROP:
                made = 1 - min(max(spared[row, j], 0.0), 1.0)
                added, drops = added * made, drops * made - spared[row, j]
                spared[row, j] = -drops
                matters |= abs(drops) > NEGLIGIBLE_JOBS
            elif row >= 0:
                added -= spared[row, j]
            derivatives[LOSS, i, j] += drops
            derivatives[OVERDUE, i, j] += added * klass.overdue_at_top
        extra.change_rows[slot, j] += added
        extra.jobs[i, j].waiting += added
    return matters


@inline
def _answer_offer(
    klass: Record, kind: int, parameter: int, queue: Record, extra: float
) -> tuple[float, float]:
    """How many more jobs the other queue admits, and drops, of one that was offered to ours.

    It holds `extra` more of the class, and has a higher value of `parameter`, if that is one of
    this class. Both queues toss the same coin for the feedback.
    """
    content = klass.jobs - (kind == ARRIVAL)
    chance = admission(klass, content)
    # At our drop, the other queue has room if its threshold exceeds ours by more than its content
    # does.
    if kind == DROP:
        room = (parameter == THRESHOLD) - extra
        return room * chance, -room

    added = drops = 0.0
    own_feedback = THRESHOLD < parameter < queue.parameters
    if own_feedback and content + 1 >= klass.in_force:  # With an extra job it is already full.
        added, drops = -extra * (kind == ARRIVAL), extra
    elif kind == ARRIVAL and chance > 0 and not (own_feedback and parameter == LEVEL):
        added = extra * (admission(klass, content + 1) / chance - 1)
    if kind == THROTTLE and own_feedback and chance < 1:
        if parameter == GAIN:
            added += 1 / (1 - chance)
        elif content == klass.level:
            added += 1 - extra
    return added, drops


@inline
def change_is_due(queue: Record, changes: Records) -> bool:
    """Whether the first change has reached a server."""
    if queue.changes_start == queue.changes_end:
        return False
    passed = changes[queue.changes_start & (len(changes) - 1)].job < queue.line_start
    return bool(passed or queue.busy < queue.servers)


@inline
def start_service(
    queue: Record, classes: Records, extra: Perturbation, derivatives: Floats
) -> None:
    induced = False
    while change_is_due(queue, extra.changes):
        slot = queue.changes_start & (len(extra.changes) - 1)
        queue.changes_start += 1
        i = extra.changes[slot].class_index
        waited = queue.elapsed - extra.changes[slot].time
        timed_out = has_timeout(classes[i]) and waited > classes[i].patience
        for j in range(len(extra.columns)):
            jobs = extra.change_rows[slot, j]
            extra.jobs[i, j].waiting -= jobs
            if timed_out:
                derivatives[ABANDONMENT, i, j] += jobs
            elif queue.fluid:
                extra.columns[j].backlog += jobs * classes[i].weight
            else:
                extra.jobs[i, j].serving += jobs
            induced |= abs(jobs) > NEGLIGIBLE_JOBS
    queue.flow_events[INDUCED] += induced
    if queue.fluid and not queue.congested:
        for j in range(len(extra.columns)):
            extra.columns[j].backlog = 0.0


@inline
def time_to_spare(queue: Record, classes: Records, job: Record) -> float:
    """How many more departures a job that has just reached a server could have waited for."""
    klass = classes[job.class_index]
    known = queue.perturbed and has_timeout(klass) and queue.service_time > 0
    if not known or queue.elapsed == job.arrived:
        return math.inf
    seconds = max(klass.patience - (queue.elapsed - job.arrived), 0.0)
    return float(seconds * queue.servers / queue.service_time)


@inline
def time_out(
    queue: Record, classes: Records, i: int, spare: float, extra: Perturbation, derivatives: Floats
) -> None:
    """A job of class i was served just in time. In the other queue it may have timed out.

    The extra work ahead of it comes in lumps: the service times of the column's class, taken as
    exponential. It times out if one of them is longer than it had to `spare`.
    """
    for j in range(len(extra.columns)):
        owner, work = classes[j // queue.parameters], _work_ahead(classes, extra, j)
        chance = math.exp(-spare * queue.service_time / (owner.lifetime or queue.service_time))
        gone = chance * mean_size(classes[i]) / (owner.weight * mean_size(owner))  # for each unit
        derivatives[ABANDONMENT, i, j] += gone * work
        kept = max(1 - gone * classes[i].weight, -1.0)
        extra.columns[j].backlog *= kept
        for k in range(len(classes)):
            extra.jobs[k, j].serving *= kept


@inline
def _work_ahead(classes: Records, extra: Perturbation, j: int) -> float:
    """The extra work, in mean jobs, that the first job in the other queue's line must wait for."""
    work: float = extra.columns[j].backlog
    for k in range(len(classes)):
        work += extra.jobs[k, j].serving * classes[k].weight
    return work


@inline
def chance_of_overdue(queue: Record, latency: float) -> float:
    """The chance that one more job ahead would have made this job overdue.

    It is delayed by about one gap between departures.
    """
    spare, gap = queue.overdue_after - latency, queue.service_time / queue.servers
    width = max(gap, DEADLINE_SMOOTHING * queue.overdue_after)
    spare += width - gap  # So that smoothing does not shift the mean.
    if not (queue.perturbed and 0 <= spare < 8 * width):
        return 0.0
    return float(gap / width * math.exp(-spare / width))


@inline
def near_deadline(
    classes: Records, i: int, chance: float, extra: Perturbation, derivatives: Floats
) -> None:
    for j in range(len(extra.columns)):
        derivatives[OVERDUE, i, j] += chance * _work_ahead(classes, extra, j)
