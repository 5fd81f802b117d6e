"""An online estimate of a rate, which starts afresh when the rate jumps.

The estimate is ticks over time, with old gaps fading out. Two cumulative sums (Page's CUSUM) weigh
each gap between ticks: one collects the evidence that the rate has halved, the other that it has
doubled. When either is convinced, the gaps since it last stood at zero become the new estimate.
The evidence is divided by the variance seen so far, so that heavy tails are not read as jumps.
"""

import math

import numpy as np

from .jit import Record, inline

MEMORY_GAPS = 1000.0  # gaps; changes too small to be a jump are followed at this pace
WARM_UP_GAPS = 20.0  # gaps before the mean is worth testing against
# The log-likelihood ratio that shows a jump. By chance, a steady Poisson stream reaches it about
# once in a million gaps.
MIN_JUMP_EVIDENCE = 12.0
# A gap counts as at most this many mean gaps in the variance. Otherwise one long silence would
# raise the variance so far that no jump would be seen for a long time.
MAX_COUNTED_GAP = 30.0

_SUSPICION = np.dtype([("evidence", "f8"), ("ticks", "f8"), ("span", "f8")])
RATE = np.dtype(
    [
        ("ticks", "f8"),
        ("span", "f8"),
        ("open_gap", "f8"),  # time since the last tick; the caller adds to it
        ("tested", "f8"),
        ("variance", "f8"),  # of a gap, in units of the mean gap
        ("slower", _SUSPICION),
        ("faster", _SUSPICION),
    ]
)


@inline
def tick(rate: Record) -> bool:
    """Close the open gap. Returns whether the rate has jumped."""
    gap, rate.open_gap = rate.open_gap, 0.0
    if rate.ticks >= WARM_UP_GAPS and rate.span > 0:
        ratio = gap * rate.ticks / rate.span
        trust = 1 / max(rate.variance, 1.0)
        rate.tested = min(rate.tested + 1, MEMORY_GAPS)
        rate.variance += ((min(ratio, MAX_COUNTED_GAP) - 1) ** 2 - rate.variance) / rate.tested
        slower = _weigh(rate.slower, (ratio / 2 - math.log(2)) * trust, gap)
        faster = _weigh(rate.faster, (math.log(2) - ratio) * trust, gap)
        if slower or faster:
            since = rate.slower if slower else rate.faster
            rate.ticks, rate.span = since.ticks, since.span
            rate.slower.evidence = rate.faster.evidence = 0.0
            return True
    rate.ticks = rate.ticks * (1 - 1 / MEMORY_GAPS) + 1
    rate.span = rate.span * (1 - 1 / MEMORY_GAPS) + gap
    return False


@inline
def _weigh(suspicion: Record, evidence: float, gap: float) -> bool:
    # We multiply by this instead of branching on it, since a processor cannot predict the branch.
    going_on = suspicion.evidence > 0
    suspicion.evidence = max(suspicion.evidence + evidence, 0.0)
    suspicion.ticks = suspicion.ticks * going_on + 1
    suspicion.span = suspicion.span * going_on + gap
    return bool(suspicion.evidence > MIN_JUMP_EVIDENCE)


@inline
def per_second(rate: Record) -> float:
    """The current estimate: zero while unknown, and falling once the ticks have stopped."""
    if rate.span <= 0:
        return 0.0
    estimate: float = rate.ticks / rate.span
    if rate.open_gap * estimate > MAX_COUNTED_GAP * max(rate.variance, 1.0):
        return float(1 / rate.open_gap)
    return estimate
