"""Feeds a queue whose jobs have routes or may fail, and adds the routes' limits to its commands."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..core.events import Batch
from ..core.window import Window
from ..replicas import Replicas
from ..tuning.decider import Decision
from ..tuning.tuner import Report, Tuner
from .table import RouteTable

# A batch that spans MAX_BATCH_TICKS ticks or more is fed one tick of TICK_SECONDS at a time, so
# that the routes are looked at as often in a recording as in a live queue.
TICK_SECONDS, MAX_BATCH_TICKS = 0.1, 4


class RoutedFeed:
    def __init__(self, table: RouteTable, replicas: Replicas, tuner: Tuner) -> None:
        self._table, self._replicas, self._tuner = table, replicas, tuner
        self.default_price = 0.0  # of a rejection, as the latest window had it

    def is_needed_for(self, batch: Batch) -> bool:
        return self._table.is_in_use or batch.route is not None or batch.failed is not None

    def feed(self, batch: Batch, report_on: Callable[[Window], Report]) -> list[Report]:
        return [report for part in _parts(batch) for report in self._feed_part(part, report_on)]

    def _feed_part(self, batch: Batch, report_on: Callable[[Window], Report]) -> list[Report]:
        table, replicas, tuner = self._table, self._replicas, self._tuner
        table.add(batch, self.default_price)
        self._choose_limits(batch)
        reports = list(map(report_on, replicas.feed(batch)))
        table.look(len(replicas), has_own_loops=tuner.is_guard)
        # Only a report can carry a decision, so a change of a route's limit ends the window.
        if reason := table.news():
            last = reports.pop() if reports else report_on(replicas.close_window())
            decision = last.decision or replicas.decision({}, "")
            reason = "; ".join(filter(None, [decision.reason, reason]))
            thresholds = tuner.advice | decision.thresholds
            decision = replace(decision, thresholds=thresholds, reason=reason)
            reports.append(replace(last, decision=self.with_routes(decision)))
        tuner.routes_reject = bool(table.in_force)
        return reports

    def _choose_limits(self, batch: Batch) -> None:
        """Each route gets a line of its own, unless there is only one or the servers are given."""
        has_servers = (
            self._tuner.settings.servers or batch.servers or self._replicas.estimator.stated_servers
        )
        has_lines = self._table.has_several_routes and not has_servers and self._table.sets_limits
        self._tuner.set_guard(has_lines)
        self._replicas.set_guard(has_lines)

    def with_routes(self, decision: Decision) -> Decision:
        """A command replaces all routes' limits, so each must repeat those that are in force."""
        return replace(decision, routes=self._table.in_force) if self._table.in_force else decision


def _parts(batch: Batch) -> Iterator[Batch]:
    if len(batch) < 2 or abs(batch.time[-1] - batch.time[0]) < MAX_BATCH_TICKS * TICK_SECONDS:
        yield batch
        return
    ticks = np.maximum.accumulate(batch.time) // TICK_SECONDS
    cuts = [0, *(np.flatnonzero(np.diff(ticks)) + 1).tolist(), len(batch)]
    for start, end in itertools.pairwise(cuts):
        yield replace(batch[start:end], last=batch.last and end == len(batch))
