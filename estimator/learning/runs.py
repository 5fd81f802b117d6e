"""What job ids show of whether job sizes come in runs.

Counts of departures often take a few long jobs among many quick ones for such runs. The service
time may then wander so far that it explains whatever a cut does, and a false knee lasts.

If sizes do come in runs, the blocks' mean latencies differ by more than chance would have it. Where
they do not, runs are refuted. Where they do, nothing follows, since a line has the same effect.
"""

import math
from collections.abc import Sequence

import numpy as np

from .blocks import Block
from .filter import WANDER, Grid

MEMORY_JOBS, MIN_BLOCK_JOBS = 300.0, 4
MAX_HIDDEN_VARIANCE = 0.3  # of the logarithm of the service time, which the latencies may not show
# The log-likelihood for each job and each unit of variance that is missing. It is weak, so that the
# counts can overrule it. A long block has no more say than one of so many jobs.
REFUTATION, MAX_BLOCK_JOBS = 0.1, 100


class Runs:
    STORED = {"sums": "_sums"}

    def __init__(self) -> None:
        # With y a block's mean logarithm of latency: fading sums over the jobs of 1, of y, and of
        # y² less the variance that y has by chance.
        self._sums = np.zeros(3)

    def add(self, blocks: Sequence[Block]) -> Grid | None:
        """Take a block of each replica. Returns the log-likelihood against each variation."""
        jobs, _, logs, squares, _ = np.sum([each.latencies for each in blocks], axis=0).tolist()
        if jobs < MIN_BLOCK_JOBS:
            return None
        y = logs / jobs
        by_chance = (squares / jobs - y * y) / (jobs - 1)
        self._sums *= math.exp(-jobs / MEMORY_JOBS)
        self._sums += jobs, logs, jobs * (y * y - by_chance)
        _, mean, square = (self._sums / self._sums[0]).tolist()
        possible = max(square - mean * mean, 0.0) + MAX_HIDDEN_VARIANCE
        missing: Grid = np.maximum(WANDER**2 - possible, 0)
        settled = min(float(self._sums[0]) / MEMORY_JOBS, 1.0)  # The first jobs may be one run.
        return REFUTATION * settled * min(jobs, MAX_BLOCK_JOBS) * missing[np.newaxis]
