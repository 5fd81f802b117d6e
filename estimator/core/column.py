"""A column in which a few names repeat, such as the events' hints or routes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Name = TypeVar("Name")


def numbered(values: Sequence[Any], numbers: Mapping[Any, int]) -> NDArray[np.int32]:
    """Each value's number, which is less than the count of `numbers`."""
    if len(values) < 2 or len(numbers) > 256:
        return np.array([numbers[each] for each in values], np.int32)
    found = bytearray(itemgetter(*values)(numbers))  # several times as fast as that loop
    return np.frombuffer(found, np.uint8).astype(np.int32)


@dataclass(frozen=True, slots=True)
class Column(Generic[Name]):
    """`index` points into `names`. The name None means that the event has none."""

    index: NDArray[np.int32]
    names: tuple[Name | None, ...]

    @classmethod
    def _read(cls, values: Iterable[Any], name_of: Callable[[object], Name | None]) -> Self:
        values = values.tolist() if isinstance(values, np.ndarray) else list(values)
        try:
            distinct = dict.fromkeys(values)
        except TypeError:  # A list or a table names nothing.
            values = [None if isinstance(each, list | dict) else each for each in values]
            distinct = dict.fromkeys(values)
        numbers: dict[Name | None, int] = {}
        number_of = {each: numbers.setdefault(name_of(each), len(numbers)) for each in distinct}
        return cls(numbered(values, number_of), tuple(numbers))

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
