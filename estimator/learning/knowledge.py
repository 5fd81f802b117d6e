"""All that is learnt of one queue, as arrays for the kernels."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..core.state import Records, grown
from .blocks import BLOCK
from .hint_weights import HINT_WEIGHTS
from .latency import LATENCIES
from .leaks import LEAKS
from .ranks import RANKS
from .retries import IDS, REFUSED, SLOT_BITS
from .users import USERS

FACTS = np.dtype(
    [
        ("leaks", LEAKS),
        ("users", USERS),
        ("block", BLOCK),
        ("ids", IDS),
        ("hints", HINT_WEIGHTS),
        ("ranks", RANKS),
    ]
)


class Knowledge(NamedTuple):
    """All arrays but `facts` are empty until the queue sends ids."""

    facts: Records  # one
    latencies: Records  # [class]
    refused: Records
    spared: NDArray[
        np.float32
    ]  # [slot of `refused`, column]: rejections that the other queue spared

    @classmethod
    def blank(cls) -> Self:
        for_ids = np.zeros(0, LATENCIES), np.zeros(0, REFUSED), np.zeros((1, 0), "f4")
        return cls(np.zeros(1, FACTS), *for_ids)

    def with_room_for_ids(self, classes: int, columns: int) -> Self:
        if len(self.latencies) == classes and len(self.refused):
            return self
        slots, (rows, width) = 2**SLOT_BITS, self.spared.shape
        return self._replace(
            latencies=grown(self.latencies, classes - len(self.latencies)),
            refused=grown(self.refused, slots - len(self.refused)),
            spared=grown(self.spared, slots - rows, columns - width),
        )
