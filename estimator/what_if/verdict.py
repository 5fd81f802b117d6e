"""The costs that the simulation has counted, and what may be claimed from them."""

from collections.abc import Iterable
from typing import NamedTuple, Self

# Of the cost without tuning. Near full load, the drawn sizes of rejected jobs can fake that much.
MIN_CLAIMED_SAVING = 0.1


class Verdict(NamedTuple):
    saved: float = 0.0
    untuned: float = 0.0  # the cost without tuning
    selfish: float = 0.0  # these two only where the classes optimise for themselves
    cooperative: float = 0.0

    @property
    def saving(self) -> float:
        """One that is within the simulation's own error counts as none."""
        return 0.0 if 0 < self.saved < MIN_CLAIMED_SAVING * self.untuned else self.saved

    def without_saving(self) -> Self:
        """A loss stays."""
        return self._replace(saved=min(self.saved, 0.0))

    @property
    def saving_ratio(self) -> float | None:
        return self.saving / self.untuned if self.untuned > 0 else None

    @property
    def price_of_anarchy(self) -> float | None:
        return self.selfish / self.cooperative if self.cooperative > 0 else None


def together(verdicts: Iterable[Verdict]) -> Verdict:
    return Verdict(*map(sum, zip(*verdicts, strict=True)))
