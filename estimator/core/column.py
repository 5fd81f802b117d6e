"""A column in which a few names repeat, such as the events' hints or routes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Name = TypeVar("Name")


@dataclass(frozen=True, slots=True)
class Column(Generic[Name]):
    """`index` points into `names`. The name None means that the event has none."""

    index: NDArray[np.int32]
    names: tuple[Name | None, ...]

    @classmethod
    def _read(cls, values: Iterable[Any], name_of: Callable[[object], Name | None]) -> Self:
        values = values.tolist() if isinstance(values, np.ndarray) else values
        values = [None if isinstance(each, list | dict) else each for each in values]
        numbers: dict[Name | None, int] = {}
        number_of = {
            each: numbers.setdefault(name_of(each), len(numbers)) for each in dict.fromkeys(values)
        }
        return cls(np.array([number_of[each] for each in values], np.int32), tuple(numbers))

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count, np.int32), (None,))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        numbers: dict[Name | None, int] = {}
        columns = [
            np.array([numbers.setdefault(name, len(numbers)) for name in part.names], np.int32)[
                part.index
            ]
            for part in parts
        ]
        return cls(np.concatenate(columns), tuple(numbers))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: NDArray[Any] | slice) -> Self:
        return type(self)(self.index[which], self.names)
