"""Tells HAProxy the routes that have been learnt, as a pattern for each in its map."""

import itertools
import re
import time

import structlog

from queuetune.adapters.agents.proxy_routes import LearntRoutes
from queuetune.adapters.client.web.routes import ID, MAX_LABELS, MAX_SEGMENTS

from .admin import Admin
from .config import LEASE_KEY, ROUTE_MAP, Ended, class_and_route, route_in_key
from .review import read_config, uses_sc1

log = structlog.get_logger()

# Seconds. Once the agent is dead, a route that was cut must not stay cut after its repair.
LEASE, RENEW_EVERY = 10, 1.0


class RouteMap:
    def __init__(self, admin: Admin, backend: str) -> None:
        self.learnt = LearntRoutes()
        self._admin, self._backend = admin, backend
        self._prefix = f"^{_literal(backend)}@"
        self._patterns: dict[str, str] = {}  # by the route, as a lane's key has it
        self._is_stale = self._is_usable = False  # whether the map lacks any, and may be filled
        self._pid, self._renewed_at = 0, 0.0

    def learn(self, line: Ended) -> None:
        if line.status and line.path and len(self._patterns) < MAX_LABELS:
            class_ = class_and_route(line.lane)[0]
            route = self.learnt.learn(class_, line.method, line.path, line.status)
            if route and route_in_key(route) not in self._patterns:
                self._patterns[route_in_key(route)] = self._prefix + _pattern(route, line.path)
                self._is_stale = True

    def update(self, pid: int) -> None:
        if pid != self._pid:
            self._meet_process()
            self._pid, self._renewed_at = pid, 0.0
        if self._is_stale and self._is_usable and self.learnt.are_reported:
            # The first match counts, so /users/me must stand before /users/{id}.
            routes = sorted(self._patterns, key=lambda r: [each == ID for each in r.split("/")])
            self._fill([(self._patterns[route], route) for route in routes])
            self._is_stale = False
        if abs((now := time.time()) - self._renewed_at) > RENEW_EVERY:
            self._lease_until(int(now) + LEASE)
            self._renewed_at = now

    def withdraw(self) -> None:
        self._lease_until(0)
        self._fill([])

    def _lease_until(self, second: int) -> None:
        self._admin.run([f"set table {self._admin.table} key {LEASE_KEY} data.gpt0 {second}"])

    def _meet_process(self) -> None:
        """We go on from an earlier agent's routes, since one that hangs cannot be learnt again."""
        if earlier := self._ours():
            self._patterns |= {route: pattern for pattern, route in earlier}
            self.learnt.are_reported = True
        if obstacle := self._obstacle():
            log.warning("routes get no limits of their own", why=obstacle)
        self._is_usable, self._is_stale = not obstacle, True

    def _obstacle(self) -> str:
        """The first rule that tracks a counter wins, so ours could switch off the operator's."""
        if self._admin.route_map() is None:
            return "replace our lines with those that --print-config gives now"
        if (config := read_config(self._admin.config_paths())) is not None:
            is_taken = uses_sc1(config, self._backend)
            return "they need the stick counter sc1: let your rules use sc0" if is_taken else ""
        if any(not name.startswith("queuetune-") for name in self._admin.tables()):
            return "they need the stick counter sc1. Let us read the config, to see that it is free"
        return ""

    def _ours(self) -> list[tuple[str, str]]:
        return [each for each in self._admin.route_map() or () if each[0].startswith(self._prefix)]

    def _fill(self, wanted: list[tuple[str, str]]) -> None:
        """A map can only be added to at its end."""
        found = self._ours()
        pairs = zip(found, wanted, strict=False)
        kept = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
        self._admin.run(
            [
                *(f"del map {ROUTE_MAP} {pattern}" for pattern, _ in found[kept:]),
                *(f"add map {ROUTE_MAP} {pattern} {route}" for pattern, route in wanted[kept:]),
            ]
        )


def _pattern(route: str, path: str) -> str:
    """The route's label hides uncommon words, so those are taken from one of its paths."""
    method, _, template = route.partition(" ")
    segments = list(zip(re.findall("[^/]+", template), re.findall("[^/]+", path), strict=False))
    parts = ["/+" + ("[^/]+" if shown == ID else _literal(word)) for shown, word in segments]
    return method + "".join(parts) + ("/*$" if len(segments) < MAX_SEGMENTS else "(/|$)")


def _literal(word: str) -> str:
    """The admin socket would take a backslash for its own."""
    return word.replace(".", "[.]")
