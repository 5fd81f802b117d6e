"""Runs the kernels as plain Python, for a gate that tunes itself and wherever numba is missing.

A kernel reads a record's fields as attributes. Here ctypes structures over the arrays' own memory
give it those, and memoryviews stand for the plain arrays. All values are then Python's own, which
is many times faster than numpy's scalars. So a kernel must keep to what both ways share:

- It gives an array all its indices at once, and calls none of its methods.
- It gives a field with two dimensions one index after the other.
- It never divides by zero, and stores only whole numbers in an integer field.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

MAX_COPIED_RECORDS = 8  # in one array. A ring, whose records are moved whole, is always longer.


@functools.cache
def _ctype(dtype: np.dtype[Any]) -> Any:
    if dtype.subdtype:
        item, shape = dtype.subdtype
        return functools.reduce(lambda inner, size: inner * size, shape[::-1], _ctype(item))
    if dtype.names:
        fields = [(name, _ctype(dtype[name])) for name in dtype.names]
        layout = {"_fields_": fields, "_pack_": 1, "_layout_": "ms"}  # numpy leaves no gaps either.
        return type("Record", (ctypes.Structure,), layout)
    return np.ctypeslib.as_ctypes_type(dtype)


@functools.lru_cache(256)
def _array_type(dtype: np.dtype[Any], size: int) -> Any:
    return _ctype(dtype) * size


class _Matrix(dict[tuple[int, int], Any]):
    """Records by row and column."""

    def __init__(self, records: Any, rows: int, columns: int) -> None:
        self._records, self._rows, self._columns = records, rows, columns

    def __len__(self) -> int:
        return self._rows

    def __missing__(self, place: tuple[int, int]) -> Any:
        record = self[place] = self._records[place[0] * self._columns + place[1]]
        return record


class _Copier:
    """Between a ctypes record and a plain object, whose fields are several times faster."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        names = dtype.names or ()
        self._nested: list[tuple[str, _Copier]] = [
            (name, _copier(dtype[name])) for name in names if dtype[name].names
        ]
        self._flat = [name for name in names if not dtype[name].names]
        self._scalars = [name for name in self._flat if not dtype[name].shape]
        self._type = type("Record", (), {"__slots__": names})

    def load(self, record: Any) -> Any:
        copy = self._type()
        for name in self._flat:
            setattr(copy, name, getattr(record, name))
        for name, inner in self._nested:
            setattr(copy, name, inner.load(getattr(record, name)))
        return copy

    def store(self, copy: Any, record: Any) -> None:
        for name in self._scalars:
            setattr(record, name, getattr(copy, name))
        for name, inner in self._nested:
            inner.store(getattr(copy, name), getattr(record, name))


_copier = functools.cache(_Copier)


def _viewed(value: Any, copies: list[tuple[_Copier, Any, Any]] | None) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names:
        records = _array_type(value.dtype, value.size).from_buffer(value)
        if copies is not None and value.size <= MAX_COPIED_RECORDS:
            copier = _copier(value.dtype)
            made = [(copier, copier.load(each), each) for each in records]
            copies += made
            records = [copy for _, copy, _ in made]
        return records if value.ndim == 1 else _Matrix(records, *value.shape)
    if isinstance(value, np.ndarray):
        return value.data
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*[_viewed(each, copies) for each in value])
    return value.item() if isinstance(value, np.generic) else value


def interpreted(kernel: Callable[..., Any], is_hot: bool) -> Callable[..., Any]:
    """A kernel that `is_hot` works on copies of its short arrays of records."""

    @functools.wraps(kernel)
    def call(*arguments: Any) -> Any:
        copies: list[tuple[_Copier, Any, Any]] | None = [] if is_hot else None
        with np.errstate(over="ignore"):  # Hashes wrap around on purpose.
            result = kernel(*[_viewed(each, copies) for each in arguments])
        for copier, copy, record in copies or ():
            copier.store(copy, record)
        return result

    return call
