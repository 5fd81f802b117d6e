"""What a recording shows of each route, and which of them would have had a limit."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from queuetune.estimator import Batch
from queuetune.estimator.control_loop import MAX_FAILED_SHARE, ControlLoop
from queuetune.estimator.core.routes import route_in_words
from queuetune.service.terminal import duration, percent

from .trace_run import TraceRun

ROUTES_SHOWN = 20


@dataclass(frozen=True)
class RouteFigures:
    route: str
    offered: int  # these three as recorded
    rejected: int
    failed: int
    usual_latency: float | None
    limited_because: str | None  # the first reason; None if it would never have had a limit


class RouteWatch:
    """Runs a record through a control loop, and keeps what that forgets once a route recovers.

    A trace with neither routes nor failures is not run.
    """

    def __init__(self, run: TraceRun) -> None:
        settings = run.settings.model_copy(update={"shadow": False, "fixed": False})
        self._controller = ControlLoop(settings, simulates=False)
        self._reasons: dict[str, str] = {}
        self.had_fault = False  # whether a route was cut because its jobs hung or failed
        if run.trace.has_events and any(
            batch.route is not None or batch.failed is not None for batch in run.record()
        ):
            for batch in run.record():
                self._feed(batch)

    def _feed(self, batch: Batch) -> None:
        self._controller.feed(batch)
        table = self._controller.routes
        self.had_fault |= table.has_fault
        for name, advice in table.advice.items():
            self._reasons.setdefault(name, advice["why"])

    def caveats(self) -> Iterator[str]:
        """On a simulation of the record as one line of served jobs."""
        table = self._controller.routes
        if self._controller.has_limits_by_route:
            yield (
                "These figures hold only if all routes wait for the same servers. Unless those are "
                "stated, the controller gives each route a limit of its own instead."
            )
        if table.failed > MAX_FAILED_SHARE * table.offered:
            share = percent(table.failed, table.offered)
            yield f"{share} of the jobs failed, and count as served here."

    def figures(self) -> list[RouteFigures]:
        """The routes that would have had a limit come first, and then the busiest."""
        figures = [
            RouteFigures(
                route_in_words(name),
                route.offered,
                route.rejected,
                route.failed,
                route.latency.usual or None,
                self._reasons.get(name),
            )
            for name, route in self._controller.routes.routes.items()
        ]
        return sorted(figures, key=lambda each: (not each.limited_because, -each.offered))

    def as_json(self) -> list[dict[str, Any]]:
        return list(map(asdict, self.figures()))

    def rows(self) -> list[list[str]]:
        """Empty if the record has neither routes nor failures."""
        rows = [
            [
                each.route,
                f"{each.offered:,}",
                duration(each.usual_latency) if each.usual_latency else "-",
                percent(each.rejected, each.offered),
                percent(each.failed, each.offered),
                each.limited_because or "-",
            ]
            for each in self.figures()[:ROUTES_SHOWN]
        ]
        heads = ["route", "jobs", "usual latency", "rejected", "failed", "limited because"]
        return [heads, *rows] if rows else []
