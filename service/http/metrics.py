"""The Prometheus metrics. They are read from the live objects at a scrape, not kept up to date."""

import time
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from queuetune.estimator import Controller, Report
from queuetune.estimator.core.events import Floats
from queuetune.estimator.core.settings import of_class
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry

from .health import health
from .web import by_turns

# name: (labels, meaning). A name that ends in _total is a counter. docs/metrics.md has the same.
METRICS = {
    "events_total": ("queue class event", "Events taken in"),
    "flow_events_total": ("queue event", "Flow-model events found in them"),
    "arrival_rate": ("queue class", "Offered jobs per second"),
    "capacity": ("queue", "Jobs per second that the servers finish when all are busy"),
    "servers": ("queue origin", "Jobs served at once, and where that number comes from"),
    "replicas": ("queue", "Processes or pods that each have a line of their own"),
    "content": ("queue class", "Jobs in flight: waiting, in service or leaked"),
    "leaked_jobs": ("queue class", "Jobs that were admitted and have not left in far too long"),
    "latency_seconds": ("queue class percentile", "Of the last 2,000 to 4,000 jobs with ids"),
    "health": ("queue", "The live page's verdict: 0 good, 1 warning, 2 bad"),
    "recent_latency_seconds": ("queue statistic", "The mean, p50 and p99 that the page shows"),
    "usual_latency_seconds": ("queue", "The mean latency outside incidents"),
    "retries_total": ("queue", "Jobs offered under an id that had been refused"),
    "threshold": ("queue class", "The advised threshold"),
    "threshold_in_force": ("queue class", "The threshold that the queue reports or shows"),
    "drop_cost": ("queue class", "The price of one refusal"),
    "cost": ("queue class", "Cost per second in the last window"),
    "accrued_cost_total": ("queue", "Cost of all finished windows"),
    "cost_gradient": ("queue class", "Recent change of the cost per second for one more place"),
    "cost_gradient_error": ("queue class", "Standard error of the cost gradient"),
    "workload_gradient": ("queue class", "Last window's change of the mean total content"),
    "loss_gradient": ("queue class", "Last window's change of all drops per second"),
    "capacity_saving": ("queue", "Cost per second that 10% more capacity would save, where valid"),
    "shadow": ("queue", "1 if commands are withheld"),
    "admit_all": ("queue", "1 while the operator has switched all rejections off"),
    "saving": ("queue", "Cost saved over the starting thresholds, unless in doubt"),
    "saving_ratio": ("queue", "That saving, as a part of the cost without tuning"),
    "price_of_anarchy": ("queue", "Cost so far over that with the optimiser system, by the twin"),
    "model_alarm": ("queue", "1 while reality contradicts the model or the config"),
    "doubt": ("queue cause", "1 for each present reason not to trust the model or the goal"),
    "mode_info": ("queue model objective optimiser feedback", "Always 1"),
    "shared_total": ("queue", "What the thresholds sum to, if they must"),
    "weight": ("queue class", "The class's weight in the cost"),
    "negotiation_weight": ("queue class", "The class's power, under negotiation"),
    "feedback": ("queue class parameter", "The advised gain, level or slope"),
    "feedback_gradient": ("queue class parameter", "Last window's cost gradient by gain or level"),
    "toll": ("queue", "With admission toll: 1 while the queue goes by it, and 0 by its thresholds"),
    "hint_jobs_total": ("queue class hint", "With admission toll: jobs offered with this hint"),
    "hint_refused_total": ("queue class hint", "Those of them that were refused"),
    "hint_service_seconds": ("queue class hint", "The service time that was learnt for them"),
    "windows_total": ("queue", "Finished windows"),
    "commands_total": ("queue", "Commands published"),
    "messages_total": ("queue", "Event messages accepted"),
    "rejected_messages_total": ("queue reason", "Messages skipped"),
    "duplicate_events_total": ("queue", "Events dropped because their number was seen before"),
    "stream_faults_total": ("queue kind", "Gaps, clock steps and impossible events"),
    "lag_seconds": ("queue", "Age of the newest event when it was handled"),
    "silence_seconds": ("queue", "Time since the last message"),
    "silent": ("queue", "1 after 30 s without a message"),
    "paused": ("queue", "1 while the thresholds are held"),
    "config_reload_failed": ("", "1 if the last reload was refused"),
    "state_failing": ("", "1 while state or records cannot be written"),
    "queues": ("", "Queues in memory"),
    "inbox_bytes": ("", "Messages waiting to be handled"),
    "unsent_messages_total": (
        "",
        "Messages shed since the broker was slow or away, or refused them",
    ),
    "shortened_messages_total": ("", "Messages cut down to the size that the broker takes"),
    "other_services": ("", "On MQTT: other queuetune services that use the same broker"),
    "broker_connected": ("", "1 while connected to the broker"),
    "broker_connections_total": ("", "Connections made to the broker"),
    "partitions": ("", "On NATS: the partitions of the whole fleet"),
    "partition_owned": ("partition", "On NATS: 1 while this worker holds the lease"),
    "partition_lag_messages": ("partition", "On NATS: messages not yet handled"),
}

