"""A message's ids as 64-bit numbers."""

from array import array
from contextlib import suppress
from hashlib import blake2b
from types import NoneType
from typing import Any

import numpy as np

from .events import NO_ID, Ids


def read_ids(column: Any, count: int) -> Ids | None:
    """Ids are optional, so a value that cannot be an id counts as none and raises no error."""
    if not isinstance(column, list) or len(column) != count:
        return None
    types = set(map(type, column))
    if types <= {NoneType}:
        return None
    if types == {int}:
        with suppress(OverflowError):
            return np.frombuffer(array("q", column), np.int64)
    return np.array(list(map(_number, column)), np.int64)


def _number(name: object) -> int:
    if type(name) is int and NO_ID < name < 2**63:
        return name
    if type(name) not in (int, str) or name == "":
        return NO_ID
    digest = blake2b(str(name).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)
