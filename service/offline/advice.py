"""What fixed thresholds would have done with a trace."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.traces.trace import Trace
from queuetune.estimator import Batch
from queuetune.estimator.core.cost import PRICE_FACTORS, PRICE_RULE, default_in_words
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.core.routes import route_in_words
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.ipa.learner import Learner
from queuetune.estimator.ipa.pauses import HistoryFull
from queuetune.estimator.simulation.sweep import Point, Sweep
from queuetune.estimator.what_if.rebuild import Rebuilder
from queuetune.service.terminal import against, duration, number, pairs, progress, table

from .reading import LatencyCheck, reading_of
from .review import FAULT, NO_LINE, UNEXPLAINED, Review
from .routes import RouteWatch, listed
from .tolls import TollTrial, hint_rows, try_toll, with_toll
from .trace_run import TraceRun

KEPT_IN_MEMORY = 5_000_000  # jobs; a longer trace is read again for each simulation
ROWS_SHOWN = 14
MIN_EXPLAINED_LOSS = 0.05  # of the jobs rejected

_CURES = {
    FAULT: "For a fixed limit, use a time without such trouble.",
    NO_LINE: "Ask what if with --servers N.",
    UNEXPLAINED: "The controller needs none, as it gives each route a limit of its own.",
}
# The keys of the JSON that rest on the simulation.
_SIMULATED = (
    "thresholds cost mean_wait p99_wait loss classes goal_met servers check why_loss toll "
    "drop_cost prices start curves"
)


@dataclass(frozen=True)
class NoAdvice:
    """What is told where a simulation of one line would mislead."""

    run: TraceRun
    routes: RouteWatch
    why: str

    def preface(self) -> list[str]:
        return [self.run.heading, *reading_of(self.run)]

    def verdict(self) -> list[str]:
        summary = self.routes.summary() if self.run.review else []
        return [*summary, f"No fixed limit is advised, since {self.why}. {_CURES[self.why]}"]

    def as_json(self) -> dict[str, Any]:
        return dict.fromkeys(_SIMULATED.split()) | {
            "reading": reading_of(self.run),
            "caveats": self.verdict()[-1:],
            "routes": self.routes.as_json(),
            "usable": False,
        }

    def as_text(self) -> str:
        parts = "\n".join(self.preface()), *self.routes.as_text(), "\n".join(self.verdict())
        return "\n\n".join(parts)


@dataclass(frozen=True)
class Advice:
    run: TraceRun
    sweep: Sweep
    best: Point
    curves: list[list[Point]]  # for each class, with the others at their best
    start: Point | None  # if the operator gave thresholds
    caveats: list[str]
    toll: TollTrial | None  # if the jobs have hints
    check: LatencyCheck | None  # if the file has latencies
    routes: RouteWatch

    def named(self, point: Point) -> dict[str, int]:
        return dict(zip(self.sweep.classes, point.thresholds, strict=True))

    def describe(self, point: Point) -> dict[str, Any]:
        def measures(part: slice, p99: float) -> dict[str, float]:
            return {"mean_wait": point.mean_wait(part), "p99_wait": p99, "loss": point.loss(part)}

        classes = {
            name: measures(slice(i, i + 1), point.p99_waits[i])
            for i, name in enumerate(self.sweep.classes)
        }
        overall = measures(slice(None), point.p99_waits[-1])
        return {"thresholds": self.named(point), "cost": point.cost, **overall, "classes": classes}

    def drop_costs(self) -> dict[str, float]:
        return self.sweep.drop_costs()

    def by_price(self) -> list[tuple[dict[str, float], Point]]:
        """A goal has no price."""
        return [] if self.sweep.settings.has_goal else list(self.sweep.by_price(PRICE_FACTORS))

    def price_rows(self) -> list[list[str]]:
        rows = [["--drop-cost", "limit", "rejected", "median latency", "p99 latency"]]
        for prices, point in self.by_price():
            price = "/".join(dict.fromkeys(map(duration, prices.values())))
            latencies = duration(point.median_wait), duration(point.p99_waits[-1])
            rows.append([price, pairs(self.named(point)), f"{point.loss():.2%}", *latencies])
        return rows

    def front(self) -> list[Point]:
        """The points tried that are the best for some drop cost."""
        points = list(self.sweep.points.values())
        holding, refusing = np.array([(point.holding, point.refusing) for point in points]).T
        best = [np.argmin(holding + factor * refusing) for factor in np.geomspace(1e-4, 1e4, 400)]
        return [points[index] for index in dict.fromkeys(best)]

    def as_json(self) -> dict[str, Any]:
        curves = zip(self.sweep.classes, self.curves, strict=True)
        return self.describe(self.best) | {
            "goal_met": not self.sweep.miss(self.best),
            "servers": self.sweep.settings.servers,
            "reading": reading_of(self.run),
            "check": self.check and asdict(self.check) | {"agrees": self.check.agrees},
            "why_loss": self.why_loss(),
            "toll": self.toll and self.toll.as_json(),
            "caveats": self.caveats,
            "routes": self.routes.as_json(),
            "usable": True,
            "drop_cost": self.drop_costs(),
            "prices": [
                {"drop_cost": prices, "median_wait": point.median_wait} | self.describe(point)
                for prices, point in self.by_price()
            ],
            "start": self.start and self.describe(self.start),
            "curves": {name: list(map(self.describe, curve)) for name, curve in curves},
        }

    def preface(self) -> list[str]:
        run = self.run
        check = [self.check.in_words(run.servers_given or run.rate_given)] if self.check else []
        return [run.heading, *reading_of(run), *check]

    def why_loss(self) -> str | None:
        """If the best thresholds reject much."""
        best, load = self.best, self.run.load or 0
        if best.loss() < MIN_EXPLAINED_LOSS:
            return None
        price, service = min(self.drop_costs().values()), self.sweep.service_time
        if price < service and not self.sweep.settings.has_goal:
            return (
                f"So much is rejected because a rejection is priced at {duration(price)}, below "
                f"the {duration(service)} that a job takes with no wait. Is --drop-cost too low?"
            )
        if load > 1:
            return (
                f"So much is rejected because more is offered than the servers can do: at a load "
                f"of {load:.2f}, {1 - 1 / load:.0%} of the work cannot be served under any limit."
            )
        if self.sweep.settings.has_goal:
            return "So much is rejected because the goal allows no longer line in the bursts."
        return (
            "So much is rejected because the jobs come in bursts, whose waits would cost more than "
            "the rejections. A higher --drop-cost admits more."
        )

    def verdict(self) -> list[str]:
        best, settings = self.best, self.sweep.settings
        lines = [
            f"Best: --threshold {pairs(self.named(best))}. Cost {number(best.cost)}, mean latency "
            f"{duration(best.mean_wait())}, p99 {duration(best.p99_waits[-1])}, "
            f"rejected {best.loss():.2%}."
        ]
        if self.run.trace.is_spread and best is not self.sweep.best_so_far:
            lines.append(
                "Another limit costs a little less, but by the luck of how the stamps were "
                "spread. This one is at the bottom of the smoothed curve."
            )
        lines += filter(None, [self.why_loss()])
        logged = self.run.trace.logged
        if logged and not (
            logged.capacity.servers or self.run.servers_given or self.run.rate_given or best.loss()
        ):
            lines.append(
                "That only says that this much went well. A higher limit costs no more here."
            )
        if self.sweep.miss(best):
            lines.append(
                "No limits within min and max meet the goal without leaving servers idle. "
                "These come closest."
            )
        elif settings.has_goal:
            least = "latency" if settings.max_loss else "rejection"
            lines.append(f"That is the least {least} that meets the goal.")
        if self.start:
            lines.append(
                f"Its cost is {against(best.cost, self.start.cost)} than the "
                f"{number(self.start.cost)} of {pairs(self.named(self.start))}."
                if best.cost != self.start.cost
                else "That costs the same as the limits you gave."
            )
        if self.toll:
            lines.append(self.toll.verdict(settings.has_goal))
        if defaulted := self.sweep.price_list.defaulted:
            lines.append(
                f"No --drop-cost for {', '.join(defaulted)}: a rejection counts as "
                f"{default_in_words(settings, self.sweep.patient)}, "
                f"{number(self.drop_costs()[defaulted[0]])} s."
            )
        summary = self.routes.summary() if self.routes.spells() else []
        return [*summary, *lines, *self.caveats]

    def rows(self, j: int, points: Iterable[Point]) -> list[list[str]]:
        rows = [
            [f"limit of {self.sweep.classes[j]}", "cost", "mean latency", "p99 latency", "rejected"]
        ]
        for point in points:
            waits = duration(point.mean_wait()), duration(point.p99_waits[-1])
            name = f"{point.thresholds[j]}{' (best)' * (point is self.best)}"
            rows.append([name, number(point.cost), *waits, f"{point.loss():.2%}"])
        return rows

    def as_text(self) -> str:
        parts = ["\n".join(self.preface()), *self.routes.as_text()]
        for j, curve in enumerate(self.curves):
            values = np.array([point.thresholds[j] for point in curve])
            wanted = np.geomspace(max(values[0], 1), max(values[-1], 1), ROWS_SHOWN)
            shown = {
                0,
                *np.searchsorted(values, wanted * (1 - 1e-9)).clip(0, len(curve) - 1).tolist(),
            }
            points = [p for n, p in enumerate(curve) if n in shown or p is self.best]
            parts.append(table(self.rows(j, points)))
        if any(point.loss() for _, point in self.by_price()):
            parts.append(f"At other prices:\n{table(self.price_rows())}\n{PRICE_RULE}")
        if self.toll and self.toll.point.refusing and not self.toll.why_not:
            parts.append(f"Under a toll:\n{table(hint_rows(self.toll.kinds))}")
        return "\n\n".join([*parts, "\n".join(self.verdict())])


def advise(run: TraceRun) -> Advice | NoAdvice:
    settings, trace = run.settings, run.trace
    read: Callable[[], Iterable[Jobs]] = trace.job_chunks
    review, routes, patient = run.review, RouteWatch(run), False
    if routes.had_fault or run.is_log_as_record:
        return NoAdvice(run, routes, review.why_not if review else FAULT)
    caveats = _on_its_line(review, trace) if review else []
    caveats += routes.caveats(is_one_line=bool(review) or run.servers_given)
    if trace.has_events:
        replica, replicas = _busiest_replica(run)
        learnt = _learn(run, replica)
        findings, patient = learnt.findings, learnt.patient
        settings = settings.model_copy(update={"servers": findings.servers})
        read = partial(_rebuilt, run, replica, findings.servers)
        caveats[:0] = [findings.servers_in_words, *(doubt.text for doubt in findings.doubts())]
        if replicas > 1:
            caveats.append(f"The figures are those of the busiest of {replicas} replicas.")
        if findings.many_retry:
            caveats.append(
                "Rejected jobs are retried, but not in this simulation: admit more than it says."
            )
        if findings.servers > 1 and not findings.has_ids:
            caveats.append(
                "Without job ids the spread of service times is lost, so p99 is too low."
            )
    if trace.jobs <= KEPT_IN_MEMORY:
        read = list(read()).copy
    classes = max((chunk.classes for chunk in read()), key=len)

    with progress("Simulating", None):
        sweep = Sweep(settings, classes, read, run.service_rate, patient)
        if trace.has_events and not sweep.service_time:
            raise InputError(f"{trace.name}: no job is seen served, so service times are unknown")
        best = sweep.steadiest(sweep.best()) if trace.is_spread else sweep.best()
        curves = [sweep.curve(best, j) for j in range(len(classes))]
        tolled = with_toll(settings) if trace.has_hints or settings.admission == "toll" else None
        toll = try_toll(tolled, sweep, best, read()) if tolled else None
    start = sweep.at(tuple(map(settings.start, classes))) if run.start_given else None
    check = LatencyCheck.of(run) if trace.logged else None
    return Advice(run, sweep, best, curves, start, caveats, toll, check, routes)


def _on_its_line(review: Review, simulated: Trace) -> list[str]:
    """Caveats for a web log that one line does not explain as a whole."""
    if simulated is review.line:
        others = listed(route_in_words(review.log.routes[each]) for each in review.bystanders)
        return [
            f"That limit and its figures are only for the routes that share the line. They leave "
            f"out {others}, which did not wait in it. Exempt these from the limit."
        ]
    if review.why_not in ("", NO_LINE):
        return []
    return [f"WARNING: this is the line that your flags state, but {review.why_not}."]


def _busiest_replica(run: TraceRun) -> tuple[str, int]:
    """The name of the busiest replica, and how many replicas there are."""
    jobs = Counter[str]()
    for batch in run.record():
        jobs[batch.replica] += batch.offered
    return jobs.most_common(1)[0][0], len(+jobs)


def _of_replica(run: TraceRun, replica: str) -> Iterator[Batch]:
    return (batch for batch in run.record() if batch.replica == replica)


def _learn(run: TraceRun, replica: str) -> Estimator:
    """What a record of events shows of its queue, by its end."""
    estimator = Estimator(run.settings.model_copy(update={"window": 10**12}))
    learner = Learner()
    for batch in _of_replica(run, replica):
        for _ in estimator.feed(batch, learner.waits):
            estimator.history.forget()
            learner.update([estimator])
    learner.update([estimator])
    return estimator


def _rebuilt(run: TraceRun, replica: str, servers: int) -> Iterator[Jobs]:
    """The jobs of a record of events. It has had these servers wherever it states no others."""
    settings = (run.trace.has_hints and with_toll(run.settings)) or run.settings
    estimator = Estimator(settings.model_copy(update={"window": 10**12, "servers": servers}))
    rebuilder = Rebuilder()

    def taken(everything: bool = False) -> Jobs:
        offers, servers = estimator.history.take(everything), estimator.findings.servers
        return rebuilder.rebuild(offers, estimator.classes, estimator.kinds.names, servers, np.inf)[
            0
        ]

    for batch in _of_replica(run, replica):
        if batch.servers not in (None, estimator.findings.servers) and len(estimator.history):
            yield taken()
        for pause in estimator.feed(batch):
            if isinstance(pause, HistoryFull):
                yield taken()
    yield taken(everything=True)
