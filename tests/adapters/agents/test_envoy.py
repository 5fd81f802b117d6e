"""The agent beside a real Envoy."""

import json
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import grpc
import numpy as np
import pytest
import yaml

from queuetune.adapters.agents.envoy.admin import EnvoyAdmin
from queuetune.adapters.agents.envoy.audit import EnvoyAudit
from queuetune.adapters.agents.envoy.config import Entry, config_lines
from queuetune.adapters.agents.envoy.requests import RequestEvents
from queuetune.adapters.agents.proxy_routes import LearntRoutes, RouteLimits
from queuetune.adapters.client.admission.commands import CommandFilter, LocalRouteLimit, Orders
from tests import apps, envoy
from tests.guides import Guide
from tests.processes import Client, Mosquitto, eventually, fetch, free_port
from tests.web_apps import answers_to, spans_of

pytestmark = pytest.mark.envoy

ODD = "outbound|80||app.shop.svc"
HTTP2 = {
    "typed_extension_protocol_options": {
        "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
            "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
            "explicit_http_config": {"http2_protocol_options": {}},
        }
    }
}


@pytest.fixture
def guide(tmp_path):
    with Guide("guides/envoy.md", tmp_path) as guide:
        guide.pool = free_port()
        guide.app = guide.enter_context(apps.start_backend(tmp_path, guide.pool, servers={0: 4}))
        yield guide


class Bench:
    """Envoy and an agent, with the test in the place of the service."""

    def __init__(self, guide, name="app", routes=(), pool=None, edit=None, **cluster):
        self.guide, self.name, self.port, self.version = guide, name, guide.ports[8000], 0
        printed = config_lines(name, guide.ports[5515], ["/health=none"])
        routes = [*routes, envoy.route("/other", "other"), envoy.route("/", name)]
        clusters = [
            envoy.cluster(name, pool or guide.pool, **cluster),
            envoy.cluster("other", guide.pool),
        ]
        self.config = envoy.pasted(printed, guide.ports[9901], self.port, routes, clusters)
        if edit:
            edit(self.config)
        self.envoy = envoy.start(guide, self.config)
        self.admin = EnvoyAdmin(f"127.0.0.1:{guide.ports[9901]}", name)
        self.broker = guide.enter_context(Mosquitto(guide.options["cwd"]))
        self.client = guide.enter_context(Client(self.broker.port, "queuetune/q/events"))
        self.flags = "--admin", f"127.0.0.1:{guide.ports[9901]}", "--log-port", guide.ports[5515]

    def start_agent(self, *flags):
        before = len(self.messages)
        command = "queuetune", "agent", "envoy", "--cluster", self.name, "--queue", "q", *self.flags
        agent = self.guide.start(*command, "--broker", self.broker.url, *flags)
        agent.wait_for(lambda: len(self.messages) > before)
        return agent

    @property
    def messages(self):
        return self.client.on("queuetune/q/events")

    def column(self, key):
        return [v for each in self.messages for v in each.get(key, [None] * len(each["time"]))]

    def has_had(self, **events):
        eventually(lambda: Counter(self.column("event")) == events, 10)

    def command(self, limit, **more):
        self.version += 1
        command = {"version": self.version, "thresholds": {"default": limit}} | more
        self.client.send("queuetune/q/thresholds", command, retain=True)

    def limit_to(self, limit):
        self.command(limit)
        eventually(lambda: self.admin.state().limit == limit)

    def status(self, path="/"):
        return fetch(f"http://127.0.0.1:{self.port}{path}")[0]

    @contextmanager
    def holding(self, count, path="/?seconds=30"):
        with ExitStack() as stack:
            active = self.admin.state().active
            for _ in range(count):
                client = stack.enter_context(socket.create_connection(("127.0.0.1", self.port)))
                client.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
            eventually(lambda: self.admin.state().active == active + count)
            yield


@pytest.mark.system
def test_the_guide(guide):
    printed = guide.output(*guide.blocks("sh")[0].split())
    app = [envoy.route("/", "app")], [envoy.cluster("app", guide.pool)]
    envoy.start(guide, envoy.pasted(printed, guide.ports[9901], guide.ports[8000], *app))
    guide.run(guide.blocks("sh")[1])
    metric = guide.service.metric
    eventually(lambda: metric("queues"), 90)
    answers = answers_to(guide.ports[8000], spans_of(1, 0.1, (5, 16, 1), (10, 80, 1)))
    eventually(lambda: metric("events_total", event="departure") == answers.served.sum())
    assert metric("events_total", event="drop") == (~answers.served).sum() > 200
    assert metric("content") == metric("stream_faults_total") == 0
    assert np.median(answers.seconds[answers.served & (answers.sent > 10)]) < 0.6


