"""The lines that put a cluster under the agent, and the log entries that they make Envoy send.

We use the router's *upstream* log. It has an entry when a request takes a place in the circuit
breaker and one when it gives that up, for each try, so it counts just what the breaker counts.
It travels by Fluentd's protocol, since a file would be flushed only every ten seconds.
"""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from queuetune.adapters.client.errors import InputError

EXEMPT_ROUTE = "queuetune-none"  # A route with this in its name has the breaker of high priority.

_FIELDS = {
    "type": "%ACCESS_LOG_TYPE%",
    "time": "%EMIT_TIME(%s.%6f)%",
    "id": "%START_TIME(%s%9f)% %CONNECTION_ID% %STREAM_ID%",
    "cluster": "%UPSTREAM_CLUSTER%",
    "route": "%ROUTE_NAME%",
    "request": "%REQ(:METHOD)% %REQ(:PATH):200%",
    "end": "%RESPONSE_CODE% %RESPONSE_FLAGS%",
}
_TYPE = "type.googleapis.com/envoy.extensions"


class Entry(NamedTuple):
    time: float
    is_start: bool
    id: str  # of one try
    is_exempt: bool
    method: str
    path: str
    status: int  # zero if no answer had begun
    is_overflow: bool  # whether the circuit breaker rejected it


def read_entry(record: Any, cluster: str) -> Entry | None:
    """None if it is of another cluster, or not one of ours."""
    try:
        kind, (method, path) = record["type"], record["request"].split(" ", 1)
        status, flags = record["end"].split(" ", 1)
        if record["cluster"] != cluster or kind not in ("UpstreamPoolReady", "UpstreamEnd"):
            return None
        return Entry(
            float(record["time"]),
            kind == "UpstreamPoolReady",
            str(record["id"]),
            EXEMPT_ROUTE in (record["route"] or ""),
            method,
            path.partition("?")[0],
            int(status) if status.isdigit() else 0,
            "UO" in flags.split(","),
        )
    except (TypeError, KeyError, ValueError, AttributeError):
        return None


def log_cluster(port: int) -> str:
    return f"queuetune-log-{port}"


def config_lines(cluster: str, log_port: int, routes: Sequence[str]) -> str:
    """`routes` are like /health=none."""
    fields = "".join(f'        {key}: "{value}"\n' for key, value in _FIELDS.items())
    exempt = "".join(_exempt_route(each, cluster) for each in routes or ["/health=none"])
    return f"""\
# At the top level, unless it has these:
admin:
  address: {{socket_address: {{address: 127.0.0.1, port_value: 9901}}}}
layered_runtime:
  layers: [{{name: admin, admin_layer: {{}}}}]

# In the typed_config of each envoy.filters.http.router that uses the cluster:
upstream_log_options: {{flush_upstream_log_on_upstream_stream: true}}
upstream_log:
  - name: envoy.access_loggers.fluentd
    typed_config:
      "@type": {_TYPE}.access_loggers.fluentd.v3.FluentdAccessLogConfig
      cluster: {log_cluster(log_port)}
      tag: queuetune
      stat_prefix: queuetune
      buffer_flush_interval: 0.02s
      retry_options: {{backoff_options: {{base_interval: 0.25s, max_interval: 1s}}}}
      record:
{fields}
# Before its other routes, for health checks and streams, which must never be rejected:
{exempt}
# Among the clusters:
- name: {log_cluster(log_port)}
  load_assignment:
    cluster_name: {log_cluster(log_port)}
    endpoints:
      - lb_endpoints:
          - endpoint:
              address: {{socket_address: {{address: 127.0.0.1, port_value: {log_port}}}}}
"""


def _exempt_route(route: str, cluster: str) -> str:
    path, _, name = route.rpartition("=")
    if name != "none":
        raise InputError("--route: Envoy has one limit for a cluster, so the only class is none")
    if not re.fullmatch(r"(/[^/?#\s]+)+/?", path):
        raise InputError("--route: write it as /health=none")
    return f"""\
- name: {EXEMPT_ROUTE}
  match: {{path_separated_prefix: {json.dumps(path.rstrip("/"))}}}
  route: {{cluster: {json.dumps(cluster)}, priority: HIGH}}
"""
