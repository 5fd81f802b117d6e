"""Gives each request its route before it is admitted. No client can make up new ones."""

from collections.abc import Collection

from .. import limits
from .routes import NO_ROUTE, Routes
from .starlette_templates import OnThreads
from .templates import Request, Templates

UNMATCHED = "(unmatched)"  # the one route of all requests that have no other
METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY"}
MAX_CACHED, MAX_CACHED_LENGTH = 4096, 500  # paths, and the characters of each with its host


class Labels:
    """With no `templates`, routes are learnt from the paths that the app answers."""

    def __init__(self, templates: Templates | None) -> None:
        self._templates, self._learnt = templates, Routes()
        self._cached: dict[tuple[str, str, str, str | bytes], str] = {}
        self.on_threads: set[str] = set()  # the routes whose handlers Starlette runs on threads

    def of(self, request: Request, method: str, root: str, path: str, host: str | bytes) -> str:
        """The `path` is the part below the app's `root`."""
        if method not in METHODS:
            return UNMATCHED
        if self._templates is None:
            learnt = self._learnt.label(method, root + path)
            return _fitted(learnt) if learnt else UNMATCHED
        if label := self._cached.get(key := (method, root, path, host)):
            return label
        try:
            template = self._templates(request, path)
        except Exception:  # The framework will meet the same error, and knows how to answer it.
            template = None
        if template is None:  # This is not cached, so a scanner's paths push out no others.
            return UNMATCHED
        label = _fitted(f"{method} {template}")
        if isinstance(template, OnThreads):
            self.on_threads.add(label)
        if len(root) + len(path) + len(host) <= MAX_CACHED_LENGTH:
            if len(self._cached) >= MAX_CACHED:
                self._cached.clear()
            self._cached[key] = label
        return label

    def learn(self, method: str, path: str, status: int, parameters: Collection[object]) -> str:
        """The app has answered a request that was UNMATCHED. Returns its route from now on."""
        if self._templates is not None or method not in METHODS or status in NO_ROUTE:
            return UNMATCHED
        self._learnt.learn(method, path, parameters)
        return self.of({}, method, "", path, "")


def _fitted(label: str) -> str:
    """The label as the gate accepts it."""
    if not label.isprintable():
        label = "".join(each if each.isprintable() else "?" for each in label)
    return label[: limits.NAME_LENGTH]
