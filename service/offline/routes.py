"""What a log or a recording shows of each route, and which of them would have had a limit."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from queuetune.adapters.traces.jobs.record import events_of
from queuetune.adapters.traces.trace import Trace
from queuetune.estimator import Batch, Decision
from queuetune.estimator.control_loop import MAX_FAILED_SHARE, ControlLoop
from queuetune.estimator.core.routes import route_in_words
from queuetune.estimator.routes.breaker import HANGS
from queuetune.estimator.routes.route import WAITS
from queuetune.service.terminal import duration, percent, progress, table

from .review import Review
from .spells import HUNG, WAITED, Spell
from .trace_run import TraceRun

ROUTES_SHOWN, SPELLS_SHOWN = 20, 30
LOOK_SECONDS = 0.25  # of a log, between two looks at the controller's limits
# The controller is shown a log's worst incidents: so many seconds before each, from which it learns
# the calm day, and as many of the incident itself.
MAX_INCIDENTS, SHOWN_SECONDS = 12, 60.0


@dataclass(frozen=True)
class RouteFigures:
    route: str
    offered: int  # these three as recorded
    rejected: int
    failed: int
    usual_latency: float | None
    limited_because: str | None = None  # the first reason; None if it would have had no limit
    limited_since: float | None = None
    spells: tuple[Spell, ...] = ()  # in a log


class RouteWatch:
    """Runs a record through a control loop, and keeps what that forgets once a route recovers.

    A trace with neither routes nor failures is not run.
    """

    def __init__(self, run: TraceRun) -> None:
        self.had_fault = False  # whether a recording's route was cut because it hung or failed
        self.incidents_left_out = 0
        self.decisions: list[Decision] = []
        self._trace, self._limited = run.trace, dict[str, tuple[str, float]]()
        stated: dict[str, Any] = {"shadow": False, "fixed": False}
        stated |= {} if run.servers_given else {"servers": None}
        stated |= {} if run.start_given else {"threshold": {}}
        self._settings = run.settings.model_copy(update=stated)
        figures = self._of_log(run.review) if run.review else self._of_recording(run)
        for number, each in enumerate(figures):
            why, since = self._limited.get(each.route, (None, None))
            name = route_in_words(each.route)
            figures[number] = replace(each, route=name, limited_because=why, limited_since=since)
        self.figures = sorted(
            figures, key=lambda r: (not r.limited_because, not r.spells, -r.offered)
        )

    def _of_recording(self, run: TraceRun) -> list[RouteFigures]:
        if not run.trace.has_events or all(
            batch.route is None and batch.failed is None for batch in run.record()
        ):
            return []
        routes, self.had_fault = self._play(run.record())
        return routes

    def _of_log(self, review: Review) -> list[RouteFigures]:
        incidents = _incidents(spell for past in review.pasts.values() for spell in past.spells)
        self.incidents_left_out = len(incidents[MAX_INCIDENTS:])
        with progress("Trying the limits", len(incidents[:MAX_INCIDENTS])) as advance:
            for since, until in sorted(incidents[:MAX_INCIDENTS]):
                before = sum(map(len, review.log.requests(until=since)))
                self._play(_events_between(review.log, since, until), before)
                advance(1)
        # A log cannot obey, so its waits go on whatever the limits are. The controller then tries
        # caps on routes that have no part in the line, and takes a long wait for a hang.
        for number, past in review.pasts.items():
            name = review.log.routes[number]
            why, since = self._limited.get(name, ("", 0.0))
            if number in review.bystanders and not past.spells:
                self._limited.pop(name, None)
            elif why == HANGS and past.had(WAITED) and not past.had(HUNG):
                self._limited[name] = WAITS, since
        return [
            RouteFigures(
                review.log.routes[number],
                past.offered,
                past.rejected,
                past.failed,
                past.usual_latency,
                spells=tuple(past.spells),
            )
            for number, past in review.pasts.items()
        ]

    def _play(
        self, batches: Iterable[Batch], jobs_before: int = 0
    ) -> tuple[list[RouteFigures], bool]:
        """Returns the routes as a new controller saw them, and whether one hung or failed."""
        controller, had_fault = ControlLoop(self._settings, simulates=False), False
        for batch in batches:
            for decision in filter(None, (report.decision for report in controller.feed(batch))):
                self.decisions.append(replace(decision, offered=jobs_before + decision.offered))
            had_fault |= controller.routes.has_fault
            for name, why in _limited_routes(controller) if len(batch) else ():
                self._limited.setdefault(name, (why, float(batch.time[-1])))
        return [
            RouteFigures(name, r.offered, r.rejected, r.failed, r.latency.usual or None)
            for name, r in controller.routes.routes.items()
        ], had_fault

    def caveats(self, is_one_line: bool) -> Iterator[str]:
        """On a simulation of one line of served jobs. `is_one_line` if that is shown or stated."""
        if len(self.figures) > 1 and not is_one_line:
            yield (
                "These figures hold only if all routes wait for the same servers. Unless those are "
                "stated, the controller gives each route a limit of its own instead."
            )
        failed = sum(each.failed for each in self.figures)
        offered = sum(each.offered for each in self.figures)
        timed_out = self._trace.logged.timed_out if self._trace.logged else 0
        if (as_served := failed - timed_out) > MAX_FAILED_SHARE * offered:
            yield f"{percent(as_served, offered)} of the jobs failed, and count as served here."

    def summary(self) -> list[str]:
        """Of a log: what happened to which routes, and which would have been limited."""
        if not (spells := self.spells()):
            return ["No route waited, hung or failed, so there was nothing to limit."]
        lines = []
        for what in dict.fromkeys(spell.what for _, spell in spells):
            of_kind = [each for each in spells if each[1].what == what]
            names, worst = dict.fromkeys(route.route for route, _ in of_kind), of_kind[0][1]
            lines.append(
                f"{listed(names)} {what.replace('was ', 'were ') if len(names) > 1 else what}, "
                f"{'at worst ' * (len(of_kind) > 1)}from {self.when(worst.since)} "
                f"for {duration(worst.until - worst.since)}."
            )
        limited = [each.route for each in self.figures if each.limited_because]
        lines.append(
            f"queuetune would have limited {listed(limited)}."
            if limited
            else "queuetune would have limited no route."
        )
        if self.incidents_left_out:
            lines[-1] += (
                f" That is by the {MAX_INCIDENTS} worst incidents, and leaves out "
                f"{self.incidents_left_out:,} more."
            )
        return lines

    def spells(self) -> list[tuple[RouteFigures, Spell]]:
        """The worst come first."""
        spells = [(route, spell) for route in self.figures for spell in route.spells]
        return sorted(spells, key=lambda each: -_harm(each[1]))

    def as_json(self) -> list[dict[str, Any]]:
        """Its times are on the file's own clock."""
        routes = list(map(asdict, self.figures))
        for each in (*routes, *(spell for route in routes for spell in route["spells"])):
            for key in each.keys() & {"limited_since", "since", "until"}:
                each[key] = None if each[key] is None else self._trace.origin + each[key]
        return routes

    def as_text(self) -> list[str]:
        return [f"{title}:\n{table(rows)}" for title, rows in self.tables().items()]

    def when(self, seconds: float) -> str:
        """A time of the trace, as its own clock would show it."""
        time = self._trace.origin + seconds
        if not self._trace.has_dates:
            return f"{time:,.0f} s"
        has_days = (
            self._trace.origin // 86400 != (self._trace.origin + self._trace.duration) // 86400
        )
        return f"{datetime.fromtimestamp(time, UTC):{'%Y-%m-%d ' * has_days}%H:%M:%S}"

    def tables(self) -> dict[str, list[list[str]]]:
        """By their titles. There are none if the file has neither routes nor failures."""
        zone = " (UTC)" * self._trace.has_dates
        routes = [
            [
                each.route,
                f"{each.offered:,}",
                duration(each.usual_latency) if each.usual_latency else "-",
                percent(each.rejected, each.offered),
                percent(each.failed, each.offered),
                each.limited_because or "-",
            ]
            for each in self.figures[:ROUTES_SHOWN]
        ]
        spells = [
            [
                route.route,
                spell.what,
                self.when(spell.since),
                duration(spell.until - spell.since),
                f"{spell.jobs:,} ({spell.share:.0%})",
                duration(spell.latency),
            ]
            for route, spell in sorted(self.spells()[:SPELLS_SHOWN], key=lambda e: e[1].since)
        ]
        tables = {
            _title("The routes", routes, len(self.figures)): [
                ["route", "jobs", "usual latency", "rejected", "failed", "limited because"],
                *routes,
            ],
            _title("Their troubles", spells, len(self.spells())): [
                ["route", "what", f"from{zone}", "for", "jobs", "median latency"],
                *spells,
            ],
        }
        return {title: rows for title, rows in tables.items() if rows[1:]}


