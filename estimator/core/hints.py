"""What is known of a job when it comes: a label, or a number in any unit.

Numbers are only told apart by their *step*, which is half an octave wide. So every hint is one of
a few names: a label, a step, or None.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

HintKey: TypeAlias = str | int | None

LOWEST_STEP, HIGHEST_STEP = -60, 130  # numbers from about 1e-9 to 2^65 are told apart
LONGEST_LABEL = 256  # characters
ZERO = "0"  # It has no logarithm, so it is a label.


def hint_of(value: object) -> HintKey:
    """Hints are a help and never a need, so whatever cannot be one counts as none."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return value if 0 < len(value) <= LONGEST_LABEL and value.isprintable() else None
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


@dataclass(frozen=True, slots=True)
class Hints:
    """A column, in which `index` points into `names`."""

    index: NDArray[np.int32]
    names: tuple[HintKey, ...]

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """Read a column of labels and numbers."""
        values = values.tolist() if isinstance(values, np.ndarray) else values
        values = [None if isinstance(each, list | dict) else each for each in values]
        numbers: dict[HintKey, int] = {}
        number_of = {
            each: numbers.setdefault(hint_of(each), len(numbers)) for each in dict.fromkeys(values)
        }
        return cls(np.array([number_of[each] for each in values], np.int32), tuple(numbers))

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count, np.int32), (None,))

    @classmethod
    def joined(cls, parts: Sequence["Hints"]) -> Self:
        numbers: dict[HintKey, int] = {}
        columns = [
            np.array([numbers.setdefault(name, len(numbers)) for name in part.names], np.int32)[
                part.index
            ]
            for part in parts
        ]
        return cls(np.concatenate(columns), tuple(numbers))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: NDArray[Any] | slice) -> "Hints":
        return Hints(self.index[which], self.names)

    def values(self) -> list[str | float | None]:
        values = {n: value_of(self.names[n]) for n in np.unique(self.index).tolist()}
        return [values[n] for n in self.index.tolist()]
