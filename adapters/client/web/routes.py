"""A request's route as a label, such as `GET /users/{id}/orders`, with no help from the app."""

import re
import zlib
from collections.abc import Collection

from .words import is_common, takes_a_key

ID = "{id}"
# A segment with a digit is an id, unless it is a short word such as v2 or oauth2. So is a long one.
ID_PATTERN = r"[^/]{25,}|[0-9][^/]*|[^/]*[0-9][^/]*[0-9][^/]*|[^/]{8,}[0-9][^/]*|[^/]*[@%][^/]*"
MAX_SEGMENTS = 5  # segments
MAX_LABELS, MAX_SIBLINGS = 200, 50  # in all, and names after one prefix
MAX_CACHED_PATHS = 2000  # paths
NO_ROUTE = 301, 307, 308, 401, 403, 404, 405  # An app may give these statuses for any path.

_IS_ID = re.compile(ID_PATTERN).fullmatch
_MAY_NAME_A_ROUTE = re.compile(r"[a-z][a-z0-9_-]*([A-Z][a-z]{2,})*(\.(php|html?|aspx?|jsp|json))?")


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
        for segment in masked(path):
            names = self._names.get(label, ())
            named = segment in names or "" not in names
            label += f"/{segment if named else ID}"
        return label if "/" in label else f"{label}/"

    def learn(self, method: str, path: str, parameters: Collection[object] = ()) -> None:
        """The app has answered this path, and says that it had these parameters."""
        if len(self._labels) >= MAX_LABELS:
            return
        label, values = f"{method} ", set(map(str, parameters))
        for raw, segment in zip(_segments(path), masked(path), strict=True):
            names = self._names.setdefault(label, set())
            if segment not in names and (raw in values or len(names) >= MAX_SIBLINGS):
                names.add("")  # From now on, any other name is an id here.
            if not ("" in names or segment == ID):
                names.add(segment)
            label += f"/{segment if segment in names else ID}"
        self._labels.add(self._folded(method, path))


def masked(path: str) -> list[str]:
    """The path's segments, without any that may be a secret or a name.

    An uncommon word that may name a route becomes a mark such as `{~3f}`, which keeps routes apart
    and is the same in every process. There are only 256 marks, so none gives its word away.
    """
    shown: list[str] = []
    for segment in _segments(path):
        if _IS_ID(segment):
            shown.append(ID)
        elif is_common(segment):
            shown.append(segment)
        elif _MAY_NAME_A_ROUTE.fullmatch(segment) and not (shown and takes_a_key(shown[-1])):
            shown.append(f"{{~{zlib.crc32(segment.encode()) % 256:02x}}}")
        else:
            shown.append(ID)
    return shown


def _segments(path: str) -> list[str]:
    """What follows a semicolon in a segment is left out, as in `/cart;jsessionid=...`."""
    segments = path.split("/", MAX_SEGMENTS + 1)[1 : MAX_SEGMENTS + 1]
    return [name for each in segments if (name := each.partition(";")[0])]
