"""The live page, the JSON behind it, and the operator's controls."""

import hmac
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from importlib import resources
from typing import Any

from aiohttp import web
from pydantic import ValidationError

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.protocol.gradients import by_class
from queuetune.adapters.protocol.messages import encode
from queuetune.estimator.core.doubt import CAVEATS
from queuetune.service.live.overrides import Overrides
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry

from .health import faults, health, toll_in_words
from .web import by_turns

_FILES = {
    "": "text/html",
    **dict.fromkeys(("page.js", "card.js", "charts.js", "dom.js", "uplot.js"), "text/javascript"),
    **dict.fromkeys(("page.css", "uplot.css"), "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

# A client takes the names . and .. in a path for steps, so a name may also stand in the query.
_QUEUE = "/api/queues/{name:[^/]+}", "/api/queue"

Handler = Callable[[web.Request], Awaitable[web.Response]]


def _json(body: dict[str, Any], status: int = 200) -> web.Response:
    return web.Response(body=encode(body), status=status, content_type="application/json")


def _name(request: web.Request) -> str:
    return request.match_info.get("name") or request.query.get("name", "")


def _file(name: str, content_type: str) -> Handler:
    body = (resources.files(__package__) / "page" / (name or "index.html")).read_bytes()

    async def handler(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return handler


def _summary(queue: LiveQueue, registry: Registry) -> dict[str, Any]:
    controller, traffic = queue.controller, queue.timeline.traffic
    findings, in_force = controller.findings, controller.in_force
    return {
        "name": queue.name,
        **health(queue, traffic, registry.publisher.gives_way(queue))._asdict(),
        **traffic._asdict(),
        "overall_latency": findings.overall_latency,
        "in_flight": sum(controller.content.values()),
        "limit": sum(in_force.values()) * (controller.replicas or 1),
        "faults": faults(queue),
        "paused": controller.settings.fixed,
        "shadow": controller.settings.shadow,
        "tolled": controller.tolled,
        "silent": queue.silent,
        "alarm": controller.alarm,
        "doubts": list(map(asdict, controller.doubts)),
        "replicas": controller.replicas,
        "servers": findings.servers,
        "servers_origin": findings.origin,
        "saving": controller.saving,
        "saving_ratio": controller.saving_ratio,
    }


def _details(queue: LiveQueue, registry: Registry) -> dict[str, Any]:
    controller, report = queue.controller, queue.timeline.latest
    details = _summary(queue, registry) | {
        "remarks": CAVEATS,  # the doubts that are no trouble
        "classes": controller.classes,
        "pin": queue.overrides.pins,
        "content": controller.content,
        "leaked": controller.findings.leaked,
        "knows_retries": bool(report and report.window.knows_retries),
        "latency": controller.findings.latency,
        "thresholds": controller.thresholds,
        "in_force": controller.in_force,
        "toll": toll_in_words(controller),
        "hints": [kind.as_json() for kind in controller.kinds],
        "decisions": list(queue.decisions),
        "history": [sample._asdict() for sample in queue.timeline.samples],
    }
    names = report.window.classes if report else ()
    return details | {
        "gradient": by_class(names, report.average_gradient if report else None),
        "standard_error": by_class(names, report.standard_error if report else None),
    }


def routes(registry: Registry, reload: Callable[[], None], token: str | None) -> list[web.RouteDef]:
    def guarded(handler: Handler) -> Handler:
        async def checked(request: web.Request) -> web.Response:
            if token is None:
                return _json({"error": "control is off: start the service with --token-file"}, 403)
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {token}".encode()):
                return _json({"error": "send the header Authorization: Bearer TOKEN"}, 401)
            try:
                return await handler(request)
            except InputError as error:
                return _json({"error": str(error)}, 400)
            except ValidationError as errors:
                first = errors.errors()[0]
                place = ".".join(map(str, first["loc"])) or "request"
                return _json({"error": f"{place}: {first['msg']}"}, 400)

        return checked

    async def queues(_: web.Request) -> web.Response:
        summaries = [_summary(each, registry) async for each in by_turns(registry.queues.values())]
        peers = registry.publisher.peers
        service = {
            "controls": token is not None,
            "other_services": len(peers.present) if peers else 0,
        }
        return _json({"queues": summaries} | service)

    async def stored(_: web.Request) -> web.Response:
        try:
            return _json({"queues": await registry.stored()})
        except InputError as error:
            return _json({"error": str(error)}, 503)

    async def queue(request: web.Request) -> web.Response:
        if found := registry.queues.get(_name(request)):
            return _json(_details(found, registry))
        return _json({"error": "no such queue has sent events lately"}, 404)

    async def control(request: web.Request) -> web.Response:
        change = Overrides.model_validate_json(await request.read())
        if _name(request) in registry.queues:
            registry.override(_name(request), change)
        return await queue(request)

    async def delete(request: web.Request) -> web.Response:
        if await registry.delete(_name(request)):
            return _json({"deleted": True})
        return _json({"error": "no such queue is known"}, 404)

    async def reload_config(_: web.Request) -> web.Response:
        reload()
        return _json({"reloaded": True})

    return [
        *(web.get(f"/{name}", _file(name, content_type)) for name, content_type in _FILES.items()),
        web.get("/api/queues", queues),
        web.get("/api/stored", stored),
        *(web.get(path, queue) for path in _QUEUE),
        *(web.post(path, guarded(control)) for path in _QUEUE),
        *(web.delete(path, guarded(delete)) for path in _QUEUE),
        web.post("/api/reload", guarded(reload_config)),
    ]
