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

The constants were chosen on generated traffic (benchmarks/traffic.py), where halving or doubling
any one of them changes the mean cost by less than 1%.
"""

import numpy as np

from .events import Floats
from .state import grown
from .step import Signal

PRIOR = 1.0  # drops of evidence that any target is credited with
MEMORY = 35.0  # drops of evidence kept beyond 3 windows, so that a change of load is followed
FADING = 0.005  # of the evidence, each window
DISTRUST = 0.7  # evidence counts as (old threshold / new threshold) to this power after a move
LONGEST_STEP = 3.0  # factor, each window


class BalanceStep:
    def __init__(self) -> None:
        self._evidence = self._level = self._ratio = np.zeros(0)

    def propose(self, targets: Floats, signal: Signal) -> Floats:
        level = signal.level
        if more := len(targets) - len(self._evidence):
            self._evidence = grown(self._evidence, more)
            self._level = np.concatenate([self._level, level[-more:]])
        # Across classes either term can be negative, and then it belongs to the other side.
        shift = np.minimum(signal.saving, 0) + np.minimum(signal.harm, 0)
        unit = np.maximum(signal.drop_cost, 1e-12)
        saving = (signal.saving - shift) / unit
        harm = (signal.harm - shift) / unit * (targets / level)

        moved = np.abs(np.log(level / self._level))
        evidence = self._evidence * np.exp(-DISTRUST * moved - FADING)
        factor = (PRIOR + evidence + saving) / (PRIOR + evidence + harm)
        self._evidence, self._level = np.minimum(evidence, MEMORY + 2 * saving) + saving, level
        self._ratio = targets * factor / level
        bounded: Floats = np.minimum(np.maximum(factor, 1 / LONGEST_STEP), LONGEST_STEP)
        return targets * bounded

    def restart(self, index: int) -> None:
        self._evidence[index : index + 1] = 0

    def explain(self, index: int) -> str:
        ratio = self._ratio[index]
        if ratio > 1:
            return f"one more place saves {ratio:.2f} times as much in drops as it costs"
        return f"the last place costs {1 / max(ratio, 1e-6):.2f} times as much as it saves in drops"
