"""Sums in which the past counts less and less."""

import math


class FadingSums:
    """Several sums, which all lose the same share whenever more jobs are counted.

    `memory` is the number of jobs after which about a third of them is left.
    """

    def __init__(self, memory: float, count: int) -> None:
        self._memory, self.sums = memory, [0.0] * count

    def add(self, jobs: float, *amounts: float) -> None:
        kept = math.exp(-jobs / self._memory)
        self.sums = [kept * old + new for old, new in zip(self.sums, amounts, strict=True)]