@pytest.mark.system
def test_only_the_clusters_own_requests_count_and_are_limited(guide):
    checks = {"timeout": "1s", "interval": "0.05s", "no_traffic_interval": "0.05s"}
    checks |= {"unhealthy_threshold": 1, "healthy_threshold": 1, "http_health_check": {"path": "/"}}
    bench = Bench(guide, ODD, alt_stat_name="shop", health_checks=[checks])
    agent = bench.start_agent()
    assert [bench.status(f"/users/{n}?key=secret") for n in (11, 12)] == [200, 200]
    bench.limit_to(2)
    with bench.holding(1, "/health/stream?seconds=30"), bench.holding(2):
        assert [bench.status(each) for each in ("/", "/health", "/other")] == [503, 200, 200]
        time.sleep(2)  # so that the counts are compared
        assert bench.messages[-1]["content"] == {"default": 2}
    bench.has_had(arrival=4, departure=2, drop=1, abandon=2)
    assert bench.column("hint")[2] == "GET /users/{id}"
    assert bench.column("id")[0] == bench.column("id")[1] != bench.column("id")[2]
    assert "warning" not in agent.log.read_text()


@pytest.mark.system
def test_each_try_counts_also_when_the_app_is_down_and_a_rejection_is_not_retried(guide):
    policy = {"retry_on": "5xx,reset", "num_retries": 2, "per_try_timeout": "0.1s"}
    bench = Bench(guide, routes=[envoy.route("/again", "app", retry_policy=policy)])
    bench.start_agent()
    assert bench.status("/again?seconds=0.3") == 504
    bench.limit_to(1)
    with bench.holding(1):
        assert bench.status("/again") == 503
    bench.has_had(arrival=4, departure=3, abandon=1, drop=1)
    assert sum(filter(None, bench.column("failed"))) == 3

    bench.limit_to(9)
    guide.app.kill()
    assert bench.status("/health") == bench.status() == 503
    bench.has_had(arrival=5, departure=4, abandon=1, drop=1)
    assert bench.column("failed")[-1]


@pytest.mark.system
def test_a_breaker_is_cut_only_for_most_of_its_requests_and_a_route_can_have_its_own(guide):
    bench = Bench(guide, alt_stat_name="shop")
    agent, pay, cart = bench.start_agent(), "GET /users/{id}/orders", "GET /cart"
    paths = ["/cart"] * 3 + ["/users/11/orders?status=500"]
    eventually(lambda: list(map(bench.status, paths)) and pay in bench.column("route"))
    assert [bench.status(each) for each in paths * 25] == [200, 200, 200, 500] * 25
    pairs = zip(bench.column("route"), bench.column("failed"), strict=True)
    assert {route for route, failed in pairs if failed} - {None} == {pay}

    bench.command(99, routes={pay: {"limits": {"default": 2}}, cart: {"limits": {"default": 5}}})
    eventually(lambda: bench.admin.state().limit == 7)
    bench.command(99, routes={pay: {"limits": {"default": 2}}})
    agent.wait_for(lambda: "--route '/users/{id}/orders=CLASS'" in agent.log.read_text())
    assert bench.admin.state().limit == 99

    flags = *bench.flags, "--print-config", "--route", "/users/{id}/orders=pay"
    printed = guide.output("queuetune", "agent", "envoy", "--cluster", "app", *map(str, flags))
    app = [envoy.route("/", "app")], [envoy.cluster("app", guide.pool, alt_stat_name="shop")]
    bench.envoy.kill()
    envoy.start(guide, envoy.pasted(printed, guide.ports[9901], bench.port, *app))
    eventually(lambda: bench.status("/users/12/orders?a=b") and "pay" in bench.column("class"))
    bench.command(99, routes={pay: {"limits": {"pay": 1}}})
    eventually(lambda: bench.admin.states()["pay"].limit == 1)
    with socket.create_connection(("127.0.0.1", bench.port)) as client:
        client.sendall(b"GET /users/1/orders?sleep=60 HTTP/1.1\r\nHost: a\r\n\r\n")
        eventually(lambda: bench.admin.states()["pay"].active)
        assert [bench.status(each) for each in ("/users/2/orders", "/users/2")] == [503, 200]
    eventually(lambda: "drop" in bench.column("event"))
    assert bench.messages[-1]["thresholds"] == {"default": 99, "pay": 1024}
    bench.command(99)
    eventually(lambda: bench.admin.states()["pay"].limit == 1024)
    assert [each["route"]["timeout"] for each in yaml.safe_load(printed.split("\n\n")[2])] == [
        "0s"
    ] * 2


