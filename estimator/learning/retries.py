"""Remembers refused ids, so as to know a retry. An id may push out an older one."""

import numpy as np

from queuetune.estimator.core.jit import inline
from queuetune.estimator.core.state import Records

SLOT_BITS = 12
# An entry `matters` if the other queue of perturbation.py did not refuse the job as well.
REFUSED = np.dtype([("mark", "u4"), ("matters", "u1")])


@inline
def _mixed(job: int) -> np.uint64:
    return np.uint64(job) * np.uint64(0x9E3779B97F4A7C15)


@inline
def slot_of(job: int) -> int:
    return int(np.int64(_mixed(job) >> np.uint64(64 - SLOT_BITS)))


@inline
def mark_of(job: int) -> int:
    """Never zero, which is an empty slot."""
    return int(_mixed(job) >> np.uint64(16) & np.uint64(2**32 - 1) | np.uint64(1))


@inline
def take_retry(refused: Records, job: int) -> bool:
    entry = refused[slot_of(job)]
    if entry.mark != mark_of(job):
        return False
    entry.mark = 0
    return True