def listed(names: Iterable[str], most: int = 4) -> str:
    names = list(names)
    if len(names) > most + 1:
        names[most:] = [f"{len(names) - most} more routes"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _title(what: str, rows: list[list[str]], count: int) -> str:
    return what if len(rows) == count else f"{what} ({len(rows)} of {count:,})"


def _harm(spell: Spell) -> float:
    """The seconds that its requests took, and one more for each, so that quick failures count."""
    return spell.jobs * (spell.latency + 1)


def _incidents(spells: Iterable[Spell]) -> list[tuple[float, float]]:
    """The times to show the controller, the worst first. Spells that begin together share one."""
    harms: dict[float, float] = {}
    ends: dict[float, float] = {}
    first = -np.inf
    for spell in sorted(spells, key=lambda each: each.since):
        first = first if spell.since < first + SHOWN_SECONDS else spell.since
        harms[first] = harms.get(first, 0.0) + _harm(spell)
        ends[first] = max(ends.get(first, first), min(spell.until, spell.since + SHOWN_SECONDS))
    return [(each - SHOWN_SECONDS, ends[each]) for each in sorted(harms, key=lambda e: -harms[e])]


def _events_between(log: Trace, since: float, until: float) -> Iterator[Batch]:
    for batch in events_of(log.requests(since, until), log.classes, log.routes):
        ticks = batch.time[batch.time <= until] // LOOK_SECONDS
        cuts = np.r_[np.unique(ticks, return_index=True)[1], len(ticks)]
        yield from (batch[start:end] for start, end in itertools.pairwise(cuts))


def _limited_routes(controller: ControlLoop) -> Iterator[tuple[str, str]]:
    """Those that have reached a limit, with its reason. In one line, all have their class's."""
    routes, content = controller.routes.routes, controller.content
    for name, advice in controller.routes.advice.items():
        if routes[name].in_flight >= min(advice["limits"].values()):
            yield name, advice["why"]
    if not controller.has_limits_by_route:
        full = {name for name, limit in controller.advice.items() if content[name] >= limit}
        yield from ((name, WAITS) for name, route in routes.items() if route.classes & full)
