"""The live page, the JSON behind it, and the operator's controls."""

import hmac
from collections.abc import Awaitable, Callable
from importlib import resources
from typing import Any, Protocol

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StrictBool, ValidationError

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.protocol.messages import encode
from queuetune.service.live.overrides import Overrides
from queuetune.service.live.registry import Registry
from queuetune.service.storage.archive import Archive

from . import views
from .web import by_turns

_PAGE = resources.files(__package__) / "page"
_TYPES = {"js": "text/javascript", "css": "text/css"}
_FILES = {"": "text/html"} | {
    file.name: kind
    for file in _PAGE.iterdir()
    if (kind := _TYPES.get(file.name.rpartition(".")[2]))
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

# A client takes the names . and .. in a path for steps, so a name may also stand in the query.
_QUEUE = "/api/queues/{name:[^/]+}", "/api/queue"

Handler = Callable[[web.Request], Awaitable[web.Response]]


class Served(Protocol):
    """The service, as far as the API needs it."""

    broker: Broker
    registry: Registry
    archive: Archive
    no_controls_because: str | None

    def not_ready(self) -> str | None: ...
    def reload(self) -> None: ...


class _ForAll(BaseModel):
    model_config = ConfigDict(extra="forbid")

    admit_all: StrictBool | None


def _json(body: dict[str, Any], status: int = 200) -> web.Response:
    return web.Response(body=encode(body), status=status, content_type="application/json")


def _name(request: web.Request) -> str:
    return request.match_info.get("name") or request.query.get("name", "")


def _file(name: str, content_type: str) -> Handler:
    body = (_PAGE / (name or "index.html")).read_bytes()

    async def handler(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return handler


def _explained(handler: Handler) -> Handler:
    async def checked(request: web.Request) -> web.Response:
        try:
            return await handler(request)
        except InputError as error:
            return _json({"error": str(error)}, 400)
        except ValidationError as errors:
            first = errors.errors()[0]
            place = ".".join(map(str, first["loc"])) or "request"
            return _json({"error": f"{place}: {first['msg']}"}, 400)

    return checked


def routes(service: Served, token: str | None) -> list[web.RouteDef]:
    registry = service.registry

    def has_token(request: web.Request) -> bool:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        return token is not None and hmac.compare_digest(given, f"Bearer {token}".encode())

    def check_that_controls_last() -> None:
        if why := service.no_controls_because:
            raise InputError(f"nothing was changed, since it cannot be stored: {why}")

    def guarded(handler: Handler) -> Handler:
        async def checked(request: web.Request) -> web.Response:
            if token is None:
                return _json({"error": "control is off: start the service with --token-file"}, 403)
            if not has_token(request):
                return _json({"error": "send the header Authorization: Bearer TOKEN"}, 401)
            return await _explained(handler)(request)

        return checked

    async def queues(_: web.Request) -> web.Response:
        listed = [views.summary(q, registry) async for q in by_turns(registry.queues.values())]
        peers = registry.publisher.peers
        return _json(
            {
                "queues": listed,
                "admit_all": registry.admits_all,
                "controls": token is not None,
                "other_services": len(peers.present) if peers else 0,
                "broker": str(service.broker),
                "not_ready": service.not_ready(),
            }
        )

    async def control_all(request: web.Request) -> web.Response:
        check_that_controls_last()
        registry.admit_all(bool(_ForAll.model_validate_json(await request.read()).admit_all))
        return await queues(request)

    async def stored(_: web.Request) -> web.Response:
        try:
            return _json({"queues": await registry.stored()})
        except InputError as error:
            return _json({"error": str(error)}, 503)

    async def queue(request: web.Request) -> web.Response:
        if found := registry.queues.get(_name(request)):
            past = views.Past.model_validate(dict(request.query))
            history = views.history(found, service.archive, past)
            return _json(views.details(found, registry, has_token(request)) | history)
        return _json({"error": "no such queue has sent events lately"}, 404)

    async def control(request: web.Request) -> web.Response:
        change = Overrides.model_validate_json(await request.read())
        if _name(request) in registry.queues:
            check_that_controls_last()
            registry.override(_name(request), change)
        return await queue(request)

    async def delete(request: web.Request) -> web.Response:
        if await registry.delete(_name(request)):
            service.archive.delete(_name(request))
            return _json({"deleted": True})
        return _json({"error": "no such queue is known"}, 404)

    async def reload_config(_: web.Request) -> web.Response:
        service.reload()
        return _json({"reloaded": True})

    return [
        *(web.get(f"/{name}", _file(name, content_type)) for name, content_type in _FILES.items()),
        web.get("/api/queues", queues),
        web.post("/api/queues", guarded(control_all)),
        web.get("/api/stored", stored),
        *(web.get(path, _explained(queue)) for path in _QUEUE),
        *(web.post(path, guarded(control)) for path in _QUEUE),
        *(web.delete(path, guarded(delete)) for path in _QUEUE),
        web.post("/api/reload", guarded(reload_config)),
    ]
