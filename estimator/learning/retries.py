"""Know a retry by the id of a job that was rejected, unless the sender reuses its ids."""

import numpy as np

from ..core.jit import Record, inline
from ..core.state import Records

SLOT_BITS = 12  # The table of rejected ids has two to this power. An id may push out an older one.
# An entry `matters` if a queue with one more place, as perturbation.py follows it, would not have
# rejected the job as well.
REFUSED = np.dtype([("mark", "u4"), ("matters", "u1")])

ADMITTED_SLOTS = 256  # for recent admitted ids; a sample is enough to show that ids are reused
# Ids count as reused if over MAX_REUSED admitted ids came again within about REUSE_MEMORY jobs.
MAX_REUSED, REUSE_MEMORY = 3.0, 20_000
IDS = np.dtype([("retries", "i8"), ("reused", "f8"), ("admitted", "u4", ADMITTED_SLOTS)])


_MIXER = 0x9E3779B97F4A7C15 - 2**64  # Only the product's lowest 64 bits are used.


@inline
def slot_of(job: int) -> int:
    return (job * _MIXER >> 64 - SLOT_BITS) & (1 << SLOT_BITS) - 1


@inline
def mark_of(job: int) -> int:
    """A fingerprint of the id. It is never zero, because zero marks an empty slot."""
    return (job * _MIXER >> 16) & (2**32 - 1) | 1


@inline
def take_retry(ids: Record, refused: Records, job: int) -> bool:
    entry = refused[slot_of(job)]
    if entry.mark != mark_of(job):
        return False
    entry.mark = 0
    return bool(ids.reused <= MAX_REUSED)


@inline
def add_admitted(ids: Record, job: int, number: int) -> None:
    """Note an admitted id, and count it as reused if it was admitted before.

    Some slots take every new id and others keep theirs for long. So we notice an id that comes
    again, whether it does so soon or only after many jobs.
    """
    slot, mark = slot_of(job) % ADMITTED_SLOTS, mark_of(job)
    ids.reused = min(ids.reused * (1 - 1 / REUSE_MEMORY) + (ids.admitted[slot] == mark), 100.0)
    if number % (1 << 2 * (slot % 6)) == 0 or not ids.admitted[slot]:
        ids.admitted[slot] = mark


def are_reused(ids: Record) -> bool:
    return bool(ids["reused"] > MAX_REUSED)
