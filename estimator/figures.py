"""A controller's figures, under the names of the metrics. A service or a gate offers them."""

from collections.abc import Iterator, Mapping

from .control_loop import ControlLoop
from .core.events import Floats
from .core.routes import route_in_words
from .core.settings import of_class
from .health.checks import Level
from .health.watch import Status
from .routes.table import RouteTable
from .tuning.tuner import Report

# name: (labels, meaning). A name that ends in _total is a counter.
# docs/reference/metrics.md has the same.
FIGURES = {
    "health": ("queue", "The verdict: 0 good, 1 warning, 2 bad"),
    "recent_latency_seconds": ("queue statistic", "The mean, p50 and p99 behind the verdict"),
    "usual_latency_seconds": ("queue", "The mean latency outside incidents"),
    "events_total": ("queue class event", "Events taken in"),
    "failed_total": ("queue", "Jobs that ended in an error"),
    "flow_events_total": ("queue event", "Flow-model events found in them"),
    "arrival_rate": ("queue class", "Offered jobs per second"),
    "capacity": ("queue", "Jobs per second that the servers finish when all are busy"),
    "servers": ("queue origin", "Jobs served at once, and where that number comes from"),
    "replicas": ("queue", "Processes or pods that each have a line of their own"),
    "content": ("queue class", "Jobs in flight: waiting, in service or leaked"),
    "leaked_jobs": ("queue class", "Jobs that were admitted and have not left in far too long"),
    "latency_seconds": ("queue class percentile", "Of the last 2,000 to 4,000 jobs with ids"),
    "retries_total": ("queue", "Jobs offered under an id that had been rejected"),
    "threshold": ("queue class", "The advised limit"),
    "threshold_in_force": ("queue class", "The limit that the queue reports or shows"),
    "drop_cost": ("queue class", "The price of one rejection"),
    "cost": ("queue class", "Cost per second in the last window"),
    "accrued_cost_total": ("queue", "Cost of all finished windows"),
    "cost_gradient": ("queue class", "Recent change of the cost per second for a limit one higher"),
    "cost_gradient_error": ("queue class", "Standard error of the cost gradient"),
    "workload_gradient": ("queue class", "Last window's change of the mean jobs in flight"),
    "loss_gradient": ("queue class", "Last window's change of all rejections per second"),
    "capacity_saving": ("queue", "Cost per second that 10% more capacity would save, where valid"),
    "shadow": ("queue", "1 if commands are withheld"),
    "saving": ("queue", "Cost saved over the starting limits, unless a warning withholds it"),
    "saving_ratio": ("queue", "That saving, as a part of the cost without tuning"),
    "price_of_anarchy": (
        "queue",
        "Cost so far over that with the optimiser system, by the simulation",
    ),
    "model_alarm": ("queue", "1 while reality contradicts the model or the config"),
    "doubt": ("queue cause", "1 for each present reason not to trust the model or the goal"),
    "mode_info": ("queue model objective optimiser feedback", "Always 1"),
    "shared_total": ("queue", "What the limits sum to, if they must"),
    "weight": ("queue class", "The class's weight in the cost"),
    "negotiation_weight": ("queue class", "The class's power, under negotiation"),
    "feedback": ("queue class parameter", "The advised gain, level or slope"),
    "feedback_gradient": ("queue class parameter", "Last window's cost gradient by gain or level"),
    "toll": ("queue", "With admission toll: 1 while the queue goes by it, and 0 by its limits"),
    "hint_jobs_total": ("queue class hint", "With admission toll: jobs offered with this hint"),
    "hint_refused_total": ("queue class hint", "Those of them that were rejected"),
    "hint_service_seconds": ("queue class hint", "The service time that was learnt for them"),
    "route_health": ("queue route", "The route's part in the verdict: 0 good, 1 warning, 2 bad"),
    "route_jobs_total": ("queue route", "Jobs offered to the route"),
    "route_rejected_total": ("queue route", "Those of them that were rejected"),
    "route_failed_total": ("queue route", "Those of them that ended in an error"),
    "route_in_flight": ("queue route", "The route's jobs in flight"),
    "route_latency_seconds": ("queue route when", "The route's median latency: usual, or now"),
    "route_limit": ("queue route class", "The advised limit of each replica, if the route has one"),
    "route_cost_gradient": ("queue route class", "The cost gradient of a route that has waited"),
    "windows_total": ("queue", "Finished windows"),
    "commands_total": ("queue", "Commands published"),
    "stream_faults_total": ("queue kind", "Gaps, clock steps and impossible events"),
    "paused": ("queue", "1 while the limits are held"),
}

MetricValue = tuple[str, tuple[str, ...], float]  # the name, the labels after the queue, the value


def figures(
    controller: ControlLoop, latest: Report | None, served_abandons: Mapping[str, int]
) -> Iterator[MetricValue]:
    """All but the counts of windows, commands and cost, which the controller does not keep."""
    for class_, counts in events_as_sent(controller, served_abandons).items():
        for event, count in counts.items():
            yield "events_total", (class_, event), count
    yield "failed_total", (), controller.routes.failed
    yield from _each("flow_events_total", controller.flow_events)
    yield from _each("stream_faults_total", controller.faults)
    yield from _each("content", controller.content)
    yield from _each("threshold", controller.thresholds)
    yield from _each("threshold_in_force", controller.in_force)
    yield from _of_findings(controller)
    yield from _of_mode(controller)
    if controller.settings.admission == "toll":
        yield from _of_toll(controller)
    yield from _of_routes(controller.routes)
    if latest:
        yield from _of_report(latest, controller.has_limits_by_route)


