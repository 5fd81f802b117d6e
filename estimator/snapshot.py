"""An object's state as JSON values, and back.

A class's STORED maps each name in a snapshot to the attribute that it holds; everything else
follows from the settings. Named tuples, records and the dataclasses below store all their
fields under their own names. `restore` fills in a freshly built object, so a snapshot names no
class and runs no code. It insists on exactly today's names.

Those names are the checkpoint's format. service/live/migrations.py says how to change them.
"""

import binascii
import dataclasses
import functools
import json
import math
from collections.abc import Callable, Collection, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.lib.format import dtype_to_descr

from .core.events import Batch
from .core.hints import Hints
from .core.routes import Routes
from .ipa.ordering import Source

FRESH = {"fresh": True}  # what a migration puts for a part that is to start blank

_DATACLASSES = {"batch": Batch, "hints": Hints, "routes": Routes, "source": Source}
_COLLECTIONS = {"tuple": tuple, "set": set, "list": list}
_TAGS: dict[type, str] = {kind: tag for tag, kind in (_DATACLASSES | _COLLECTIONS).items()}
_PLAIN = {int, bool, str, type(None)}


def snapshot(owner: Any) -> dict[str, Any]:
    kind: Any = type(owner)
    return {name: encode(read(owner)) for name, read in _readers(kind)}


def _stored(owner: Any) -> Mapping[str, str]:
    return getattr(owner, "STORED", None) or {name: name for name in getattr(owner, "_fields", ())}


@functools.cache
def _readers(kind: Any) -> list[tuple[str, Callable[[Any], Any]]]:
    return [(name, attrgetter(path)) for name, path in _stored(kind).items()]


def encode(value: Any) -> Any:
    kind: Any = type(value)
    if kind in _PLAIN:
        return value
    if kind is np.ndarray:  # Most are far longer than what is in use.
        data = binascii.b2a_base64(value.tobytes().rstrip(b"\0"), newline=False).decode()
        return {"array": data, "dtype": _described(value.dtype), "shape": value.shape}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(value)}
    if _readers(kind):
        return snapshot(value)
    if isinstance(value, dict):
        return {"dict": [[key, encode(each)] for key, each in value.items()]}
    if tag := _TAGS.get(kind):
        if tag in _DATACLASSES:
            return {tag: {name: encode(getattr(value, name)) for name in _fields(kind)}}
        return {tag: list(map(encode, value))}
    return value.item() if isinstance(value, np.generic) else value


@functools.cache
def _described(dtype: np.dtype[Any]) -> str:
    """As one text, which is far quicker to write again than the lists that it holds."""
    return json.dumps(dtype_to_descr(dtype), separators=(",", ":"))


def decode(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    tag, value = next(iter(saved.items()))
    if tag == "array":
        dtype, shape = _dtype_of(saved["dtype"]), saved["shape"]
        data = bytearray(binascii.a2b_base64(value).ljust(dtype.itemsize * math.prod(shape), b"\0"))
        return np.frombuffer(data, dtype).reshape(shape)
    if tag == "dict":
        return {key: decode(each) for key, each in value}
    if kind := _DATACLASSES.get(tag):
        _check_names(tag, value, _fields(kind))
        return kind(**{name: decode(each) for name, each in value.items()})
    return float(value) if tag == "float" else _COLLECTIONS[tag](map(decode, value))


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


@functools.lru_cache(256)
def _dtype_of(text: str) -> np.dtype[Any]:
    return _dtype(json.loads(text))


def _dtype(description: Any) -> np.dtype[Any]:
    if isinstance(description, str):
        return np.dtype(description)
    return np.dtype(
        [(name, _dtype(kind), *map(tuple, shape)) for name, kind, *shape in description]
    )


def restore(owner: Any, saved: dict[str, Any], place: str = "state") -> Any:
    """Returns the owner, or for a named tuple a new one. Raises ValueError if a name is off."""
    _check_names(place, saved, _stored(owner))
    for name, path in _stored(owner).items():
        fresh, inner = attrgetter(path)(owner), f"{place}.{name}"
        if saved[name] == FRESH:
            continue
        if _stored(fresh):
            owner = _with(owner, path, restore(fresh, saved[name], inner))
        else:
            owner = _with(owner, path, _like(fresh, decode(saved[name]), inner))
    return owner


def _check_names(place: str, found: Collection[str] | None, expected: Collection[str]) -> None:
    if missing := set(expected).difference(found or ()):
        raise ValueError(f"{place} lacks {min(missing)}")
    if unknown := set(found or ()).difference(expected):
        raise ValueError(f"{place} has the unknown {min(unknown)}")


def _with(owner: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    value = _with(getattr(owner, name), rest, value) if rest else value
    if isinstance(owner, tuple):
        return owner._replace(**{name: value})  # type: ignore[attr-defined]
    setattr(owner, name, value)
    return owner


def _like(fresh: Any, value: Any, place: str) -> Any:
    """Records get today's layout, in the fresh array if they fit, which keeps its views.

    A migration puts a plain zero for an inner record that is to start blank.
    """
    if not (isinstance(fresh, np.ndarray) and fresh.dtype.names):
        return value
    if not value.dtype.names and not value.any():
        return np.zeros(value.shape, fresh.dtype)
    records = fresh if fresh.shape == value.shape else np.zeros(value.shape, fresh.dtype)
    if value.dtype == fresh.dtype:
        records[...] = value
        return records
    _check_names(place, value.dtype.names, fresh.dtype.names)
    for name in fresh.dtype.names:
        records[name] = _like(records[name], value[name], f"{place}.{name}")
    return records
