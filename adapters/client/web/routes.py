"""A request's route as a label, such as `GET /users/{id}/orders`, with no help from the app."""

import re
from collections.abc import Collection

ID = "{id}"
# A segment with a digit is an id, unless it is a short word such as v2 or oauth2. So is a long one.
ID_PATTERN = r"[^/]{25,}|[0-9][^/]*|[^/]*[0-9][^/]*[0-9][^/]*|[^/]{8,}[0-9][^/]*|[^/]*[@%][^/]*"
MAX_SEGMENTS = 5  # segments
MAX_LABELS, MAX_SIBLINGS = 200, 50  # in all, and names after one prefix
MAX_CACHED_PATHS = 2000  # paths
NO_ROUTE = 301, 307, 308, 401, 403, 404, 405  # An app may give these statuses for any path.

_IS_ID = re.compile(ID_PATTERN).fullmatch


class Routes:
    """Labels requests by their route.

    Only a route that the app has answered gets a label, so that no client can use them up.
    """

    def __init__(self) -> None:
        self._labels: set[str] = set()
        self._names: dict[str, set[str]] = {}  # after each prefix
        self._remembered: dict[tuple[str, str], str] = {}

    def label(self, method: str, path: str) -> str | None:
        label = self._remembered.get((method, path))
        if label is None and (folded := self._folded(method, path)) in self._labels:
            if len(self._remembered) >= MAX_CACHED_PATHS:
                self._remembered.clear()
            label = self._remembered[method, path[:500]] = folded
        return label

    def _folded(self, method: str, path: str) -> str:
        label = f"{method} "
        for segment in _segments(path):
            names = self._names.get(label, ())
            named = segment in names or not ("" in names or _IS_ID(segment))
            label += f"/{segment if named else ID}"
        return label if "/" in label else f"{label}/"

    def learn(self, method: str, path: str, parameters: Collection[object] = ()) -> None:
        """The app has answered this path, and says that it had these parameters."""
        if len(self._labels) >= MAX_LABELS:
            return
        label, values = f"{method} ", set(map(str, parameters))
        for segment in _segments(path):
            names = self._names.setdefault(label, set())
            if segment not in names and (segment in values or len(names) >= MAX_SIBLINGS):
                names.add("")  # From now on, any other name is an id here.
            if segment not in names and not ("" in names or _IS_ID(segment)):
                names.add(segment)
            label += f"/{segment if segment in names else ID}"
        self._labels.add(self._folded(method, path))


def _segments(path: str) -> list[str]:
    return [each for each in path.split("/", MAX_SEGMENTS + 1)[1 : MAX_SEGMENTS + 1] if each]
