"""How many requests a backend's servers take at once, by HAProxy's own figures."""

import re
from collections import deque

from .admin import StatsRow

SIGHTINGS = 4  # One alone may fall between a request's end and the next one's start.


class Servers:
    """`maxconn` is only an upper bound: `minconn` may hold a server lower.

    While the backend has a queue, every server in use is full, and so shows its true limit. That
    also shows which backup servers are used.
    """

    def __init__(self) -> None:
        self._when_full: dict[tuple[str, str], deque[int]] = {}  # by name and maxconn

    def count(self, backend: StatsRow, servers: list[StatsRow]) -> int | None:
        """None until HAProxy has had to queue. `maxconn` may be far above what the app can do."""
        live = [
            row
            for row in servers
            if re.match("UP|no check", row["status"]) and row["weight"] != "0"
        ]
        active = [row for row in live if row["bck"] == "0"]
        kept = {_key(row): self._when_full.get(_key(row), deque(maxlen=SIGHTINGS)) for row in live}
        self._when_full = kept
        if int(backend["qcur"] or 0):
            for row in active or live:
                kept[_key(row)].append(int(row["scur"]))
        has_queued = any(int(row["qmax"] or 0) for row in (backend, *servers))
        used = active or [row for row in live if any(kept[_key(row)])] or live[:1]
        limits = [max(kept[_key(row)], default=0) or int(row["slim"] or 0) for row in used]
        are_limited = all(row["slim"] for row in used)
        return sum(limits) if has_queued and used and are_limited else None


def _key(row: StatsRow) -> tuple[str, str]:
    return row["svname"], row["slim"]
