"""An object's state as JSON values, and back.

A class lists in KEPT the attributes that are its state; everything else follows from its settings.
`restore` fills in a freshly built object, so a snapshot names no class and runs no code. Attributes
and the fields of records go by name, and one that a snapshot lacks keeps its fresh value.

These names are a stored format. To rename one, raise service/store.py's version and migrate;
tests/service/state-1.sql holds the first format.
"""

import base64
import dataclasses
import math
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.lib.format import dtype_to_descr

from .events import Batch
from .ordering import Source

_RECORDS = {"batch": Batch, "source": Source}
_COLLECTIONS = {"tuple": tuple, "set": set, "list": list}


def snapshot(owner: Any) -> dict[str, Any]:
    return {name.lstrip("_"): _encode(attrgetter(name)(owner)) for name in _kept(owner)}


def _kept(owner: Any) -> tuple[str, ...]:
    """A named tuple keeps all its fields."""
    return tuple(getattr(owner, "KEPT", None) or getattr(owner, "_fields", ()))


def _encode(value: Any) -> Any:
    if _kept(value):
        return snapshot(value)
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.tobytes()).decode()
        return {"array": data, "dtype": dtype_to_descr(value.dtype), "shape": value.shape}
    if isinstance(value, dict):
        return {"dict": [[key, _encode(each)] for key, each in value.items()]}
    for tag, kind in _RECORDS.items():
        if isinstance(value, kind):
            names = (field.name for field in dataclasses.fields(kind))
            return {tag: {name: _encode(getattr(value, name)) for name in names}}
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return {tag: list(map(_encode, value))}
    value = value.item() if isinstance(value, np.generic) else value
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _decode(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    tag, value = next(iter(saved.items()))
    if tag == "array":
        data = bytearray(base64.b64decode(value))
        return np.frombuffer(data, _dtype(saved["dtype"])).reshape(saved["shape"])
    if tag == "dict":
        return {key: _decode(each) for key, each in value}
    if tag in _RECORDS:
        return _RECORDS[tag](**{name: _decode(each) for name, each in value.items()})
    return float(value) if tag == "float" else _COLLECTIONS[tag](map(_decode, value))


def _dtype(description: Any) -> np.dtype[Any]:
    if isinstance(description, str):
        return np.dtype(description)
    return np.dtype(
        [(name, _dtype(kind), *map(tuple, shape)) for name, kind, *shape in description]
    )


def restore(owner: Any, saved: dict[str, Any]) -> Any:
    """Returns the owner, or in place of a named tuple a new one."""
    for name in _kept(owner):
        if name.lstrip("_") in saved:
            fresh, value = attrgetter(name)(owner), saved[name.lstrip("_")]
            value = restore(fresh, value) if _kept(fresh) else _like(fresh, _decode(value))
            owner = _with(owner, name, value)
    return owner


def _with(owner: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    value = _with(getattr(owner, name), rest, value) if rest else value
    if isinstance(owner, tuple):
        return owner._replace(**{name: value})  # type: ignore[attr-defined]
    setattr(owner, name, value)
    return owner


def _like(fresh: Any, value: Any) -> Any:
    """Records get today's layout, in the fresh array if they fit, which keeps its views."""
    if not (isinstance(fresh, np.ndarray) and fresh.dtype.names):
        return value
    records = fresh if fresh.shape == value.shape else np.zeros(value.shape, fresh.dtype)
    for name in set(fresh.dtype.names) & set(value.dtype.names):
        records[name] = _like(records[name], value[name])
    return records
