"""Envoy's admin interface. Each question has a connection of its own, so a restart is followed."""

import http.client
import json
import re
import socket
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from queuetune.adapters.agents.proxy import AdminError
from queuetune.adapters.client.errors import InputError, quoted

TIMEOUT = 2.0  # seconds
MAX_LIMIT = 2**31 - 1


class ClusterState(NamedTuple):
    """The counts are those of its hosts, which no `stats_matcher` can hide."""

    logged_name: str  # its `alt_stat_name`, if it has one
    limit: int  # these two are in force, for the default priority
    max_connections: int
    active: int
    total: int


class EnvoyAdmin:
    """`address` is HOST:PORT, or the path of a Unix socket."""

    def __init__(self, address: str, cluster: str) -> None:
        self._address, self._cluster = address, cluster
        self._target: str | tuple[str, int] = address
        if not address.startswith("/"):
            try:
                parts = urlsplit(address if "://" in address else f"http://{address}")
                if parts.scheme != "http" or not parts.hostname:
                    raise ValueError
                self._target = parts.hostname, parts.port or 9901
            except ValueError:
                raise InputError("--admin: write it as HOST:PORT, or as a socket's path") from None

    def _connect(self) -> socket.socket:
        if isinstance(self._target, tuple):
            return socket.create_connection(self._target, TIMEOUT)
        (connection := socket.socket(socket.AF_UNIX)).settimeout(TIMEOUT)
        if code := connection.connect_ex(self._target):
            connection.close()
            raise OSError(code, "cannot connect")
        return connection

    def _ask(self, path: str, form: dict[str, str] | None = None) -> bytes:
        connection = http.client.HTTPConnection("envoy")
        try:
            connection.sock = self._connect()
            headers = {"content-type": "application/x-www-form-urlencoded"}
            method, content = ("POST", urlencode(form)) if form else ("GET", None)
            connection.request(method, path, content, headers)
            answer = connection.getresponse()
            body = answer.read()
        except (OSError, http.client.HTTPException) as error:
            why = getattr(error, "strerror", None) or error
            raise AdminError(f"{self._address}: {why}; see --admin") from None
        finally:
            connection.close()
        if b"No admin layer" in body:
            raise AdminError("Envoy's runtime has no admin layer: add the lines of --print-config")
        if answer.status != 200:
            raise AdminError(f"{self._address} answers {answer.status} to {path}; see --admin")
        return body

    def clusters(self, only: str | None = None) -> dict[str, Any]:
        """Envoy's clusters by name. An older Envoy ignores the filter."""
        query = {"format": "json"} | ({"filter": f"^{re.escape(only)}$"} if only else {})
        try:
            listed = json.loads(self._ask(f"/clusters?{urlencode(query)}"))
            return {each["name"]: each for each in listed.get("cluster_statuses", ())}
        except (ValueError, TypeError, KeyError, AttributeError):
            raise AdminError(f"{self._address} does not answer as Envoy's admin does") from None

    def state(self) -> ClusterState:
        if not (found := self.clusters(self._cluster).get(self._cluster)):
            others = ", ".join(map(quoted, list(self.clusters())[:10])) or "none"
            raise AdminError(f"Envoy has no cluster {quoted(self._cluster)}. It has {others}")
        breaker = found["circuit_breakers"]["thresholds"][0]
        stats = [each for host in found.get("host_statuses", ()) for each in host["stats"]]
        return ClusterState(
            found.get("observability_name") or self._cluster,
            *(breaker.get(key, 0) for key in ("max_requests", "max_connections")),
            *(
                sum(int(each.get("value", 0)) for each in stats if each["name"] == name)
                for name in ("rq_active", "rq_total")
            ),
        )

    def set_limit(self, limit: int | None) -> None:
        """None brings back that of the config."""
        key = f"circuit_breakers.{self._cluster}.default.max_requests"
        self._ask("/runtime_modify", {key: "" if limit is None else str(limit)})

    def check_may_set(self) -> None:
        self._ask("/runtime_modify", {"queuetune.unused": ""})
