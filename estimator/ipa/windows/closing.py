"""Makes a window of what the scan has added up, and clears those sums for the next."""

import numpy as np

from ...core.capacity import Capacity
from ...core.events import Floats
from ...core.jit import kernel
from ...core.kinds import Kinds, KindTally, as_table
from ...core.rates import per_second
from ...core.state import TALLY, Perturbation, Records, State
from ...core.window import Present, Window
from ...learning.findings import Findings
from ...learning.knowledge import Knowledge
from ...learning.users import reaction
from ..events import periods, perturbation

RATE, CONTENT, LEAKED, IN_FORCE, KNOWN, STUCK = _BY_CLASS = range(6)


def closed(
    classes: tuple[str, ...],
    kinds: Kinds,
    state: State,
    known: Knowledge,
    offered: int,
    service_time: float,
    model: Capacity,
    default_drop_cost: float,
    feedback_keys: tuple[str, ...],
    awaits_workers: bool,
) -> Window:
    count, queue, facts = len(classes), state.queue, known.facts[0]
    tally, columns = state.tally, state.derivatives
    by_class, extra = np.empty((len(_BY_CLASS), count)), np.empty((count, count))
    state.tally, state.derivatives = np.zeros(count, TALLY), np.zeros(columns.shape)
    arrays = state.queues, state.classes, tally, state.extra, columns
    capacity, backlog = _finish(*arrays, by_class, extra)
    findings = Findings(classes, state, known, model)
    return Window(
        classes=classes,
        end=float(queue["clock"]),
        duration=(duration := float(queue["duration"])),
        replicas=1,
        line_seconds=duration,
        offered=offered,
        damaged=bool(queue["damaged"]),
        stalled=bool(queue["stalled"] or queue["was_stalled"]),
        servers=int(queue["servers"]),
        model=model,
        reaction=reaction(facts["users"]),
        knows_jobs=findings.has_ids or findings.servers_are_given,
        knows_retries=findings.knows_retries,
        content=by_class[CONTENT],
        peak=float(tally["peak"].sum() if queue["trusted"] else facts["block"]["peak"]),
        leaked=by_class[LEAKED],
        stuck=by_class[STUCK],
        in_force=by_class[IN_FORCE],
        known=by_class[KNOWN] > 0,
        arrival_rate=by_class[RATE],
        capacity=capacity,
        backlog=backlog,
        saturated_for=float(queue["worked"] - queue["idle_at"]),
        extra=extra,
        service_time=service_time,
        default_drop_cost=default_drop_cost,
        tally=tally,
        columns=columns,
        feedback={key: state.classes[key].astype(np.float64) for key in feedback_keys},
        shared=bool(queue["shared"]),
        tolled=bool(queue["was_tolled"]),
        kinds=_taken(kinds, state.rings.kinds),
        awaits_workers=awaits_workers,
        present=Present(),
    )


def _taken(kinds: Kinds, rows: Records) -> KindTally:
    if not len(rows):
        return KindTally([], rows)
    used = np.flatnonzero(as_table(rows).any(axis=1))
    tally = KindTally([kinds.names[number] for number in used.tolist()], rows[used])
    rows[used] = 0
    return tally


@kernel
def _finish(
    queues: Records,
    classes: Records,
    tally: Records,
    extra: Perturbation,
    derivatives: Floats,
    by_class: Floats,
    extra_content: Floats,
) -> tuple[float, float]:
    """Bring the tally and derivatives up to date, and fill in the last two arrays.

    Returns the capacity, and the seconds that the servers need for the line.
    """
    queue = queues[0]
    perturbation.settle(queue, classes, extra, derivatives)
    for i in range(len(classes)):
        klass = classes[i]
        by_class[RATE, i], by_class[CONTENT, i] = per_second(klass.arrival_rate), klass.content
        by_class[LEAKED, i], by_class[IN_FORCE, i] = klass.leaked, klass.in_force
        by_class[KNOWN, i], by_class[STUCK, i] = klass.known, klass.stuck
        tally[i].peak = max(tally[i].peak, klass.content)
        periods.test_full(queue, klass)
        for j in range(len(classes)):
            column = j * queue.parameters
            extra_content[i, j] = perturbation.content_derivative(klass, extra, i, column)
    backlog = (queue.line_end - queue.line_start) * queue.service_time / queue.servers
    if queue.congested:  # The busy period lasts at least until the line has been served.
        periods.note_drain(classes, tally, backlog)
    return per_second(queue.capacity), backlog
