"""From a message in columns, as docs/reference/protocol.md has it, to a batch.

The service checks a message before it comes here, and a gate that tunes itself trusts its own.
"""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from .events import (
    ABANDON,
    DEFAULT_CLASS,
    DEPARTURE,
    EVENT_CODES,
    NO_ID,
    Batch,
    Flags,
    Ids,
    Indices,
    index_classes,
)
from .hints import Hints
from .ids import read_ids
from .routes import RouteColumn


def batch_of(message: Mapping[str, Any], replica: str) -> Batch:
    """An abandon that was served all the same becomes a departure that has `timed_out`."""
    time = np.asarray(message.get("time", ()), np.float64)
    codes = bytearray(map(EVENT_CODES.__getitem__, message.get("event", ())))
    event, count = np.frombuffer(codes, np.uint8), len(time)
    ids = read_ids(message.get("id"), count)
    if (timed_out := _served(message.get("served"), ids, event)) is not None:
        event[timed_out] = DEPARTURE
    return Batch(
        time,
        event,
        *_classes(message.get("class"), count),
        content=message.get("content"),
        thresholds=message.get("thresholds"),
        size=message.get("size"),
        id=ids,
        servers=message.get("servers"),
        replica=replica,
        last=bool(replica) and bool(message.get("last")),
        hint=Hints.of(message["hint"]) if _says_anything(message.get("hint")) else None,
        tolled=bool(message.get("tolled")),
        patient=bool(message.get("patient")),
        exact_servers=bool(message.get("exact_servers")),
        route=_routes(message.get("route"), count),
        failed=_failed(message.get("failed"), event),
        timed_out=timed_out,
    )


def served_abandons(batch: Batch) -> dict[str, int]:
    """How many of each class's departures were sent as abandons."""
    if batch.timed_out is None:
        return {}
    counts = np.bincount(batch.class_index[batch.timed_out]).tolist()
    return {name: count for name, count in zip(batch.classes, counts, strict=False) if count}


def _classes(column: list[Any] | str | None, count: int) -> tuple[Indices, tuple[str, ...]]:
    """One name, or none, stands for all `count` events."""
    if isinstance(column, list):
        return index_classes(column if all(column) else [name or DEFAULT_CLASS for name in column])
    return np.zeros(count, np.int32), (column or DEFAULT_CLASS,) * (count > 0)


def _routes(column: list[Any] | str | None, count: int) -> RouteColumn | None:
    """One name stands for all `count` events."""
    column = [column] * count if isinstance(column, str) else column
    routes = RouteColumn.of(column) if _says_anything(column) else None
    return routes if routes and any(routes.names) else None


def _failed(column: list[Any] | None, event: NDArray[np.uint8]) -> Flags | None:
    if not _says_anything(column):
        return None
    failed: Flags = np.array(column, bool) & (event == DEPARTURE)
    return failed if failed.any() else None


def _served(served: list[Any] | None, ids: Ids | None, event: NDArray[np.uint8]) -> Flags | None:
    if ids is None or not served:
        return None
    if (named := read_ids(served, len(served))) is None:
        return None
    which: Flags = (event == ABANDON) & (ids != NO_ID) & np.isin(ids, named)
    return which if which.any() else None


def _says_anything(column: list[Any] | None) -> TypeGuard[list[Any]]:
    return column is not None and any(each is not None for each in column)
