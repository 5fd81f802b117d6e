"""The lines that put a cluster under the agent, and the log entries that they make Envoy send.

We use the router's *upstream* log. It has an entry when a request takes a place in the circuit
breaker and one when it gives that up, for each try, so it counts just what the breaker counts.
It travels by Fluentd's protocol, since a file would be flushed only every ten seconds.

A cluster has one breaker. So a class of requests gets its own by going to a copy of the cluster.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from queuetune.adapters.client.errors import InputError

DEFAULT_CLASS, EXEMPT = "default", "none"
EXEMPT_ROUTE = "queuetune-none"  # A route with this in its name has the breaker of high priority.

_FIELDS = {
    "type": "%ACCESS_LOG_TYPE%",
    "time": "%EMIT_TIME(%s.%6f)%",
    "id": "%START_TIME(%s%9f)% %CONNECTION_ID% %STREAM_ID%",
    "cluster": "%UPSTREAM_CLUSTER%",
    "route": "%ROUTE_NAME%",
    "request": "%REQ(:METHOD)% %REQ(:PATH):200%",
    "end": "%RESPONSE_CODE% %RESPONSE_FLAGS%",
    "grpc": "%RESP(GRPC-STATUS)% %TRAILER(GRPC-STATUS)%",
}
_TYPE = "type.googleapis.com/envoy.extensions"
# The app could not be reached, broke off, broke the protocol or took too long.
_FAILING_FLAGS = {"UF", "UC", "UR", "UPE", "UT", "UMSDR"}
# UNKNOWN, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE and DATA_LOSS. The others blame the caller.
_FAILING_GRPC_STATUSES = {"2", "4", "13", "14", "15"}


class Entry(NamedTuple):
    time: float
    is_start: bool
    id: str  # of one try
    class_: str
    method: str
    path: str
    status: int = 0  # zero if no answer had begun
    is_overflow: bool = False  # whether the circuit breaker rejected it
    failed: bool = False


def read_entry(record: Any, classes: Mapping[str, str]) -> Entry | None:
    """`classes` is by the logged names of our clusters. None if it is not one of our entries."""
    try:
        kind, (method, path) = record["type"], record["request"].split(" ", 1)
        class_, (code, flags) = classes[record["cluster"]], record["end"].split(" ", 1)
        if kind not in ("UpstreamPoolReady", "UpstreamEnd"):
            return None
        status = int(code) if code.isdigit() else 0
        return Entry(
            float(record["time"]),
            kind == "UpstreamPoolReady",
            str(record["id"]),
            EXEMPT if EXEMPT_ROUTE in (record["route"] or "") else class_,
            method,
            path.partition("?")[0],
            status,
            "UO" in flags.split(","),
            status >= 500
            or not _FAILING_FLAGS.isdisjoint(flags.split(","))
            or not _FAILING_GRPC_STATUSES.isdisjoint(record.get("grpc", "").split()),
        )
    except (TypeError, KeyError, ValueError, AttributeError):
        return None


def cluster_for(cluster: str, class_: str) -> str:
    return cluster if class_ in (DEFAULT_CLASS, EXEMPT) else f"{cluster}-queuetune-{class_}"


def log_cluster(port: int) -> str:
    return f"queuetune-log-{port}"


def config_lines(
    cluster: str,
    log_port: int,
    routes: Sequence[str],
    definition: Callable[[], dict[str, Any]] = dict,
) -> str:
    """`routes` are like /export=bulk. `definition` gives the cluster's config, to be copied."""
    fields = "".join(f'        {key}: "{value}"\n' for key, value in _FIELDS.items())
    classes = dict(map(_path_and_class, routes))
    classes |= {} if EXEMPT in classes.values() else {"/health": classes.get("/health", EXEMPT)}
    longest_first = sorted(classes, key=lambda path: (-path.count("/"), path.count("{")))
    ours = "".join(_route(path, classes[path], cluster) for path in longest_first)
    names = sorted({cluster_for(cluster, each) for each in classes.values()} - {cluster})
    copies = "".join(_copy(definition(), name) for name in names)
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
# Before its other routes. These never time out, and rewrite nothing: add what yours would do.
# Those named {EXEMPT_ROUTE} are for health checks and streams, which must never be rejected:
{ours}
# Among the clusters:
- name: {log_cluster(log_port)}
  type: STATIC
  load_assignment:
    cluster_name: {log_cluster(log_port)}
    endpoints:
      - lb_endpoints:
          - endpoint:
              address: {{socket_address: {{address: 127.0.0.1, port_value: {log_port}}}}}
{copies}"""


def _path_and_class(route: str) -> tuple[str, str]:
    path, _, name = route.rpartition("=")
    if not re.fullmatch(r"(/([^/?#{}\s]+|\{id\}))+/?", path):
        raise InputError("--route: write it as /export=bulk, /users/{id}/pay=pay or /health=none")
    if not re.fullmatch(r"[\w.-]{1,60}", name, re.ASCII):
        raise InputError("--route: a class may have only letters, digits and _ . -")
    return path.rstrip("/"), name


def _route(path: str, class_: str, cluster: str) -> str:
    """By default Envoy would cut an answer after 15 s, and a silent stream after 5 minutes."""
    match = f"path_separated_prefix: {json.dumps(path)}"
    if "{id}" in path:
        pattern = "[^/]+".join(map(re.escape, path.split("{id}"))) + "(/.*)?"
        match = f"safe_regex: {{regex: {json.dumps(pattern)}}}"
    more = ", idle_timeout: 0s, priority: HIGH" if class_ == EXEMPT else ""
    return f"""\
- name: {EXEMPT_ROUTE if class_ == EXEMPT else "queuetune"}
  match: {{{match}}}
  route: {{cluster: {json.dumps(cluster_for(cluster, class_))}, timeout: 0s{more}}}
"""


def _copy(definition: dict[str, Any], name: str) -> str:
    """The same endpoints under another name. Service discovery must still ask for the first."""
    fields = {k: v for k, v in definition.items() if k not in ("@type", "name", "alt_stat_name")}
    if discovery := fields.get("eds_cluster_config"):
        fields["eds_cluster_config"] = {"service_name": definition["name"]} | discovery
    lines = "".join(f"  {key}: {json.dumps(value)}\n" for key, value in fields.items())
    secrets = "  # Envoy has hidden a secret here. Put yours in place of each [redacted].\n"
    return f"- name: {json.dumps(name)}\n{secrets * ('[redacted]' in lines)}{lines}"