@pytest.mark.system
def test_grpc_calls_and_streams_on_one_connection(guide):
    def stream(request, context):
        yield b"first"
        eventually(lambda: not context.is_active())

    handlers = {
        "Call": grpc.unary_unary_rpc_method_handler(lambda request, _: request),
        "Fail": grpc.unary_unary_rpc_method_handler(lambda request, _: 1 / 0),
        "Stream": grpc.unary_stream_rpc_method_handler(stream),
    }
    server = grpc.server(
        ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("s", handlers)]
    )
    port = server.add_insecure_port(f"127.0.0.1:{free_port()}")
    server.start()
    guide.callback(server.stop, 0)
    bench = Bench(guide, pool=port, **HTTP2)
    bench.start_agent()
    bench.limit_to(2)
    with grpc.insecure_channel(
        f"127.0.0.1:{bench.port}", [("grpc.enable_http_proxy", 0)]
    ) as channel:
        call = channel.unary_unary("/s/Call")
        assert call(b"hello") == b"hello"
        with pytest.raises(grpc.RpcError):
            channel.unary_unary("/s/Fail")(b"")
        streams = [channel.unary_stream("/s/Stream")(b"") for _ in range(2)]
        assert list(map(next, streams)) == [b"first"] * 2
        with pytest.raises(grpc.RpcError) as error:
            call(b"")
        assert error.value.code() == grpc.StatusCode.UNAVAILABLE
        bench.has_had(arrival=4, departure=2, drop=1)
    bench.has_had(arrival=4, departure=4, drop=1)
    assert [n for n, failed in enumerate(bench.column("failed")) if failed] == [3]


@pytest.mark.system
def test_the_limit_is_bounded_follows_a_restart_and_is_restored(guide):
    bench = Bench(guide, circuit_breakers={"thresholds": [{"max_requests": 77}]})
    with bench.holding(2):
        agent = bench.start_agent("--min", 3, "--max", 9)
        assert (bench.messages[0]["content"], bench.messages[0]["thresholds"]) == (
            {"default": 2},
            {"default": 77},
        )
    for limit, more, held in [
        (1, {}, 3),
        (5, {"restore": True}, 77),
        (5, {"admit_all": True}, 2**31 - 1),
        (50, {}, 9),
    ]:
        bench.command(limit, **more)
        eventually(lambda held=held: bench.admin.state().limit == held)
    with bench.holding(1):
        bench.envoy.kill()
    envoy.start(guide, bench.config)
    eventually(lambda: bench.admin.state().limit == 9)
    eventually(lambda: bench.status() and bench.messages[-1].get("content") == {"default": 0})
    assert (agent.stop(), bench.admin.state().limit) == (0, 77)

    agent = bench.start_agent("--dry-run")
    agent.wait_for(lambda: "would set" in agent.log.read_text() and bench.status())
    assert (agent.stop(), bench.admin.state().limit) == (0, 77)


@pytest.mark.system
def test_a_listener_without_our_lines_lifts_the_limit(guide):
    bare = envoy.listener(port := free_port(), [envoy.route("/", "app")])
    bench = Bench(guide, edit=lambda config: config["static_resources"]["listeners"].append(bare))
    agent = bench.start_agent()
    bench.limit_to(3)
    eventually(lambda: fetch(f"http://127.0.0.1:{port}/") and bench.admin.state().limit == 1024)
    assert "not in our log" in agent.log.read_text()
    eventually(lambda: bench.status() and bench.admin.state().limit == 3)


