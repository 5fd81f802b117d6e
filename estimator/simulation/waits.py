"""Waits, counted in bins that are 1% wide, from a nanosecond on."""

import math

import numpy as np

from ..core.events import Floats
from ..core.jit import inline, kernel

MIN_WAIT, BIN_WIDTH, BINS = 1e-9, 0.01, 4200


@inline
def bin_of(wait: float) -> int:
    return int(min(math.log(max(wait / MIN_WAIT, 1.0)) / BIN_WIDTH, BINS - 1))


@kernel
def count_waits(waits: Floats, counts: Floats) -> None:
    for wait in waits:
        counts[bin_of(wait)] += 1


def quantile_of(counts: Floats, part: float) -> float:
    """The wait that this part of the jobs stayed within."""
    if not (total := counts.sum()):
        return 0.0
    return MIN_WAIT * math.exp((np.searchsorted(counts.cumsum(), part * total) + 0.5) * BIN_WIDTH)
