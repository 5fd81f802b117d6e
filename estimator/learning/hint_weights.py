"""How much work is usual for the jobs with each hint, as a multiple of the mean.

The capacity model weighs each departure by that multiple. Otherwise a surge of costly jobs would
look like a loss of servers. A toll, which lets only quick jobs into a long line, would look like a
gain of servers.

Hints are known only by a hash here. Two that collide share a weight, which merely blurs both.
"""

import binascii
import functools

import numpy as np

from ..core.events import Indices
from ..core.hints import HintKey, Hints
from ..core.jit import Record, inline

SLOTS = 127  # that hints are hashed to; a prime spreads them evenly
NO_SLOT = -1
# A hint's weight is a mean over about MEMORY_JOBS jobs. It starts at 1, as if PRIOR_JOBS jobs of
# mean size had been seen.
MEMORY_JOBS, PRIOR_JOBS = 200.0, 2.0

HINT_WEIGHTS = np.dtype([("jobs", "f4", SLOTS), ("excess", "f4", SLOTS)])  # the weight, less one


@functools.lru_cache(4096)
def _slot_of(hint: HintKey) -> int:
    return NO_SLOT if hint is None else binascii.crc32(repr(hint).encode()) % SLOTS


def slots_of(hints: Hints) -> Indices:
    return np.array([_slot_of(name) for name in hints.names], np.int32)[hints.index]


@inline
def take_job(weights: Record, slot: int, i: int, relative_time: float) -> float:
    """Learn from a served job of class i, unless its time is NaN. Returns its earlier weight."""
    slot = (slot + i) % SLOTS
    weight = 1.0 + float(weights.excess[slot])
    if relative_time >= 0:
        weights.jobs[slot] = min(weights.jobs[slot] + 1, MEMORY_JOBS)
        weights.excess[slot] += (relative_time - weight) / (weights.jobs[slot] + PRIOR_JOBS)
    return weight
