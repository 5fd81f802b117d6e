"""A real Envoy, with the lines that the agent prints pasted where they belong."""

import json
import sys
from pathlib import Path

import yaml

from tests.processes import fetch, program

FILTERS = "type.googleapis.com/envoy.extensions.filters"


def address(port):
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}


def cluster(name, port, **more):
    endpoints = [{"lb_endpoints": [{"endpoint": address(port)}]}]
    return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}} | more


def listener(port, routes, router=None, filters=()):
    router = {"@type": f"{FILTERS}.http.router.v3.Router"} | (router or {})
    manager = {
        "@type": f"{FILTERS}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": str(port),
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [*filters, {"name": "router", "typed_config": router}],
    }
    chains = [{"filters": [{"name": "http", "typed_config": manager}]}]
    return address(port) | {"filter_chains": chains}


def route(prefix, name, **more):
    return {"match": {"prefix": prefix}, "route": {"cluster": name, "timeout": "0s"} | more}


def pasted(printed, admin, port, routes, clusters):
    """The whole config."""
    top, router, exempt, ours = map(yaml.safe_load, printed.split("\n\n"))
    resources = {
        "listeners": [listener(port, exempt + routes, router)],
        "clusters": clusters + ours,
    }
    return top | {"admin": address(admin), "static_resources": resources}


def start(guide, config, threads=2):
    admin = config["admin"]["address"]["socket_address"]["port_value"]
    (path := guide.options["cwd"] / f"envoy-{admin}.json").write_text(json.dumps(config))
    envoy = guide.start(
        program("envoy", Path(sys.executable).parent),
        *("-c", path, "--disable-hot-restart", "--concurrency", threads, "--log-level", "warn"),
    )
    envoy.wait_for(lambda: fetch(f"http://127.0.0.1:{admin}/ready")[0] == 200)
    return envoy
