"""The tenants that a queue has rejected most, lately."""

import time
from collections import Counter
from collections.abc import Mapping

from queuetune.adapters.client import limits

PERIOD = 150.0  # seconds. The counts are those of this period and the last.
MAX_KEPT = 20 * limits.TENANTS  # names in each


class RejectedTenants:
    """Among more names than are kept, the counts of the seldom rejected are too low."""

    def __init__(self) -> None:
        self._current, self._last = Counter[str](), Counter[str]()
        self._began = time.monotonic()

    def add(self, counts: Mapping[str, int]) -> None:
        if counts:
            self._turn()
            self._current.update(counts)
            if len(self._current) > MAX_KEPT:
                self._current = Counter(dict(self._current.most_common(MAX_KEPT // 2)))

    def most_rejected(self) -> list[tuple[str, int]]:
        self._turn()
        return (self._current + self._last).most_common(limits.TENANTS)

    def _turn(self) -> None:
        if (age := time.monotonic() - self._began) > PERIOD:
            self._last = self._current if age < 2 * PERIOD else Counter()
            self._current, self._began = Counter(), time.monotonic() - age % PERIOD