MetricValue = tuple[str, tuple[str, ...], float]


async def collect(registry: Registry, process: Callable[[], Iterator[MetricValue]]) -> list[Metric]:
    families = {
        name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
            f"queuetune_{name}", meaning, labels=labels.split()
        )
        for name, (labels, meaning) in METRICS.items()
    }
    for name, labels, value in [("queues", (), len(registry.queues)), *process()]:
        families[name].add_metric(labels, value)
    async for queue in by_turns(registry.queues.values()):
        for name, rest, value in (*_of_queue(queue), *_of_health(queue, registry)):
            families[name].add_metric((queue.name, *rest), value)
    return list(families.values())


def _each(name: str, values: Mapping[str, float]) -> Iterator[MetricValue]:
    return ((name, (label,), value) for label, value in values.items())


def _of_queue(queue: LiveQueue) -> Iterator[MetricValue]:
    controller = queue.controller
    for class_, counts in queue.events.items():
        for event, count in counts.items():
            yield "events_total", (class_, event), count
    yield from _each("flow_events_total", controller.flow_events)
    yield from _each("stream_faults_total", controller.faults)
    yield from _each("content", controller.content)
    yield from _each("threshold", controller.thresholds)
    yield from _each("threshold_in_force", controller.in_force)
    for name in ("messages", "windows", "commands"):
        yield f"{name}_total", (), queue.counts[name]
    yield "accrued_cost_total", (), queue.cost
    yield "duplicate_events_total", (), queue.senders.duplicates
    yield "silent", (), queue.silent
    yield "lag_seconds", (), queue.lag
    yield "silence_seconds", (), time.monotonic() - queue.heard_at
    yield from _of_findings(controller)
    yield from _of_mode(controller)
    if controller.settings.admission == "toll":
        yield from _of_toll(controller)
    if queue.timeline.latest:
        yield from _of_report(queue.timeline.latest)


def _of_health(queue: LiveQueue, registry: Registry) -> Iterator[MetricValue]:
    traffic = queue.timeline.traffic
    yield "health", (), int(health(queue, traffic, registry.publisher.gives_way(queue)).level)
    yield "admit_all", (), bool(queue.overrides.admit_all)
    if traffic.mean_latency is not None:
        yield "recent_latency_seconds", ("mean",), traffic.mean_latency
    for percentile, seconds in traffic.percentiles.items():
        if percentile in (50, 99):
            yield "recent_latency_seconds", (f"p{percentile}",), seconds
    if queue.usual_latency.seconds:
        yield "usual_latency_seconds", (), queue.usual_latency.seconds


def _of_findings(controller: Controller) -> Iterator[MetricValue]:
    findings = controller.findings
    yield "servers", (findings.origin,), findings.servers
    yield "replicas", (), controller.replicas
    yield "retries_total", (), findings.retries
    yield from _each("leaked_jobs", findings.leaked)
    yield from _each("doubt", {doubt.cause: 1 for doubt in controller.doubts})
    for name, percentiles in findings.latency.items():
        for percentile, seconds in percentiles.items():
            yield "latency_seconds", (name, str(percentile)), seconds


def _of_mode(controller: Controller) -> Iterator[MetricValue]:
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


def _of_toll(controller: Controller) -> Iterator[MetricValue]:
    yield "toll", (), controller.tolled
    for kind in controller.kinds:
        yield "hint_jobs_total", (kind.class_, kind.hint), kind.offered
        yield "hint_refused_total", (kind.class_, kind.hint), kind.refused
        if kind.seconds is not None:
            yield "hint_service_seconds", (kind.class_, kind.hint), kind.seconds


def _of_report(report: Report) -> Iterator[MetricValue]:
    window = report.window
    yield "capacity", (), window.capacity
    if report.capacity_saving is not None:
        yield "capacity_saving", (), report.capacity_saving
    for parameter, gradient in report.feedback_gradient.items():
        for name, value in zip(window.classes, gradient.tolist(), strict=True):
            yield "feedback_gradient", (name, parameter), value
    vectors: dict[str, Floats | None] = {
        "arrival_rate": window.arrival_rate,
        "drop_cost": report.prices.drop / report.prices.weight,
        "cost": report.cost,
        "cost_gradient": report.average_gradient,
        "cost_gradient_error": report.standard_error,
        "workload_gradient": window.workload_gradient.sum(axis=0),
        "loss_gradient": window.loss_gradient.sum(axis=0),
    }
    for name, vector in vectors.items():
        if vector is not None:
            yield from _each(name, dict(zip(window.classes, vector.tolist(), strict=True)))