@pytest.mark.system
def test_what_cannot_work_is_said_at_the_start(guide, cli):
    def without_admin_layer(config):
        config["layered_runtime"] = {"layers": [{"name": "a", "static_layer": {}}]}

    few = {"thresholds": [{"max_connections": 4}]}
    bench = Bench(guide, edit=without_admin_layer, circuit_breakers=few)
    for flags, words in {
        (): "no admin layer",
        ("--cluster", "ap"): "no cluster 'ap'. It has",
        ("--log-port", 1): "add the lines of --print-config",
        ("--admin", f"127.0.0.1:{free_port()}"): "refused; see --admin",
        ("--admin", f"127.0.0.1:{guide.pool}"): "does not answer as Envoy",
        ("--admin", "a:b"): "HOST:PORT",
        ("--print-config", "--route", "/a b=bulk"): "--route: write it",
        ("--print-config", "--route", "/a=b", "--admin", f"127.0.0.1:{free_port()}"): "running",
    }.items():
        assert words in cli.error("agent", "envoy", "--cluster", "app", *bench.flags, *flags)
    agent = bench.start_agent("--dry-run")
    assert "max_connections" in agent.log.read_text()
    with socket.create_connection(("127.0.0.1", guide.ports[5515])) as stranger:
        stranger.sendall(json.dumps(bench.config).encode())
    assert bench.status() == 200
    bench.has_had(arrival=1, departure=1)


def test_a_lost_end_is_set_right_by_envoys_own_count():
    requests = RequestEvents(0, {}, LearntRoutes())
    for n in range(3):
        requests.add(Entry(n, True, str(n), "default", "GET", "/"))
    for n, active in enumerate([1, 3, 2, 1, 2, 2]):
        requests.add_poll(3 + n, 3 + n, {"default": active})
    requests.release(10)
    assert requests.take()["content"] == {"default": 3}
    requests.add_poll(11, 11, {"default": 2})
    requests.release(12)
    assert requests.take()["content"] == {"default": 2}


@pytest.mark.parametrize(("logged_every", "is_blind"), [(1, False), (2, True)])
def test_counts_of_different_moments_are_no_mismatch_when_a_spike_begins(logged_every, is_blind):
    """After 5 quiet seconds, 1,000 requests come each second. The log is 0.1 s late."""
    starts = (5.05 + np.arange(7000) / 1000).tolist()
    audit, requests = EnvoyAudit(0, 0), RequestEvents(0, {}, LearntRoutes())
    logged, verdicts = list(enumerate(starts))[::logged_every], []
    for now in np.arange(0.3, 12, 0.3):
        while logged and logged[0][1] < now - 0.1:
            n, began = logged.pop(0)
            audit.add_start(began)
            requests.add(Entry(began, True, str(n), "default", "GET", "/"))
        requests.release(now - 0.1)
        total = int(np.searchsorted(starts, now))
        audit.add_poll(now - 0.005, now + 0.005, total)
        requests.add_poll(now - 0.005, now + 0.005, {"default": total})
        verdicts.append(audit.is_blind)
    assert any(verdicts) == (requests.corrections > 0) == is_blind


@pytest.mark.parametrize(
    ("prices", "requests", "are_reported"),
    [
        ({"*": 1}, ["a /cart", "a /cart", "b /cart"], False),
        ({"*": 1}, ["a /cart", "b /search"], True),
        ({"a": 1, "b": 6}, ["a /cart", "b /search"], False),
        ({"a": 1, "b": 6}, ["a /cart", "b /search", "b /export"], True),
    ],
)
def test_routes_are_reported_once_they_tell_more_than_the_classes(prices, requests, are_reported):
    routes = LearntRoutes()
    routes.note_settings({"drop_cost": prices})
    for class_, path in map(str.split, [*requests * 3, "a /about"]):
        assert routes.learn(class_, "GET", path, 200) == f"GET {path}"
    assert routes.are_reported == are_reported


def test_route_limits_lapse_while_the_service_is_away(monkeypatch):
    limits = RouteLimits(CommandFilter(1, None))
    limits.obey(
        Orders({}, {}, None, routes={"*": LocalRouteLimit({"a": 2}), "r": LocalRouteLimit({})})
    )
    assert (bool(limits), limits.of("r", "a"), limits.of("other", "a")) == (True, None, 2)
    later = time.monotonic() + 11
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert not limits
    limits.note_service()
    assert limits
