"""Which number of servers to believe.

The queue's own statement comes first, then the config, then the ids, then the events alone. A
number that we were given yields to clear evidence, and sooner if it is too low: that error refuses
jobs while servers are idle, and from inside the model it looks right.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline

from .curve import is_steady
from .overtaking import HITS, is_telling

ORIGINS = "stated", "configured", "ids", "events"
STATED, CONFIGURED, IDS, EVENTS = range(len(ORIGINS))

CLEAR, CLEAR_IF_UNSTEADY = 1.5, 4.0  # factors between a given number and the evidence
AGREED = 1.2  # a factor that ends the dispute
MANY_BLOCKS = 16
IN_SIGHT = 0.85  # of the peak; a bend of the curve any nearer to its end may be none

SERVERS = np.dtype(
    [
        ("stated", "i8"),  # these two are zero if there is none
        ("configured", "i8"),
        ("disputed", "i8"),  # whether the evidence has overruled them
        ("origin", "i8"),
        ("unbounded", "i8"),  # whether no limit has shown yet
        ("surely", "i8"),  # there are at least so many
        ("peak", "f8"),  # of the jobs inside; fading
    ]
)


@inline
def believe(facts: Record, queue: Record) -> int:
    """Returns the number, and tells the queue how its jobs get in each other's way."""
    known, curve, ranks = facts.servers, facts.curve, facts.ranks
    bent = curve.servers < IN_SIGHT * known.peak or curve.servers == 1
    by_curve = int(curve.servers if bent else max(known.peak, 1))
    surely = int(curve.fewest) if is_steady(curve) else 1
    line = ranks.credit > 0 and is_telling(ranks, by_curve)
    learnt, origin = by_curve, EVENTS
    if line:
        surely = max(surely, ranks.in_class)
        learnt, origin = max(min(ranks.highest, max(2 * ranks.in_class, by_curve)), surely), IDS

    given = known.stated or known.configured
    if given:
        clear = CLEAR if curve.blocks >= MANY_BLOCKS else 2 * CLEAR
        too_few = surely >= clear * given or (line and ranks.in_class > given)
        too_few &= facts.floor.overtaken < HITS / 2  # A leaked job looks like one more server.
        too_few |= not line and curve.fewest >= CLEAR_IF_UNSTEADY * given
        too_many = (
            CLEAR * learnt <= given if line else is_steady(curve) and _far_below(known, curve)
        )
        if too_few or (too_many and not known.stated):
            known.disputed = True
        elif given / AGREED <= learnt <= given * AGREED and (line or bent):
            known.disputed = False
        if not known.disputed:
            learnt = surely = given
            origin = STATED if known.stated else CONFIGURED

    known.unbounded = origin == EVENTS and not bent
    known.origin, known.surely = origin, min(surely, learnt)
    queue.shared = ranks.highest > AGREED * learnt
    may_contend = bent and not line and (queue.shared or origin == EVENTS)
    queue.contention = curve.contention if may_contend else 0.0
    return learnt


@inline
def _far_below(known: Record, curve: Record) -> bool:
    return bool(curve.blocks >= MANY_BLOCKS and 2 * curve.most <= min(known.configured, known.peak))
