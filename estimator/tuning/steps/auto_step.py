"""The step that needs no tuning: go to where a limit one higher saves as much as it harms.

The gradient is harm minus saving. A limit one higher saves one drop in each *lossy* busy period,
which is one that has drops. Its harm is that one more job is in flight until that period ends,
which takes longer the higher the limit is. So the ratio of harm to saving grows about in proportion
to the limit, and dividing the limit by that ratio balances the two. The target is multiplied by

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

from ...core.events import Floats
from ...core.jit import kernel
from ...core.state import Records, grown
from .step import Signal

PRIOR_DROPS = 1.0  # drops of evidence that any target is credited with
# The evidence is capped at this many drops plus three times the latest window's saving, so that the
# target can still follow a change of load.
MEMORY_DROPS = 35.0
EVIDENCE_FADING = 0.005  # of the evidence, each window
# Evidence from another threshold says less about this one. After a move, it is multiplied by the
# lower of the two thresholds over the higher, to this power.
EVIDENCE_DISCOUNT_POWER = 0.7
MAX_STEP_FACTOR = 3.0  # the most by which one window can multiply or divide a target


_DIAL = np.dtype([("evidence", "f8"), ("measured_at", "f8"), ("ratio", "f8")])


class AutoStep:
    def __init__(self) -> None:
        self._parameters: Records = np.zeros(0, _DIAL)

    def propose(self, targets: Floats, signal: Signal) -> Floats:
        if more := len(targets) - len(self._parameters):
            self._parameters = grown(self._parameters, more)
        targets = targets.copy()
        _step(
            self._parameters,
            targets,
            signal.saving,
            signal.harm,
            signal.drop_cost,
            signal.measured_at,
        )
        return targets

    def restart(self, index: int) -> None:
        self._parameters["evidence"][index : index + 1] = 0

    def evidence(self, index: int) -> float:
        """The saved drops that this target rests on."""
        return float(self._parameters["evidence"][index])

    def explain(self, index: int) -> str:
        ratio = self._parameters["ratio"][index]
        if ratio > 1:
            return f"a limit one higher saves {ratio:.2f} times as much in rejections as it costs"
        return f"a limit one lower saves {1 / max(ratio, 1e-6):.2f} times as much as it costs"


@kernel
def _step(
    parameters: Records,
    targets: Floats,
    savings: Floats,
    harms: Floats,
    drop_cost: Floats,
    measured_at: Floats,
) -> None:
    for j in range(len(parameters)):
        parameter, unit = parameters[j], max(drop_cost[j], 1e-12)
        # With several classes, either term can be negative. A negative saving is then counted as
        # harm, and a negative harm as saving.
        shift = min(savings[j], 0.0) + min(harms[j], 0.0)
        saving = (savings[j] - shift) / unit
        harm = (harms[j] - shift) / unit * targets[j] / measured_at[j]

        moved = (
            abs(math.log(measured_at[j] / parameter.measured_at)) if parameter.measured_at else 0.0
        )
        evidence = parameter.evidence * math.exp(-EVIDENCE_DISCOUNT_POWER * moved - EVIDENCE_FADING)
        factor = (PRIOR_DROPS + evidence + saving) / (PRIOR_DROPS + evidence + harm)
        parameter.evidence = min(evidence, MEMORY_DROPS + 2 * saving) + saving
        parameter.measured_at = measured_at[j]
        parameter.ratio = targets[j] * factor / measured_at[j]
        targets[j] *= min(max(factor, 1 / MAX_STEP_FACTOR), MAX_STEP_FACTOR)
