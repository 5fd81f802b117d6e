"""Finds the template of a Starlette or FastAPI route before the app's own router has run.

The routes are asked whether they match, in the router's order. Only those whose fixed beginning
fits the path are asked, so a path costs about as much among thousands of routes as among ten.
"""

import inspect
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from .layers import is_from, layers_of

_REST = "/{path}"  # how Starlette ends the template of a mount


class OnThreads(str):
    """The template of a route whose handler is a plain `def`, which Starlette runs on a thread."""


class StarletteTemplates:
    """`router` is anything with `routes`: an app, a router, a mount or a host."""

    def __init__(self, router: Any) -> None:
        self._router = router
        self._index()

    def _index(self) -> None:
        self._lists = list(_lists_of_routes(self._router))
        self._count = sum(map(len, self._lists))
        self._by_beginning: dict[str, list[tuple[int, Any]]] = {}
        self._inner: dict[int, StarletteTemplates | None] = {}  # of the mounts, by their place
        for place, route in enumerate(_flattened(self._router.routes)):
            fixed, brace, _ = (getattr(route, "path_format", None) or "{").partition("{")
            beginning = fixed.rpartition("/")[0] if brace else fixed
            self._by_beginning.setdefault(beginning, []).append((place, route))
        self._depth = max((each.count("/") for each in self._by_beginning), default=0)

    def __call__(self, scope: Mapping[str, Any], _path: str = "") -> str | None:
        # FastAPI puts its own root path into the scope only after the middleware that wraps it.
        root = getattr(self._router, "root_path", None) or scope.get("root_path", "")
        scope = {**scope, "root_path": root}
        template = self._find(scope)
        if template is None and self._count != sum(map(len, self._lists)):
            self._index()
            return self._find(scope)
        return template

    def _find(self, scope: dict[str, Any]) -> str | None:
        for place, route in self._candidates(scope["path"], scope["root_path"]):
            match, child_scope = route.matches(scope)
            if match.name == "FULL":
                return self._template_of(place, route, scope | child_scope)
            if match.name == "PARTIAL" and scope["method"] == "HEAD" and "GET" in route.methods:
                return str(route.path_format)  # FastAPI lets such a route answer.
        return None

    def _candidates(self, path: str, root: str) -> list[tuple[int, Any]]:
        parts = (path.removeprefix(root) if path.startswith(f"{root}/") else path).split(
            "/", self._depth + 1
        )
        beginnings = ("/".join(parts[:count]) for count in range(1, len(parts) + 1))
        return sorted(found for each in beginnings for found in self._by_beginning.get(each, ()))

    def _template_of(self, place: int, route: Any, scope: dict[str, Any]) -> str | None:
        template: str = getattr(route, "path_format", None) or _REST
        if not hasattr(route, "routes"):
            return OnThreads(template) if _is_plain(getattr(route, "endpoint", None)) else template
        if place not in self._inner:
            router = route if route.routes else router_in(route.app)
            self._inner[place] = router and StarletteTemplates(router)
        if not (inner := self._inner[place]):  # It serves files, or is another framework's.
            return template
        rest = inner(scope)
        return rest and type(rest)(template.removesuffix(_REST) + rest)


def _is_plain(handler: Any) -> bool:
    return inspect.isroutine(handler) and not inspect.iscoroutinefunction(handler)


def _flattened(routes: list[Any]) -> Any:
    """Newer releases of FastAPI keep an included router whole, and older ones copy its routes."""
    return getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)(routes)


def _lists_of_routes(router: Any) -> Iterator[list[Any]]:
    """The router's own, and those of the routers that it includes. Each may still grow."""
    yield router.routes
    for route in router.routes:
        if included := getattr(route, "original_router", None):
            yield from _lists_of_routes(included)


def router_in(app: Any) -> Any:
    """The Starlette app or router that this is or wraps, or None."""
    routers = (each for each in layers_of(app) if is_from(each, "starlette."))
    return next((each for each in routers if isinstance(getattr(each, "routes", None), list)), None)
