"""All that is learnt of one queue, as arrays for the kernels."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core.state import Records, grown

from .curve import BIN, CONTENTS, CURVE, forget_curve
from .echo import ECHO
from .first_line import FIRST_LINE
from .latency import LATENCIES
from .leaks import FLOOR
from .overtaking import OVERTAKING
from .retries import REFUSED, SLOT_BITS
from .servers import SERVERS
from .users import USERS

FACTS = np.dtype(
    [
        ("servers", SERVERS),
        ("curve", CURVE),
        ("ranks", OVERTAKING),
        ("first_line", FIRST_LINE),
        ("floor", FLOOR),
        ("users", USERS),
        ("echo", ECHO),
        ("retries", "i8"),  # since the start
    ]
)


class Knowledge(NamedTuple):
    """The last three are empty until the queue sends ids."""

    facts: Records  # one
    bins: Records  # of the curve
    latencies: Records  # [class]
    refused: Records
    spared: NDArray[np.float32]  # [slot of `refused`, column]: refusals that the other queue spared

    @classmethod
    def blank(cls) -> Self:
        facts, bins = np.zeros(1, FACTS), np.zeros(len(CONTENTS), BIN)
        forget_curve(facts["curve"], bins)
        return cls(
            facts, bins, np.zeros(0, LATENCIES), np.zeros(0, REFUSED), np.zeros((0, 0), "f4")
        )

    def with_room_for_ids(self, classes: int, columns: int) -> Self:
        if len(self.latencies) == classes and len(self.refused):
            return self
        slots = 2**SLOT_BITS - len(self.refused)
        return self._replace(
            latencies=grown(self.latencies, classes - len(self.latencies)),
            refused=grown(self.refused, slots),
            spared=grown(self.spared, slots, columns - self.spared.shape[1]),
        )
