"""The Prometheus metrics. They are read from the live objects at a scrape, not kept up to date."""

import time
from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from queuetune.estimator.figures import FIGURES, MetricValue, figures, present_figures
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry

from .verdict import verdict
from .web import by_turns

# name: (labels, meaning). A name that ends in _total is a counter.
# docs/reference/metrics.md has the same.
METRICS = FIGURES | {
    "admit_all": ("queue", "1 while the operator has switched all rejections off"),
    "messages_total": ("queue", "Event messages accepted"),
    "rejected_messages_total": ("queue reason", "Messages skipped"),
    "duplicate_events_total": ("queue", "Events skipped because their number was seen before"),
    "lag_seconds": ("queue", "Age of the newest event when it was handled"),
    "silence_seconds": ("queue", "Time since the last message"),
    "silent": ("queue", "1 after 30 s without a message"),
    "config_reload_failed": ("", "1 if the last reload was refused"),
    "state_failing": ("", "1 while state or records cannot be written"),
    "queues": ("", "Queues in memory"),
    "inbox_bytes": ("", "Messages waiting to be handled"),
    "unsent_messages_total": (
        "",
        "Messages shed since the broker was slow or away, or rejected them",
    ),
    "shortened_messages_total": ("", "Messages cut down to the size that the broker takes"),
    "other_services": ("", "On MQTT: other queuetune services that use the same broker"),
    "broker_connected": ("", "1 while connected to the broker"),
    "broker_connections_total": ("", "Connections made to the broker"),
    "partitions": ("", "On NATS: the partitions of the whole fleet"),
    "partition_owned": ("partition", "On NATS: 1 while this worker holds the lease"),
    "partition_lag_messages": ("partition", "On NATS: messages not yet handled"),
}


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


def _of_queue(queue: LiveQueue) -> Iterator[MetricValue]:
    yield from figures(queue.controller, queue.timeline.latest, queue.served_abandons)
    for name in ("messages", "windows", "commands"):
        yield f"{name}_total", (), queue.counts[name]
    yield "accrued_cost_total", (), queue.cost
    yield "duplicate_events_total", (), queue.senders.duplicates
    yield "silent", (), queue.silent
    yield "lag_seconds", (), queue.lag
    yield "silence_seconds", (), time.monotonic() - queue.heard_at


def _of_health(queue: LiveQueue, registry: Registry) -> Iterator[MetricValue]:
    status = queue.timeline.present
    found = verdict(queue, status, registry.publisher.gives_way(queue))
    yield from present_figures(status, found.level, found.routes)
    yield "admit_all", (), bool(queue.overrides.admit_all)
