"""What is known of a job when it comes: a label, or a number in any unit.

Numbers are only told apart by their *step*, which is half an octave wide. So every hint is one of
a few names: a label, a step, or None.
"""

import math
from collections.abc import Iterable
from typing import Any, Self, TypeAlias

import numpy as np

from .column import Column

HintKey: TypeAlias = str | int | None

LOWEST_STEP, HIGHEST_STEP = -60, 130  # numbers from about 1e-9 to 2^65 are told apart
LONGEST_LABEL = 256  # characters
ZERO = "0"  # It has no logarithm, so it is a label.


def label_of(value: object) -> str | None:
    """The value, if it is text that is fit to name a hint or a route."""
    is_fit = isinstance(value, str) and 0 < len(value) <= LONGEST_LABEL and value.isprintable()
    return str(value) if is_fit else None


def hint_of(value: object) -> HintKey:
    """Hints are optional, so a value that cannot be a hint counts as none and raises no error."""
    if isinstance(value, str):
        return label_of(value)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        return None
    if value == 0:
        return ZERO
    return min(max(math.floor(2 * math.log2(value)), LOWEST_STEP), HIGHEST_STEP)


def value_of(hint: HintKey) -> str | float | None:
    """Something that has this hint."""
    return float(f"{2 ** (hint / 2 + 0.25):.3g}") if isinstance(hint, int) else hint


def in_words(hint: HintKey) -> str:
    if isinstance(hint, int):
        low, high = (float(f"{2 ** (step / 2):.3g}") for step in (hint, hint + 1))
        return f"{low:g} to {high:g}"
    return hint or "(none)"


class Hints(Column[str | int]):
    """Each event's hint."""

    __slots__ = ()

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """Read a column of labels and numbers."""
        return cls._read(values, hint_of)

    def values(self) -> list[str | float | None]:
        values = {n: value_of(self.names[n]) for n in np.unique(self.index).tolist()}
        return [values[n] for n in self.index.tolist()]
