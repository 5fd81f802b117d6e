"""The control loop's objects as bytes, which only the very same code reads back.

The bytes are a digest of that code, and then a pickle. So a class of the estimator needs nothing to
be stored, as long as it holds only plain values, containers, numpy arrays and other such classes.
A view of an array comes back as a copy, so a class that keeps one needs `__setstate__`.

A checkpoint may come from the network, and an ordinary pickle can call anything. This one can call
only the constructors in `_CONSTRUCTORS`. Our classes and numpy's types appear in it as mere text,
so it can neither call nor alter them.
"""

import functools
import hashlib
import io
import json
import pickle
import sys
from collections import Counter, defaultdict, deque
from enum import Enum
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
import pydantic
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from queuetune import estimator

_PROTOCOL = 5
_OUR_MODULES = (
    f"{estimator.__name__}.",
    *(f"{__package__}.{name}." for name in ("ordering", "record", "senders")),
)


def _digest_of_code() -> bytes:
    digest = hashlib.sha256(f"{np.__version__} {pydantic.VERSION}".encode())
    for folder in (Path(estimator.__file__).parent, Path(__file__).parent):
        for path in sorted(folder.rglob("*.py*")):
            if "__pycache__" not in path.parts:
                digest.update(path.read_bytes())
    return digest.digest()


# It is taken at the start, since an upgrade may replace the files while this code still runs.
CODE_DIGEST = _digest_of_code()


class NoCache(Exception):
    """The objects cannot be written or read. The text says why."""


def dumps(value: object) -> bytes:
    file = io.BytesIO()
    file.write(CODE_DIGEST)
    try:
        _Writer(file, _PROTOCOL).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise NoCache(str(error)) from None
    return file.getvalue()


def loads(data: bytes) -> object:
    file = io.BytesIO(data)
    if file.read(len(CODE_DIGEST)) != CODE_DIGEST:
        raise NoCache("another release wrote it")
    try:
        return _Reader(file).load()
    except Exception as error:  # A damaged pickle can raise any kind.
        raise NoCache(repr(error)) from None


class _Writer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.ndarray | np.generic):
            data = value.tobytes().rstrip(b"\0")  # Most arrays are far longer than what is in use.
            build = _array if isinstance(value, np.ndarray) else _scalar
            return build, (_described(value.dtype), value.shape, data)
        if kind is Counter:
            return _counter, (dict(value),)
        if isinstance(value, Enum):
            return _member, (kind.__module__, kind.__qualname__, value.name)
        if _is_ours(kind.__module__):
            _, (_, *arguments), *state = value.__reduce_ex__(_PROTOCOL)
            return _instance, (kind.__module__, kind.__qualname__, *arguments), *state
        if isinstance(value, type | FunctionType) and value not in _CONSTRUCTORS.values():
            raise pickle.PicklingError(f"{value!r} cannot be cached")
        return NotImplemented


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _CONSTRUCTORS[module, name]


def _is_ours(module: str) -> bool:
    return f"{module}.".startswith(_OUR_MODULES)


def _our_class(module: str, name: str) -> Any:
    """Finds a class only where it is defined, and so none that our modules have imported."""
    found: Any = sys.modules[module]
    for part in name.split("."):
        found = vars(found)[part]
    if not (_is_ours(module) and isinstance(found, type) and found.__module__ == module):
        raise pickle.UnpicklingError(f"{module}.{name} is not a class of ours")
    return found


def _instance(module: str, name: str, *arguments: object) -> object:
    """A blank object, whose attributes the pickle then sets. `__init__` does not run."""
    kind = _our_class(module, name)
    return kind.__new__(kind, *arguments)


def _member(module: str, name: str, member: str) -> object:
    return _our_class(module, name).__members__[member]


def _counter(counts: dict[object, int]) -> Counter[object]:
    return Counter(counts)


def _array(dtype: str, shape: tuple[int, ...], data: bytes) -> NDArray[Any]:
    array = np.zeros(shape, _dtype(dtype))
    # numpy refuses this view for an array of objects, whose bytes would be addresses.
    array.reshape(-1).view(np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
    return array


def _scalar(dtype: str, shape: tuple[()], data: bytes) -> object:
    return _array(dtype, shape, data)[()]


@functools.cache
def _described(dtype: np.dtype[Any]) -> str:
    if dtype.hasobject:
        raise pickle.PicklingError("an array of objects cannot be cached")
    return json.dumps(dtype_to_descr(dtype), separators=(",", ":"))


@functools.lru_cache(256)
def _dtype(described: str) -> np.dtype[Any]:
    """Where a module of ours defines this type, that very object: kernels recognise it sooner."""
    dtype = descr_to_dtype(json.loads(described))
    modules = [vars(module) for name, module in list(sys.modules.items()) if _is_ours(name)]
    ours = (each for names in modules for each in names.values() if isinstance(each, np.dtype))
    return next((each for each in ours if each == dtype), dtype)


_CONTAINERS = deque, defaultdict, dict, list, set, int, float  # The last five make default values.
_CONSTRUCTORS: dict[tuple[str, str], object] = {
    (each.__module__, each.__name__): each
    for each in (_instance, _member, _counter, _array, _scalar, *_CONTAINERS)
}
