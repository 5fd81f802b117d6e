"""Which number of servers to believe.

The queue's own statement comes first, then the config, then the ids, then the events alone. A
number that we were given yields to clear evidence, and sooner if it is too low: that error refuses
jobs while servers are idle, and from inside the model it looks right.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline

from .curve import is_steady
from .overtaking import HITS, is_sharp, is_telling

ORIGINS = "stated", "configured", "ids", "events"
STATED, CONFIGURED, IDS, EVENTS = range(len(ORIGINS))

CLEAR, GLARING = 1.5, 5.0  # factors between a given number and the evidence
AGREED = 1.2  # a factor that ends the dispute
SHARP = 6  # a factor by which the first bound may lie above a sharp ceiling of the ranks
MANY_BLOCKS = 16
IN_SIGHT = 0.85  # of the peak; a bend of the curve any nearer to its end may be none

SERVERS = np.dtype(
    [
        ("stated", "i8"),  # these two are zero if there is none
        ("configured", "i8"),
        ("by_size", "i8"),  # A limit on size admits many jobs only if they are small and quick.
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
    surely = int(curve.fewest) if is_steady(curve) and not known.by_size else 1
    most = int(facts.first_line.most)
    if most and ranks.highest <= most < by_curve:
        by_curve, bent = max(most, surely), True
    sharp = 0 < most <= SHARP * ranks.highest and is_sharp(ranks)
    line = ranks.credit > 0 and (sharp or is_telling(ranks, by_curve))
    learnt, origin = by_curve, EVENTS
    if line:
        surely = max(surely, ranks.in_class)
        learnt, origin = max(min(ranks.highest, max(2 * ranks.in_class, by_curve)), surely), IDS

    given = known.stated or known.configured
    if given:
        too_many = not known.stated and _are_fewer(facts, given, learnt, line, bent)
        if too_many or _are_more(facts, given, surely, by_curve, line):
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
def _are_more(facts: Record, given: int, surely: int, by_curve: int, line: bool) -> bool:
    curve, ranks = facts.curve, facts.ranks
    if facts.floor.overtaken >= HITS / 2:
        return False  # A leaked job looks like one more server.
    if line:
        return bool(ranks.in_class > given and ranks.hits >= HITS)
    if facts.servers.by_size:
        return bool(curve.fewest >= GLARING * given)
    if curve.blocks < MANY_BLOCKS:
        return bool(surely >= 2 * CLEAR * given or curve.fewest >= GLARING * given)
    if surely >= CLEAR * given or curve.fewest >= GLARING * given:
        return True
    roughly = CLEAR * given if ranks.highest > CLEAR * given else max(2 * given, given + 7)
    return bool(by_curve >= roughly and not facts.servers.stated and not is_steady(curve))


@inline
def _are_fewer(facts: Record, given: int, learnt: int, line: bool, bent: bool) -> bool:
    curve = facts.curve
    if line:
        return CLEAR * learnt <= given
    if curve.blocks < MANY_BLOCKS or not bent:
        return False
    return bool(2 * curve.most <= given if is_steady(curve) else GLARING * learnt <= given)
