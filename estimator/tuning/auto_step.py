"""The step that needs no tuning: go to where one more place saves as much as it harms.

The gradient is harm minus saving. Their ratio has no unit, and it grows about in proportion to the
threshold: one more place saves one drop in each lossy busy period, and holds one more job until
that period ends, which takes longer the more the queue may hold. So the target is multiplied by

    (evidence + saving) / (evidence + harm)

with all three counted in drops. `evidence` is the saving of earlier windows, which the target
already balances. This is a Newton step while little is known, and a Robbins-Monro step of size 1/n
after n lossy busy periods. It follows busy periods, not windows, so their lengths need not match.

The harm was measured between the threshold in force and the next one. It is scaled from there to
the target, so the target settles even if it lies between two integers or is not being obeyed.

The constants were chosen on generated traffic (benchmarks/traffic.py), not on the real traces.
"""

import math

import numpy as np

from ..core.events import Floats
from ..core.jit import kernel
from ..core.state import Records, grown
from .step import Signal

PRIOR = 1.0  # drops of evidence that any target is credited with
MEMORY = 35.0  # drops of evidence kept beyond 3 windows, so that a change of load is followed
FADING = 0.005  # of the evidence, each window
DISTRUST = 0.7  # evidence counts as (old threshold / new threshold) to this power after a move
LONGEST_STEP = 3.0  # factor, each window


_DIAL = np.dtype([("evidence", "f8"), ("measured_at", "f8"), ("ratio", "f8")])


class AutoStep:
    STORED = {"dials": "_dials"}

    def __init__(self) -> None:
        self._dials: Records = np.zeros(0, _DIAL)

    def propose(self, targets: Floats, signal: Signal) -> Floats:
        if more := len(targets) - len(self._dials):
            self._dials = grown(self._dials, more)
        targets = targets.copy()
        _step(
            self._dials, targets, signal.saving, signal.harm, signal.drop_cost, signal.measured_at
        )
        return targets

    def restart(self, index: int) -> None:
        self._dials["evidence"][index : index + 1] = 0

    def evidence(self, index: int) -> float:
        """The saved drops that this target rests on."""
        return float(self._dials["evidence"][index])

    def explain(self, index: int) -> str:
        ratio = self._dials["ratio"][index]
        if ratio > 1:
            return f"one more place saves {ratio:.2f} times as much in drops as it costs"
        return f"the last place costs {1 / max(ratio, 1e-6):.2f} times as much as it saves in drops"


@kernel
def _step(
    dials: Records,
    targets: Floats,
    savings: Floats,
    harms: Floats,
    drop_cost: Floats,
    measured_at: Floats,
) -> None:
    for j in range(len(dials)):
        dial, unit = dials[j], max(drop_cost[j], 1e-12)
        # Across classes either term can be negative, and then it belongs to the other side.
        shift = min(savings[j], 0.0) + min(harms[j], 0.0)
        saving = (savings[j] - shift) / unit
        harm = (harms[j] - shift) / unit * targets[j] / measured_at[j]

        moved = abs(math.log(measured_at[j] / dial.measured_at)) if dial.measured_at else 0.0
        evidence = dial.evidence * math.exp(-DISTRUST * moved - FADING)
        factor = (PRIOR + evidence + saving) / (PRIOR + evidence + harm)
        dial.evidence = min(evidence, MEMORY + 2 * saving) + saving
        dial.measured_at = measured_at[j]
        dial.ratio = targets[j] * factor / measured_at[j]
        targets[j] *= min(max(factor, 1 / LONGEST_STEP), LONGEST_STEP)
