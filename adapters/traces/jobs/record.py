"""A log's requests as they happened, and as the events that a gate would have sent of them."""

from collections.abc import Iterable, Iterator

import numpy as np

from queuetune.estimator.core.events import ARRIVAL, DEPARTURE, DROP, Batch, Floats
from queuetune.estimator.core.routes import RouteColumn
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD
from queuetune.estimator.core.state import Records

from .spool import TIMED_OUT, TURNED_AWAY

_OUTCOME = [("class_index", "i2"), ("route", "i2"), ("fate", "u1"), ("failed", "?")]
REQUEST = np.dtype([("came", "f8"), ("latency", "f8"), *_OUTCOME])
_EVENT = np.dtype([("time", "f8"), ("id", "i8"), ("event", "u1"), *_OUTCOME])
MAX_REJECTION_SECONDS = 0.25  # A limit answers at once. A slower 503 has waited for something.


def requests_of(rows: Records, came: Floats, mean: float) -> Records:
    """The rows are as they were logged. One without a duration gets the `mean`."""
    requests = np.empty(len(rows), REQUEST)
    latency = rows["wait"] + np.nan_to_num(rows["size"], nan=mean)
    requests["came"], requests["latency"] = came, latency
    for name, _ in _OUTCOME:
        requests[name] = rows[name]
    is_slow = rows["wait"] + rows["size"] > MAX_REJECTION_SECONDS
    requests["fate"][(rows["fate"] == TURNED_AWAY) & rows["failed"] & is_slow] = TIMED_OUT
    requests["failed"] &= requests["fate"] != TURNED_AWAY
    return requests


def events_of(
    chunks: Iterable[Records], classes: tuple[str, ...], routes: tuple[str, ...]
) -> Iterator[Batch]:
    """The requests are in order of arrival."""
    names = tuple(name or None for name in routes)

    def batch(events: Records) -> Batch:
        left = events["event"] == DEPARTURE
        return Batch(
            events["time"],
            events["event"],
            events["class_index"],
            classes,
            thresholds=dict.fromkeys(classes, HIGHEST_THRESHOLD),
            id=events["id"],
            route=RouteColumn(events["route"].astype(np.int32), names),
            failed=left & events["failed"],
            timed_out=left & (events["fate"] == TIMED_OUT),
        )

    later, count = np.zeros(0, _EVENT), 0
    for requests in filter(len, chunks):
        offers, is_admitted = np.empty(len(requests), _EVENT), requests["fate"] != TURNED_AWAY
        offers["time"], offers["id"] = requests["came"], count + np.arange(len(requests))
        offers["event"] = np.where(is_admitted, ARRIVAL, DROP)
        for name, _ in _OUTCOME:
            offers[name] = requests[name]
        ends = offers[is_admitted]
        ends["time"] += requests["latency"][is_admitted]
        ends["event"], count = DEPARTURE, count + len(requests)
        events = np.concatenate([later, offers, ends])
        events = events[events["time"].argsort(kind="stable")]
        now, later = np.split(events, [events["time"].searchsorted(offers["time"][-1], "right")])
        yield batch(now)
    if len(later):
        yield batch(later)