def present_figures(
    status: Status, level: Level, routes: Mapping[str, Level]
) -> Iterator[MetricValue]:
    """The verdict, with the level of each of the `routes` in trouble, and the latencies."""
    yield "health", (), level.value
    if status.traffic.mean_latency:
        yield "recent_latency_seconds", ("mean",), status.traffic.mean_latency
    for percentile, seconds in status.traffic.percentiles.items():
        if percentile in (50, 99):
            yield "recent_latency_seconds", (f"p{percentile}",), seconds
    if status.usual_latency:
        yield "usual_latency_seconds", (), status.usual_latency
    for route in status.routes:
        label = route_in_words(route.name)
        yield "route_health", (label,), routes.get(route.name, Level.GOOD).value
        for when, latency in (("usual", route.usual_latency), ("now", route.latency)):
            if latency:
                yield "route_latency_seconds", (label, when), latency


def events_as_sent(
    controller: ControlLoop, served_abandons: Mapping[str, int]
) -> dict[str, dict[str, int]]:
    """The count of events by class and kind, as the queue sent them.

    The control loop itself takes a job that was served in vain for a departure.
    """
    events = controller.events
    for name, count in served_abandons.items():
        if name in events and (count := min(count, events[name]["departure"])):
            events[name]["departure"] -= count
            events[name]["abandon"] += count
    return events


def _each(name: str, values: Mapping[str, float]) -> Iterator[MetricValue]:
    return ((name, (label,), value) for label, value in values.items())


def _of_findings(controller: ControlLoop) -> Iterator[MetricValue]:
    findings = controller.findings
    if not controller.has_limits_by_route:
        yield "servers", (findings.origin,), findings.servers
    yield "replicas", (), controller.replicas
    yield "retries_total", (), findings.retries
    yield from _each("leaked_jobs", findings.leaked)
    yield from _each("doubt", {doubt.cause: 1 for doubt in controller.doubts})
    for name, percentiles in findings.latency.items():
        for percentile, seconds in percentiles.items():
            yield "latency_seconds", (name, str(percentile)), seconds


def _of_mode(controller: ControlLoop) -> Iterator[MetricValue]:
    settings = controller.settings
    yield (
        "mode_info",
        (settings.model, settings.objective, settings.optimiser, settings.feedback),
        1,
    )
    yield "paused", (), settings.fixed
    yield "shadow", (), settings.shadow
    yield "model_alarm", (), bool(controller.alarm)
    for name in ("saving", "saving_ratio", "price_of_anarchy"):
        if (value := getattr(controller, name)) is not None:
            yield name, (), value
    if settings.total:
        yield "shared_total", (), settings.total
    for name in controller.classes:
        yield "weight", (name,), of_class(settings.weight, name, 1.0)
        if settings.optimiser == "negotiation":
            yield "negotiation_weight", (name,), of_class(settings.negotiation_weight, name, 1.0)
    for parameter, values in controller.feedback.items():
        for name, value in values.items():
            yield "feedback", (name, parameter), value


def _of_toll(controller: ControlLoop) -> Iterator[MetricValue]:
    yield "toll", (), controller.tolled
    for kind in controller.kinds:
        yield "hint_jobs_total", (kind.class_, kind.hint), kind.offered
        yield "hint_refused_total", (kind.class_, kind.hint), kind.refused
        if kind.seconds is not None:
            yield "hint_service_seconds", (kind.class_, kind.hint), kind.seconds


def _of_routes(table: RouteTable) -> Iterator[MetricValue]:
    for route in table.routes.values():
        label = route_in_words(route.name)
        yield "route_jobs_total", (label,), route.offered
        yield "route_rejected_total", (label,), route.rejected
        yield "route_failed_total", (label,), route.failed
        yield "route_in_flight", (label,), route.in_flight
        if advice := table.advice.get(route.name):
            for name, limit in advice["limits"].items():
                yield "route_limit", (label, name), limit
        if report := route.own and route.own.latest:
            for name, value in zip(report.window.classes, report.average_gradient, strict=True):
                yield "route_cost_gradient", (label, name), float(value)


def _of_report(report: Report, by_route: bool) -> Iterator[MetricValue]:
    window = report.window
    prices = report.prices.drop / report.prices.weight
    yield from _by_class(
        window.classes, arrival_rate=window.arrival_rate, drop_cost=prices, cost=report.cost
    )
    if by_route:  # The other figures assume that all jobs stand in one line.
        return
    yield "capacity", (), window.capacity
    if report.capacity_saving is not None:
        yield "capacity_saving", (), report.capacity_saving
    for parameter, gradient in report.feedback_gradient.items():
        for name, value in zip(window.classes, gradient.tolist(), strict=True):
            yield "feedback_gradient", (name, parameter), value
    yield from _by_class(
        window.classes,
        cost_gradient=report.average_gradient,
        cost_gradient_error=report.standard_error,
        workload_gradient=window.workload_gradient.sum(axis=0),
        loss_gradient=window.loss_gradient.sum(axis=0),
    )


def _by_class(classes: tuple[str, ...], **vectors: Floats | None) -> Iterator[MetricValue]:
    for name, vector in vectors.items():
        if vector is not None:
            yield from _each(name, dict(zip(classes, vector.tolist(), strict=True)))
