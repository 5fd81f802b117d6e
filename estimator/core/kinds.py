"""Jobs of one class with one hint are a *kind*. The toll learns and prices each kind by itself."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .hints import HintKey, Hints

Kind: TypeAlias = tuple[str, HintKey]

MAX_KINDS = 512  # Beyond them, a job counts as one of its class without a hint.
# A kind that was not among this many latest offers may lose its number to a new kind.
MAX_ABSENT_OFFERS = 20_000
NO_KIND = -1

# What a window adds up for each kind.
KIND_TALLY = np.dtype(
    [
        ("offered", "f8"),
        ("refused", "f8"),
        ("ahead", "f8"),  # of each admitted job: those before it in its busy period
        ("found", "f8"),  # the same: those inside when it came
        ("stay", "f8"),  # seconds, of the jobs that left
        ("leaked", "f8"),
        ("served", "f8"),  # jobs whose service time we saw
        ("seconds", "f8"),  # those times; and their logarithms, and the squares of those
        ("logs", "f8"),
        ("squares", "f8"),
    ]
)


class KindTally(NamedTuple):
    """A kind may stand in it several times."""

    kinds: list[Kind]
    rows: NDArray[Any]


def as_table(rows: NDArray[Any]) -> NDArray[np.float64]:
    """A view of tallies as [kind, field]."""
    return rows.view(np.float64).reshape(-1, len(KIND_TALLY.names or ()))


def kinds_in(
    classes: Sequence[str], class_index: NDArray[np.int32], hints: Hints | None
) -> tuple[list[Kind], NDArray[np.intp]]:
    """The different kinds in these columns, and which of them each row has."""
    hints = Hints.none(len(class_index)) if hints is None else hints
    width = len(hints.names)
    codes, which = np.unique(
        class_index.astype(np.int64) * width + hints.index, return_inverse=True
    )
    return [(classes[n // width], hints.names[n % width]) for n in codes.tolist()], which


class Kinds:
    """Gives each kind a number, of a bounded few."""

    def __init__(self) -> None:
        self.names: list[Kind] = []
        self._used_at: list[int] = []
        self._numbers: dict[Kind, int] = {}

    def numbers(
        self, kinds: Sequence[Kind], now: int, on_reuse: Callable[[int], None] = lambda _: None
    ) -> NDArray[np.int32]:
        """`now` counts offered jobs. `on_reuse` is told each number that changes its meaning."""
        if len(self._numbers) != len(self.names):  # after a restore
            self._numbers = {kind: number for number, kind in enumerate(self.names)}
        known = list(map(self._numbers.get, kinds))
        for number in known:
            if number is not None:
                self._used_at[number] = now
        idle = (
            n
            for n, at in enumerate(self._used_at)
            if now - at > MAX_ABSENT_OFFERS and self.names[n][1]
        )
        for place, kind in enumerate(kinds):
            if known[place] is None:
                full = len(self.names) >= MAX_KINDS and kind not in self._numbers
                if full and (number := next(idle, None)) is not None:
                    del self._numbers[self.names[number]]
                    self.names[number], self._numbers[kind] = kind, number
                    on_reuse(number)
                elif full:
                    kind = kind[0], None
                known[place] = self._number(kind, now)
        return np.array(known, np.int32)

    def _number(self, kind: Kind, now: int) -> int:
        number = self._numbers.setdefault(kind, len(self.names))
        if number == len(self.names):
            self.names.append(kind)
            self._used_at.append(now)
        self._used_at[number] = now
        return number
