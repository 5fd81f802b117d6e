"""A queue as the API and the page show it."""

import time
from dataclasses import asdict
from typing import Any, Literal
from weakref import WeakKeyDictionary

from pydantic import BaseModel, Field

from queuetune.adapters.protocol.gradients import by_class
from queuetune.estimator.core.cost import PRICE_RULE
from queuetune.estimator.core.doubt import ALARMS, CAVEATS
from queuetune.estimator.core.routes import route_in_words
from queuetune.estimator.health.checks import MIN_STALL_SECONDS, Level
from queuetune.estimator.health.routes import RouteState, RouteStatus
from queuetune.estimator.health.watch import Status
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry
from queuetune.service.storage.archive import MAX_SPAN, Archive

from .notices import faults, toll_decides, toll_in_words
from .route_words import state_in_words
from .verdict import Headline, verdict

PRICES_KEPT_FOR = 5.0  # seconds, since they take some dozen simulations
MAX_PRICES_ERROR = 0.2  # share of the requests, that may be rejected beyond the simulated ones

_PRICES: WeakKeyDictionary[LiveQueue, tuple[float, list[dict[str, Any]]]] = WeakKeyDictionary()


class Past(BaseModel):
    """What a request's query asks for."""

    span: float = Field(300, gt=0, le=MAX_SPAN)
    most: int = Field(50, ge=1, le=1000)  # actions
    before: int | None = Field(None, ge=1, lt=2**62)
    by: Literal["queuetune", "operator"] | None = None


def summary(queue: LiveQueue, registry: Registry) -> dict[str, Any]:
    status = queue.timeline.present
    found = verdict(queue, status, registry.publisher.gives_way(queue))
    return _summary(queue, registry, status, found)


def _summary(
    queue: LiveQueue, registry: Registry, status: Status, found: Headline
) -> dict[str, Any]:
    controller, traffic = queue.controller, status.traffic
    findings, in_force = controller.findings, controller.in_force
    servers = {
        "servers": findings.servers,
        "servers_origin": findings.origin,
        "servers_certainty": findings.certainty,
    }
    return {
        "name": queue.name,
        "level": found.level.name.lower(),
        "verdict": found.text,
        "is_current": found.is_current,
        "span": traffic.span,
        "rate": traffic.rate,
        "refused": traffic.refused,
        "finished": traffic.finished,
        "timed_out": traffic.timed_out,
        "failed": traffic.failed,
        "mean_latency": traffic.mean_latency,
        "usual_latency": status.usual_latency,
        "overall_latency": traffic.percentiles,
        "in_flight": sum(controller.content.values()),
        "limit": sum(in_force.values()) * (controller.replicas or 1),
        "faults": faults(queue),
        "paused": controller.settings.fixed,
        "shadow": registry.is_in_shadow(queue),
        "admit_all": bool(queue.overrides.admit_all),
        "tolled": toll_decides(queue),
        "limits_by_route": controller.has_limits_by_route,
        "silent": queue.silent,
        "alarm": controller.alarm,
        "doubts": list(map(asdict, controller.doubts)),
        "replicas": controller.replicas,
        **(dict.fromkeys(servers) if controller.has_limits_by_route else servers),
        "saving": controller.saving,
        "saving_ratio": controller.saving_ratio,
    }


def details(queue: LiveQueue, registry: Registry, shows_keys: bool = False) -> dict[str, Any]:
    controller, report = queue.controller, queue.timeline.latest
    status = queue.timeline.present
    found = verdict(queue, status, registry.publisher.gives_way(queue))
    by_hint = status.traffic.refused_by_hint
    is_default = report and report.prices.defaulted and status.price
    of_line = None if controller.has_limits_by_route else report
    names = of_line.window.classes if of_line else ()
    return _summary(queue, registry, status, found) | {
        "remarks": CAVEATS,  # the doubts that are no trouble
        "classes": controller.classes,
        "pin": queue.overrides.pins,
        "content": controller.content,
        "leaked": controller.findings.leaked,
        "knows_retries": bool(report and report.window.knows_retries),
        "latency": controller.findings.latency,
        "thresholds": controller.thresholds,
        "in_force": controller.in_force,
        "routes": [_route(each, queue, status, found) for each in status.routes],
        "toll": toll_in_words(queue),
        "hints": [
            kind.as_json() | {"refused_lately": by_hint.get((kind.class_, kind.hint), 0.0)}
            for kind in controller.kinds
        ],
        "rejected_tenants": [
            {"tenant": name if shows_keys else None, "rejected": count}
            for name, count in queue.tenants.most_rejected()
        ],
        "decisions": list(queue.decisions),
        "gradient": by_class(names, of_line.average_gradient if of_line else None),
        "standard_error": by_class(names, of_line.standard_error if of_line else None),
        "forecast": _forecast(queue),
        "prices": _prices(queue, status),
        "price_rule": PRICE_RULE,
        "default_price": controller.default_drop_cost_in_words if is_default else None,
    }


def _route(route: RouteStatus, queue: LiveQueue, status: Status, found: Headline) -> dict[str, Any]:
    table, span = queue.controller.routes, status.traffic.span
    in_force, advice = table.in_force.get(route.name), table.advice.get(route.name)
    return {
        "route": route_in_words(route.name),
        "level": found.routes.get(route.name, Level.GOOD).name.lower(),
        "state": route.state.value,
        "text": state_in_words(route),
        "rate": route.jobs.offered / span if span else 0.0,
        "refused": route.jobs.rejected_share,
        "failed": route.jobs.failed_share,
        "latency": route.latency,
        "usual_latency": route.usual_latency,
        "in_flight": route.in_flight,
        "limits": in_force["limits"] if in_force else {},
        "advice": advice["limits"] if advice else {},
    }


def _forecast(queue: LiveQueue) -> dict[str, Any] | None:
    """None where reality contradicts the simulation."""
    controller = queue.controller
    forecast = controller.forecast
    if not forecast or any(doubt.cause in ALARMS for doubt in controller.doubts):
        return None
    return {
        "jobs": forecast.jobs,
        "real": forecast.real._asdict(),
        "advised": forecast.advised._asdict(),
        "is_rough": controller.saving is None,
    }


def _prices(queue: LiveQueue, status: Status) -> list[dict[str, Any]]:
    """Empty while the queue meets what the simulation does not know, such as a hang."""
    is_sick = any(each.state in (RouteState.HANGS, RouteState.FAILS) for each in status.routes)
    if is_sick or status.unfinished_for > MIN_STALL_SECONDS or queue.controller.alarm:
        return []
    at, rows = _PRICES.get(queue, (0.0, []))
    if not rows or time.monotonic() - at > PRICES_KEPT_FOR:
        rows = [row._asdict() for row in queue.controller.at_other_prices()]
        _PRICES[queue] = time.monotonic(), rows
    simulated = next((row["refused"] for row in rows if row["factor"] == 1), 0.0)
    return [] if (status.traffic.refused or 0) > simulated + MAX_PRICES_ERROR else rows


def history(queue: LiveQueue, archive: Archive, past: Past) -> dict[str, Any]:
    archive.take([queue])
    samples = archive.samples(queue.name, past.span) or [queue.timeline.open_sample]
    actions = archive.actions(queue.name, past.span, past.most + 1, past.before, past.by)
    return {
        "history": [sample._asdict() for sample in samples],
        "actions": [{"id": id, **action._asdict()} for id, action in actions[: past.most]],
        "has_older_actions": len(actions) > past.most,
    }
