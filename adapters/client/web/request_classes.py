"""What both middlewares share: a request's class, and the answer to one that is rejected."""

from collections.abc import Collection, Mapping

from ..admission.line import DEFAULT_CLASS

BUSY = b"The server is busy. Please try again.\n"


def busy_headers(retry_after: int) -> list[tuple[str, str]]:
    return [
        ("retry-after", f"{int(retry_after)}"),
        ("content-type", "text/plain"),
        ("content-length", f"{len(BUSY)}"),
    ]


class RequestClasses:
    def __init__(
        self, routes: Mapping[str, str | None] | None, header: str | None, classes: Collection[str]
    ) -> None:
        if header and not classes:
            raise ValueError("list the header's classes, or any client could make up new ones")
        prefixes = [(prefix.rstrip("/") + "/", name) for prefix, name in (routes or {}).items()]
        self._routes = sorted(prefixes, key=lambda route: -len(route[0]))
        self._classes = {name.encode(): name for name in classes}

    def of(self, root: str, path: str, header: bytes) -> str | None:
        """None lets it pass freely. A route may be written with the app's root, or without.

        The `path` is the part below that `root`.
        """
        for prefix, name in self._routes:
            if f"{path}/".startswith(prefix) or f"{root}{path}/".startswith(prefix):
                return name
        return self._classes.get(header, DEFAULT_CLASS)
