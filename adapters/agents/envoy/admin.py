"""Envoy's admin interface. Each question has a connection of its own, so a restart is followed."""

import http.client
import json
import re
import socket
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from queuetune.adapters.agents.proxy import AdminError
from queuetune.adapters.client.errors import InputError, quoted

from .config import DEFAULT_CLASS, cluster_for

TIMEOUT = 2.0  # seconds
MAX_LIMIT = 2**31 - 1


class ClusterState(NamedTuple):
    """The counts are those of its hosts, which no `stats_matcher` can hide."""

    logged_name: str  # its `alt_stat_name`, if it has one
    limit: int  # these two are in force, for the default priority
    max_connections: int
    active: int
    total: int
    hosts: int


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

    def clusters(self, pattern: str | None = None) -> dict[str, Any]:
        """Envoy's clusters by name. An older Envoy ignores the filter."""
        query = {"format": "json"} | ({"filter": pattern} if pattern else {})
        try:
            listed = json.loads(self._ask(f"/clusters?{urlencode(query)}"))
            return {each["name"]: each for each in listed.get("cluster_statuses", ())}
        except (ValueError, TypeError, KeyError, AttributeError):
            raise AdminError(f"{self._address} does not answer as Envoy's admin does") from None

    def states(self) -> dict[str, ClusterState]:
        """Those of the cluster and of its copies, by class."""
        prefix = cluster_for(self._cluster, "")
        found = self.clusters(f"^{re.escape(self._cluster)}.*")
        if self._cluster not in found:
            raise self._no_cluster()
        names = {name.removeprefix(prefix): name for name in found if name.startswith(prefix)}
        names[DEFAULT_CLASS] = self._cluster
        return {class_: _state_of(found[name]) for class_, name in names.items()}

    def state(self) -> ClusterState:
        return self.states()[DEFAULT_CLASS]

    def _no_cluster(self) -> AdminError:
        others = ", ".join(map(quoted, list(self.clusters())[:10])) or "none"
        return AdminError(f"Envoy has no cluster {quoted(self._cluster)}. It has {others}")

    def definition(self) -> dict[str, Any]:
        """The cluster's config, as Envoy has it now."""
        self.state()
        for resource in ("static_clusters", "dynamic_active_clusters"):
            for each in json.loads(self._ask(f"/config_dump?resource={resource}")).get(
                "configs", ()
            ):
                if each["cluster"]["name"] == self._cluster:
                    return dict(each["cluster"])
        raise self._no_cluster()

    def set_limit(self, class_: str, limit: int | None) -> None:
        """None brings back that of the config."""
        key = f"circuit_breakers.{cluster_for(self._cluster, class_)}.default.max_requests"
        self._ask("/runtime_modify", {key: "" if limit is None else str(limit)})

    def check_may_set(self) -> None:
        self._ask("/runtime_modify", {"queuetune.unused": ""})


def _state_of(cluster: dict[str, Any]) -> ClusterState:
    breaker, hosts = cluster["circuit_breakers"]["thresholds"][0], cluster.get("host_statuses", ())
    stats = [each for host in hosts for each in host["stats"]]
    active, total = (
        sum(int(each.get("value", 0)) for each in stats if each["name"] == name)
        for name in ("rq_active", "rq_total")
    )
    limit, connections = (breaker.get(key, 0) for key in ("max_requests", "max_connections"))
    name = cluster.get("observability_name") or cluster["name"]
    return ClusterState(name, limit, connections, active, total, len(hosts))
