"""The costs that the simulation has counted, and what may be claimed from them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from ..core.doubt import Doubt

# A saving under this share of the cost without tuning is reported as none. Near full load, the
# service times that we draw for rejected jobs can be wrong by enough to fake that much.
MIN_CLAIMED_SAVING = 0.1
# If returning callers could undo more of a saving than this, the rest is not claimed either.
MAX_SHARE_AT_RISK = 0.5


class Verdict(NamedTuple):
    saved: float = 0.0
    untuned: float = 0.0  # the cost without tuning
    selfish: float = 0.0  # these two only where the classes optimise for themselves
    cooperative: float = 0.0
    at_risk: float = 0.0  # the part of `saved` that is false if rejected callers return

    @property
    def saving(self) -> float:
        """The saving that is left if rejected callers return. It is zero if it may be an error."""
        if self.saved <= 0:
            return self.saved
        left = self.saved - self.at_risk
        return left if left >= MIN_CLAIMED_SAVING * self.untuned else 0.0

    def doubts(self) -> Iterator[Doubt]:
        is_claimable = self.saved >= MIN_CLAIMED_SAVING * self.untuned
        if is_claimable and self.at_risk > MAX_SHARE_AT_RISK * self.saved:
            yield Doubt(
                "retries",
                "No saving is claimed, since there may be none if rejected callers try again. "
                "A retry under a new id looks like any other job.",
            )

    def without_saving(self) -> Self:
        """A copy in which any saving is dropped, but a loss is kept."""
        return self._replace(saved=min(self.saved, 0.0), at_risk=0.0)

    @property
    def saving_ratio(self) -> float | None:
        return self.saving / self.untuned if self.untuned > 0 else None

    @property
    def price_of_anarchy(self) -> float | None:
        return self.selfish / self.cooperative if self.cooperative > 0 else None


def together(verdicts: Iterable[Verdict]) -> Verdict:
    return Verdict(*map(sum, zip(*verdicts, strict=True)))
