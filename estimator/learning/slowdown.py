"""What job ids show while jobs take far longer than usual: whether that is a line at all.

Beyond the knee, latency rises and falls in proportion to the jobs in flight. Under a dependency
that is merely slow, it ignores them. Counts of departures hardly tell the two apart: they lag
behind each cut by a whole latency, and the filter takes that for one more slowdown. A job's own
latency, beside the jobs that could have held it up, has no lag.

So for each curve, the logarithms of the incident's latencies are fitted twice: with the line that
its servers imply, and with none. The curve is refuted as far as its line fits worse. A better fit
does not speak for it, since a slowdown that deepens would give one too.
"""

import math

import numpy as np

from ..core.events import Floats
from . import curves
from .blocks import Latencies
from .curves import CONTENTIONS, SERVERS

INCIDENT_MEMORY, CALM_MEMORY = 1000.0, 30.0  # jobs, over which the evidence fades
# Jobs that are as quick as ever may bypass a line, and then their latency ignores it too.
MAX_QUICK_SHARE = 0.25
MIN_VARIANCE = 0.05  # of the logarithms, so that equal jobs make no small gap a proof
MAX_CHANCE_GAP = 1.0  # in log-likelihood; a line that fits only so much worse is not refuted
# The counts keep speaking for a false knee, so the gap counts anew with every so many jobs.
REFUTING_JOBS = 32


class Slowdown:
    STORED = {"latencies": "_latencies", "lines": "_lines"}

    def __init__(self) -> None:
        # Fading sums over the jobs. With y the logarithm of a latency, and x that of the factor by
        # which a curve's line would stretch it, the first holds 1, whether it was quick, y and y².
        self._latencies = np.zeros(4)
        self._lines = np.zeros((3, 2, len(CONTENTIONS), len(SERVERS)))  # x, x² and xy of each curve

    def add(self, latencies: Latencies, is_slow: bool) -> Floats | float:
        """Take a block's latencies, and whether the model takes jobs to be far slower than usual.

        Returns the log-likelihood against each curve.
        """
        jobs = latencies.jobs
        is_slow = is_slow or latencies.quick_jobs < MAX_QUICK_SHARE * jobs
        if not (is_slow or self._latencies[0]):
            return 0.0
        kept = math.exp(-jobs / (INCIDENT_MEMORY if is_slow else CALM_MEMORY))
        kept *= is_slow or kept * self._latencies[0] > 1  # At last, nothing is left.
        self._latencies *= kept
        self._lines *= kept
        if not (is_slow and jobs):
            return 0.0
        # One mean for the block: a single replica's jobs in flight say little of a shared line.
        x = curves.log_overload(latencies)
        self._latencies += jobs, latencies.quick_jobs, latencies.logs, latencies.squares
        self._lines += jobs * x, jobs * x * x, latencies.logs * x
        if self._latencies[1] >= MAX_QUICK_SHARE * self._latencies[0]:
            return 0.0
        against = np.maximum(self._gaps() - MAX_CHANCE_GAP, 0) * min(jobs / REFUTING_JOBS, 0.5)
        return against[: len(x), np.newaxis]

    def _gaps(self) -> Floats:
        """By how much each curve's line fits worse than none, as [layout, discipline, servers]."""
        jobs = self._latencies[0]
        (y, yy), (x, xx, xy) = self._latencies[2:] / jobs, self._lines / jobs
        without_line = yy - y * y + MIN_VARIANCE
        with_line = without_line + (xx - x * x) - 2 * (xy - x * y)
        gaps: Floats = jobs / 2 * np.log(with_line / without_line)
        return gaps
