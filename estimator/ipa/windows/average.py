"""The mean of a rate over many windows, with a standard error by the method of batch means.

Neighbouring windows are not independent: a busy period books its saved drop in one window and its
waiting in the next ones. So windows are pooled into batches that are long enough to hold whole busy
periods, and the error comes from the spread between batches.
"""

import math

import numpy as np

from ...core.events import Floats
from ...core.jit import kernel
from ...core.state import grown

MAX_BATCHES = 32  # at most; half as many just after a merge
MIN_BATCHES = 8  # for an error worth stating


class Average:
    """A running mean of windows, kept in batches.

    When the batches run out, neighbours merge. Beyond `longest_batch`, the oldest one goes.
    """

    def __init__(self, longest_batch: float = np.inf) -> None:
        self._longest_batch = longest_batch
        self._batch_length = 1  # windows
        self._closed = 0  # batches; the next row is the open one
        self._filled = 0  # windows in the open batch
        self._seconds = np.zeros(MAX_BATCHES)
        self._amounts = np.zeros((MAX_BATCHES, 0))

    def add(self, amount: Floats, seconds: float) -> None:
        """Add a window. `amount` may be longer than before; it was zero there until now."""
        if (more := len(amount) - self._amounts.shape[1]) > 0:
            self._amounts = grown(self._amounts, 0, more)
        if self._closed == MAX_BATCHES:
            self._make_room()
        self._amounts[self._closed] += amount
        self._seconds[self._closed] += seconds
        self._filled += 1
        if self._filled == self._batch_length:
            self._closed, self._filled = self._closed + 1, 0

    def _make_room(self) -> None:
        merge = self._batch_length < self._longest_batch
        self._closed = MAX_BATCHES // 2 if merge else MAX_BATCHES - 1
        self._batch_length *= 2 if merge else 1
        for column in (self._seconds, self._amounts):
            column[: self._closed] = column[0::2] + column[1::2] if merge else column[1:]
            column[self._closed :] = 0

    def estimate(self) -> tuple[Floats, Floats | None]:
        """The amount per second, and its standard error once there are enough batches."""
        mean, error = np.zeros((2, self._amounts.shape[1]))
        known = _estimate(self._amounts, self._seconds, self._closed, mean, error)
        return mean, error if known else None


@kernel
def _estimate(amounts: Floats, seconds: Floats, batches: int, mean: Floats, error: Floats) -> bool:
    total = 0.0
    for each in seconds:
        total += each
    if total <= 0:
        return False
    for j in range(len(mean)):
        amount = squares = 0.0
        for batch in range(len(seconds)):
            amount += amounts[batch, j]
        mean[j] = amount / total
        for batch in range(len(seconds)):
            squares += (amounts[batch, j] - seconds[batch] * mean[j]) ** 2
        error[j] = math.sqrt(squares * batches / max(batches - 1, 1)) / total
    return batches >= MIN_BATCHES
