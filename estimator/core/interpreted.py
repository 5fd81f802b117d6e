"""Runs the kernels as plain Python, where numba is not installed.

A kernel reads a record's fields as attributes. Here a thin view gives a structured array that
manner. Values stay numpy's, so that a division by zero gives infinity as it does when compiled.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Table(dict[str, Any]):
    """Stands for a structured array, and holds a view of each field that has been used."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array, self.record = array, _record_type(array.dtype)

    def __missing__(self, name: str) -> Any:
        column = self.array[name]
        self[name] = _Table(column) if column.dtype.names else column
        return self[name]


class _Records:
    __slots__ = ("_table",)

    def __init__(self, array: NDArray[Any]) -> None:
        self._table = _Table(array)

    def __len__(self) -> int:
        return len(self._table.array)

    def __getitem__(self, index: Any) -> Any:
        return self._table.record(self._table, index)

    def __setitem__(self, index: Any, record: "_Record") -> None:
        self._table.array[index] = record._table.array[record._index]


class _Record:
    __slots__ = "_index", "_table"

    def __init__(self, table: _Table, index: Any) -> None:
        self._table, self._index = table, index


@functools.cache
def _record_type(dtype: np.dtype[Any]) -> type[_Record]:
    fields = {name: _field(name, dtype[name]) for name in dtype.names or ()}
    return type("Record", (_Record,), {"__slots__": (), **fields})


def _field(name: str, dtype: np.dtype[Any]) -> property:
    def read(record: _Record) -> Any:
        return record._table[name][record._index]

    def read_widened(record: _Record) -> Any:
        """numba does its arithmetic in 64 bits."""
        return wide(record._table[name][record._index])

    def read_record(record: _Record) -> Any:
        table = record._table[name]
        return table.record(table, record._index)

    def write(record: _Record, value: Any) -> None:
        record._table[name][record._index] = value

    wide: Any = np.float64 if dtype.kind == "f" else np.int64
    is_narrow = dtype.kind in "fiu" and dtype.itemsize < 8
    return property(read_record if dtype.names else read_widened if is_narrow else read, write)


def _viewed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _Records(value) if value.dtype.names else value
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(_viewed, value))
    return value


def interpreted(kernel: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(kernel)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            result = kernel(*map(_viewed, arguments))
        return tuple(map(_plain, result)) if isinstance(result, tuple) else _plain(result)

    return call


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
