"""Events from a series of counter readings.

Between two readings we know how many packets came, left and were dropped, but not when. Each kind
is spread evenly, so short emptyings are missed once many packets pass between two readings.

A packet that finds the link free passes the fifo at once, so a quiet link would seem to take no
time at all. Each packet therefore counts as having come at least its sending time before it left.
"""

import math
from collections.abc import Sequence

import numpy as np

from queuetune.estimator.core.events import ARRIVAL, DEPARTURE, DROP, Batch, Floats

from .netlink import Reading

CLASSES = ("default",)


class Unfolder:
    """Turns readings of the counters into events.

    With `sized`, each packet gets the mean size of those that came in its interval.
    """

    def __init__(self, first: Reading, sized: bool) -> None:
        self._last, self._sized = first, sized
        self._mean_size = first.queued_bytes / first.queued if first.queued else 1000.0
        self._inside = np.full(first.queued, self._mean_size)  # sizes, as we have told them

    @property
    def clock(self) -> float:
        return self._last.time

    def unfold(self, readings: Sequence[Reading], link_rate: float = math.inf) -> Batch:
        """`link_rate` is the most bytes that the link sends in a second."""
        rows = np.array([self._last, *readings], np.float64)
        time, sent_bytes, sent, dropped, queued, queued_bytes, _ = rows.T
        self._last = readings[-1] if readings else self._last
        sent, dropped = _since_first(sent), _since_first(dropped)
        # The kernel's counters are not read at one instant, so this sum can dip for a reading.
        came = sent + queued - len(self._inside)
        came[0] = 0
        came = np.maximum.accumulate(came)

        arrivals, departures, drops = (_spread(count, time) for count in (came, sent, dropped))
        entered = np.concatenate([np.full(len(self._inside), time[0]), arrivals])
        departures = np.maximum(departures, entered[: len(departures)])
        sizes = np.diff(np.interp(np.arange(len(arrivals) + 1), came, sent_bytes + queued_bytes))
        self._mean_size = sizes.mean() if len(sizes) else self._mean_size
        sizes = np.rint(sizes).clip(1)
        own_departures = departures[len(self._inside) :]
        began = own_departures - sizes[: len(own_departures)] / link_rate
        arrivals = _no_later_than(arrivals, began.clip(time[0]))
        self._inside = np.concatenate([self._inside, sizes])[len(departures) :]

        times = np.concatenate([arrivals, drops, departures])
        event = np.repeat([ARRIVAL, DROP, DEPARTURE], [len(arrivals), len(drops), len(departures)])
        size = np.concatenate([sizes, np.full(len(drops), self._mean_size), departures * np.nan])
        order = times.argsort(kind="stable")
        content = float(self._inside.sum()) if self._sized else len(self._inside)
        columns = times[order], event[order].astype(np.uint8), np.zeros(len(order), np.int32)
        state = {CLASSES[0]: content}, {CLASSES[0]: self._last.limit}
        return Batch(*columns, CLASSES, *state, size[order] if self._sized else None)


def _no_later_than(times: Floats, latest: Floats) -> Floats:
    """Move the first times back to their `latest`, and keep them in order."""
    moved = np.minimum(times, np.r_[latest, times[len(latest) :]])
    return np.minimum.accumulate(moved[::-1])[::-1]


def _since_first(counter: Floats) -> Floats:
    """A counter may wrap; one that steps back has been reset."""
    steps = np.diff(counter, prepend=counter[0]) % 2**32
    return np.where(steps < 2**24, steps, 0).cumsum()


def _spread(count: Floats, time: Floats) -> Floats:
    times: Floats = np.interp(np.arange(count[-1]) + 0.5, count, time)
    return times
