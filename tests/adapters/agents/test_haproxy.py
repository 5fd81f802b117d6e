"""The agent on a real HAProxy, in front of a real pool."""

import http.client
import random
import re
import shlex
import signal
import socket
import subprocess
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from queuetune.adapters.agents.haproxy.admin import Admin, Counts
from queuetune.adapters.agents.haproxy.config import Ended
from queuetune.adapters.agents.haproxy.review import problems_in, uses_sc1
from queuetune.adapters.agents.haproxy.sequence import Sequence
from tests import apps
from tests.guides import Guide
from tests.plants import Job, Plant, best_fixed
from tests.processes import Client, Mosquitto, eventually, fetch, free_port, program

pytestmark = pytest.mark.haproxy


@pytest.fixture
def guide(tmp_path):
    with Guide("guides/haproxy.md", tmp_path) as guide:
        guide.pool = free_port()
        guide.enter_context(apps.start_backend(tmp_path, guide.pool, servers={0: 4}))
        guide.admin, guide.url = Admin(guide.socket, "app"), f"http://127.0.0.1:{guide.ports[8000]}"
        yield guide


def printed(guide, *flags):
    return subprocess.check_output(
        [*shlex.split(guide.blocks("sh")[0]), *flags], text=True, **guide.options
    )


@pytest.mark.system
def test_the_guide(guide):
    haproxy = apps.start_haproxy(guide, printed(guide), [guide.pool])
    guide.run(guide.blocks("sh")[1])
    metric, jobs = guide.service.metric, apps.load(1, 20, [60], 0.1)
    eventually(lambda: metric("queues"), 90)
    assert fetch(f"{guide.url}/health")[0] == fetch(f"{guide.url}/export/1")[0] == 200
    outcome = apps.request_all(guide.ports[8000], jobs, 1)
    eventually(
        lambda: metric("events_total", klass="default") == len(jobs) + len(outcome.latencies)
    )
    assert metric("events_total", event="drop") == outcome.refused
    assert (metric("events_total", klass="bulk"), metric("stream_faults_total")) == (2, 0)
    assert metric("latency_seconds", klass="default", percentile="50") == pytest.approx(
        sorted(outcome.latencies)[len(outcome.latencies) // 2], rel=0.15
    )
    ideal = [Job(time, n, work) for n, (time, work) in enumerate(jobs)]
    assert outcome.cost < 1.7 * best_fixed(Plant({0: 4}), ideal, {"a": 1})[1]
    assert "WARNING" not in haproxy.log.read_text()
    assert "queuetune" not in haproxy.log.read_text()  # The operator's own log is as it was.
    assert '"GET /export/1 HTTP/1.1"' in haproxy.log.read_text()


def adding(**lines):
    """An edit that puts a line of the operator's into the named sections: first, or last."""
    places = {
        "defaults": "    timeout queue 60s\n",
        "frontend": "    default_backend app\n",
        "frontend_end": "    no option dontlog-normal\n",
        "backend": "\nbackend app\n",
        "backend_end": "503 if { var(txn.queuetune_full) -m found }\n",
    }

    def edit(text):
        for place, line in lines.items():
            assert text.count(places[place]) == 1
            text = text.replace(places[place], f"{places[place]}    {line}\n")
        return text

    return edit


def as_listen(text):
    return (
        text.replace("frontend web", "listen app")
        .replace("\nbackend app\n", "\n")
        .replace("default_backend app", "")
    )


def toll(**totals):
    class_rules = {
        "min": 0,
        "max": 10**12,
        "usual": [1, 1],
        "labels": {},
        "first_step": 0,
        "steps": [],
    }
    return {"free": 1, "classes": {name: class_rules | {"total": n} for name, n in totals.items()}}


@contextmanager
def open_requests(guide, path, count):
    with ExitStack() as stack:
        for _ in range(count):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", guide.ports[8000])))
            client.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
        time.sleep(0.1)
        yield


class Bench:
    """HAProxy and an agent, with the test in the place of the service."""

    def __init__(self, guide, tmp_path, *flags, servers=None, edit=str, lines=None):
        self.guide, self.lines = guide, lines or printed(guide, *flags)
        self.servers = servers or [guide.pool]
        self.haproxy = apps.start_haproxy(guide, self.lines, self.servers, edit=edit)
        self.broker = guide.enter_context(Mosquitto(tmp_path))
        self.client = guide.enter_context(Client(self.broker.port, "queuetune/app/events"))
        self.version = 0

    def start_agent(self, *flags):
        before = {each.get("replica") for each in self.messages}
        command = shlex.split(self.guide.blocks("sh")[1].splitlines()[1])[:-2]
        agent = self.guide.start(*command, self.broker.url, *flags)
        agent.wait_for(lambda: {each["replica"] for each in self.messages} - before)
        return agent

    @property
    def messages(self):
        return self.client.on("queuetune/app/events")

    @property
    def events(self):
        return [
            pair
            for each in self.messages
            for pair in zip(each["event"], each["class"], strict=True)
        ]

    def column(self, key):
        return [v for each in self.messages for v in each.get(key, [None] * len(each["time"]))]

    def command(self, thresholds, **more):
        self.version += 1
        command = {"version": self.version, "thresholds": thresholds} | more
        self.client.send("queuetune/app/thresholds", command, retain=True)

    def limits(self):
        return {
            name: each[2:]
            for name, each in self.guide.admin.poll()[1].items()
            if each[2:] != (None, None)
        }

    def admitted(self, *paths, headers=None):
        """Of these requests, which overlap."""
        with ThreadPoolExecutor(len(paths)) as pool:
            answers = []
            for path in paths:
                answers.append(
                    pool.submit(fetch, f"{self.guide.url}{path}?seconds=0.8", headers=headers)
                )
                time.sleep(0.05)
        return [each.result()[0] == 200 for each in answers]


@pytest.mark.system
def test_limits_hold_by_class_within_the_agents_bounds_and_are_restored(guide, tmp_path):
    bench = Bench(guide, tmp_path, "--threshold", "3", "--header", "x-tier=gold")
    agent = bench.start_agent("--min", "2", "--max", "bulk=2")
    bench.command({"default": 0, "bulk": 99, "gold": 4, "a;shutdown frontend web": 1})
    eventually(
        lambda: bench.limits() == {"default": (2, None), "bulk": (2, None), "gold": (4, None)}
    )
    assert bench.admitted("/", "/", "/exports", "/export", "/health") == [
        True,
        True,
        False,
        True,
        True,
    ]
    assert bench.admitted(*"////", headers={"x-tier": "gold"}) == [True] * 4
    for switch, admitted in (("admit_all", 5), ("restore", 3)):
        before = bench.limits()
        bench.command({"default": 1}, **{switch: True})
        eventually(lambda before=before: bench.limits() != before)
        assert sum(bench.admitted(*"/////")) == admitted
    bench.command({"default": 2})
    eventually(lambda: bench.limits().get("default") == (2, None))
    assert agent.stop() == 0
    assert bench.admitted(*"////") == [True, True, True, False]
    assert bench.messages[-1]["last"]


@pytest.mark.system
def test_a_dry_run_reports_and_sets_nothing(guide, tmp_path):
    bench = Bench(guide, tmp_path)
    agent = bench.start_agent("--dry-run")
    bench.command({"default": 1})
    agent.wait_for(lambda: "would set" in agent.log.read_text())
    assert (bench.admitted("/", "/"), bench.limits()) == ([True, True], {})
    eventually(lambda: bench.messages[-1].get("thresholds") == {"default": 10**12})


@pytest.mark.system
def test_it_outlives_a_reload_and_its_own_death(guide, tmp_path):
    bench = Bench(guide, tmp_path)
    agent = bench.start_agent()
    bench.command({"default": 1})
    eventually(bench.limits)
    new = apps.start_haproxy(guide, bench.lines, bench.servers, "-sf", bench.haproxy.process.pid)
    assert bench.haproxy.process.wait(20) == 0
    eventually(lambda: guide.admin.poll()[0] == new.process.pid and bench.limits())
    assert bench.admitted("/", "/") == [True, False]
    eventually(lambda: [event for event, _ in bench.events] == ["arrival", "drop", "departure"])

    agent.kill()
    assert bench.admitted("/", "/") == [True, False]
    bench.client.send("queuetune/app/thresholds", b"", retain=True)
    agent = bench.start_agent()
    time.sleep(1.5)  # HAProxy's ring connects again after a second, and may repeat itself.
    assert bench.admitted("/", "/") == [True, False]
    eventually(lambda: len(bench.events) >= 6)
    agent.process.send_signal(signal.SIGINT)
    assert (agent.process.wait(20), bench.limits()) == (0, {})
    assert [event for event, _ in bench.events] == ["arrival", "drop", "departure"] * 2


@pytest.mark.system
def test_abandons_and_the_live_servers_are_reported(guide, tmp_path):
    servers = [f"{guide.pool} maxconn 1", f"{guide.pool} maxconn 2"]
    edit = adding(defaults="option abortonclose", backend_end="option abortonclose")
    bench = Bench(guide, tmp_path, servers=servers, edit=edit)
    assert "no option abortonclose" in bench.start_agent().log.read_text()
    assert bench.messages[-1]["servers"] is None
    with open_requests(guide, "/?sleep=60", 3):
        eventually(lambda: len(bench.events) == 3)
        with open_requests(guide, "/", 1):
            eventually(lambda: len(bench.events) == 4)
        eventually(lambda: len(bench.events) == 5)
        assert bench.events[4] == ("abandon", "default")
    eventually(lambda: len(bench.events) == 8 and bench.messages[-1]["servers"] == 3)
    guide.admin.run(["disable server app/s1"])
    eventually(lambda: fetch(guide.url) and bench.messages[-1]["servers"] == 1)


def test_events_get_their_logged_times_and_a_lost_line_is_made_up_for():
    sequence = Sequence(7, 0.0, {})
    lines = {
        10: (2, 0.105, 0.105, "drop"),
        13: (3, 0.111, 0.121, "departure"),
        60: (1, 0.1, 0.59, "departure"),
    }
    for poll in range(1, 330):
        if poll in lines:
            number, came, left, event = lines[poll]
            sequence.add_line(Ended(7, "a", number, came, left, 5, event))
        offered = 0 if poll < 10 else 2 if poll < 12 else 3 if poll < 20 else 4
        content = (10 <= poll < 59) + (poll == 12) + (20 <= poll < 30)
        sequence.add_poll(poll / 100 + 0.006, {"a": Counts(offered, content, None, None)})
    message = sequence.take({})
    assert message["id"] == ["a/1", "a/2", "a/3", "a/3", "a/4", "a/1"]
    assert message["time"] == pytest.approx([0.1, 0.105, 0.111, 0.121, 0.2, 0.59], abs=0.005)
    assert (message["content"], message["thresholds"], sequence.corrections) == (
        {"a": 0},
        {"a": 5},
        1,
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--print-config", "--route", "/a }=x"], "--route: write it"),
        (["--print-config", "--header", "x-tier"], "list its classes"),
        (["--print-config", "--threshold", "a b=1"], "only letters"),
        (["--route", "/a=b"], "add --print-config"),
        (["--socket", "nowhere"], "No such file or directory; see --socket"),
    ],
)
def test_bad_flags_are_explained(cli, flags, words):
    assert words in cli.error("agent", "haproxy", "--backend", "app", *flags)


@pytest.mark.system
@pytest.mark.parametrize("edit", [str, as_listen])
def test_a_toll_counts_no_exempt_request_and_admits_exactly_its_total(guide, tmp_path, edit):
    bench = Bench(guide, tmp_path, edit=edit)
    agent = bench.start_agent()
    bench.command({"default": 1, "bulk": 1}, toll=toll(default=4, bulk=2))
    eventually(lambda: len(bench.limits()) == 2)
    with open_requests(guide, "/health?sleep=60", 2):
        admitted = bench.admitted("/", "/export", "/export", "/", "/", "/")
        assert admitted == [True, True, False, True, True, False]
    eventually(lambda: bench.messages[-1]["tolled"])
    assert bench.messages[-1]["thresholds"] == {"default": 1, "bulk": 1}
    assert "warning" not in agent.log.read_text()


def learn(bench, *paths):
    """Until a request for each path is reported with a route."""

    def have_routes():
        count = len(bench.events) + 2 * len(paths)
        for path in paths:
            fetch(bench.guide.url + path)
        eventually(lambda: len(bench.events) >= count)
        return all(bench.column("route")[-2 * len(paths) :])

    eventually(have_routes)


@pytest.mark.system
def test_routes_are_learnt_limited_and_outlive_a_reload_and_the_agent(guide, tmp_path):
    bench = Bench(guide, tmp_path)
    agent = bench.start_agent()
    learn(bench, "/users/11/orders;jsessionid=secret", "/users/me/orders", "/zanzibar?status=500")
    orders, odd = "GET /users/{id}/orders", f"GET /{{~{zlib.crc32(b'zanzibar') % 256:02x}}}"
    assert set(bench.column("route")) - {None} == {orders, "GET /users/me/orders", odd}
    pairs = zip(bench.column("route"), bench.column("failed"), strict=True)
    assert {route for route, failed in pairs if failed} - {None} == {odd}
    assert not re.search("zanzibar|secret", str(bench.messages) + agent.log.read_text())

    routes = {orders: {"limits": {"default": 1}}, "": {"limits": {"default": 1}}}
    bench.command({"default": 4}, routes=routes)
    eventually(lambda: len(bench.limits()) == 3)
    paths = "/users/al/orders", "/users/7/orders/", "/x1y2", "/z3y4", *["/users/me/orders"] * 3
    assert bench.admitted(*paths) == [True, False, True, False, True, True, False]
    bench.command({"default": 4}, routes=routes, min={"default": 2})
    eventually(lambda: bench.limits()["default/"] == (1, 2))
    assert bench.admitted(*["/users/1/orders"] * 3) == [True, True, False]

    new = apps.start_haproxy(guide, bench.lines, bench.servers, "-sf", bench.haproxy.process.pid)
    eventually(lambda: guide.admin.poll()[0] == new.process.pid and guide.admin.route_map())
    agent.kill()
    agent = bench.start_agent()
    bench.command({"default": 9}, routes=routes)
    with open_requests(guide, "/users/1/orders?sleep=60", 1):
        eventually(lambda: fetch(f"{guide.url}/users/2/orders")[0] == 503)
        agent.process.send_signal(signal.SIGSTOP)
        guide.admin.run([f"set table {guide.admin.table} key / data.gpt0 {int(time.time())}"])
        assert fetch(f"{guide.url}/users/2/orders")[0] == 200  # The agent's lease is over.
        agent.process.send_signal(signal.SIGCONT)
    assert (agent.stop(), bench.limits(), guide.admin.route_map()) == (0, {}, [])


@pytest.mark.system
def test_no_paths_make_the_tables_grow_without_bound(guide, tmp_path):
    bench = Bench(guide, tmp_path)
    bench.start_agent()
    learn(bench, "/", "/cart")
    rng, client = random.Random(1), http.client.HTTPConnection("127.0.0.1", guide.ports[8000])

    def scan(status):
        count = len(bench.events) + 800
        for _ in range(400):
            words = ("".join(rng.choices('abcdefgh"]\\;', [9] * 8 + [1] * 4, k=5)) for _ in "123")
            client.request("GET", f"/{'/'.join(words)}/{'a' * 900}?status={status}")
            client.getresponse().read()
        client.close()
        eventually(lambda: len(bench.events) == count)

    scan(404)
    assert len(guide.admin.route_map()) == 2
    scan(200)
    eventually(lambda: 50 < len(guide.admin.route_map()) <= 200)
    scan(200)
    assert len(guide.admin.poll()[1]) <= 202


@pytest.mark.system
def test_the_operators_own_use_of_sc1_goes_first(guide, tmp_path):
    rules = "stick-table type ip size 9 store http_req_cnt", "http-request track-sc1 src"
    rules += ("http-request deny if { sc1_http_req_cnt gt 8 }",)
    bench = Bench(guide, tmp_path, edit=adding(backend_end="\n".join(rules)))
    agent = bench.start_agent()
    assert all(fetch(guide.url + path)[0] == 200 for path in ("/", "/cart") * 4)
    eventually(lambda: len(bench.events) == 16)
    assert fetch(guide.url)[0] == 403
    assert (guide.admin.route_map(), "sc1" in agent.log.read_text()) == ([], True)


@pytest.mark.system
def test_clients_that_hang_up_do_not_get_past_maxconn(guide, tmp_path):
    edit = adding(defaults="option abortonclose")  # as from HAProxy 3.3 on
    bench = Bench(guide, tmp_path, servers=[f"{guide.pool} maxconn 2"], edit=edit)
    bench.start_agent()
    for _ in range(4):
        with open_requests(guide, "/?seconds=1", 1):
            pass
    eventually(lambda: len(bench.events) == 8)
    times = [time for each in bench.messages for time in each["time"]]
    assert [event for event, _ in bench.events] == ["arrival"] * 4 + ["departure"] * 4
    assert (times[4] - times[0] > 0.9, times[6] - times[0] > 1.9) == (True, True)


@pytest.mark.system
@pytest.mark.parametrize(
    ("options", "edit", "expected"),
    [
        (["minconn 2 maxconn 50"], adding(backend="fullconn 1000"), 2),
        (["maxconn 2 backup"] * 2, adding(backend="option allbackups"), 4),
        (["maxconn 2 backup"] * 2, str, 2),
        (["maxconn 3"], lambda text: text.replace("frontend web", "frontend app"), 3),
    ],
)
def test_the_servers_are_those_that_haproxy_really_uses(guide, tmp_path, options, edit, expected):
    bench = Bench(guide, tmp_path, servers=[f"{guide.pool} {each}" for each in options], edit=edit)
    bench.start_agent()
    bench.admitted(*"/" * 9)
    assert bench.messages[-1]["servers"] == expected


@pytest.mark.system
def test_what_the_operators_own_rules_answer_is_neither_abandoned_nor_our_rejection(
    guide, tmp_path
):
    rules = "return status 204", "redirect location /", "deny", "deny deny_status 503"
    lines = "\n".join(f"http-request {rule} if {{ path /{n} }}" for n, rule in enumerate(rules))
    bench = Bench(guide, tmp_path, edit=adding(backend_end=lines))
    bench.start_agent()
    assert [fetch(f"{guide.url}/{n}")[0] for n in range(4)] == [204, 200, 403, 503]
    eventually(lambda: len(bench.events) == 10)
    assert {event for event, _ in bench.events} == {"arrival", "departure"}
    assert not any(bench.column("failed"))
    guide.admin.run(["disable server app/s0"])
    assert fetch(guide.url)[0] == 503
    eventually(lambda: bench.column("failed")[10:] and bench.column("failed")[-1])


@pytest.mark.system
def test_a_log_in_the_format_of_rfc_5424_stays_valid(guide, tmp_path):
    bench = Bench(guide, tmp_path, edit=adding(frontend="log stdout format rfc5424 local0"))
    fetch(guide.url)
    line = eventually(
        lambda: re.search(r"<\d+>1 (?:\S+ ){5}(.*) 127", bench.haproxy.log.read_text())
    )
    assert re.fullmatch(r'-|\[\w+@\d+( \w+="[^"\]\\]*")+\]', line[1])
    version = subprocess.check_output([program("haproxy"), "-v"], text=True).split()[2]
    assert line[1] == "-" or version < "3.1"


@pytest.mark.system
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (adding(frontend_end="option dontlog-normal"), "add `no option dontlog-normal`"),
        (adding(frontend_end="option logasap"), "add `no option logasap`"),
        (lambda text: text.replace("_full", "_other"), "the lines that --print-config gives now"),
        (adding(backend="http-request allow"), "put our lines first"),
    ],
)
def test_a_config_that_cannot_work_is_refused_at_the_start(guide, cli, edit, words):
    apps.start_haproxy(guide, printed(guide), [guide.pool], edit=edit)
    for backend, expected in ("app", words), ("other", "add the lines"):
        flags = "--backend", backend, "--socket", guide.socket
        assert expected in cli.error("agent", "haproxy", *flags)


def test_only_the_options_that_reach_our_frontends_count():
    config = """
        defaults quiet
            option logasap
        defaults
            option httplog  # option logasap
        frontend other from quiet
            default_backend elsewhere
        frontend mended from quiet
            no option logasap
            log-format "%ci"
            log ring@queuetune-app local0
            use_backend app if { path /a }
        frontend bare
            .if defined(DEBUG)
            option dontlog-normal
            http-request track-sc1 src
            .endif
            default_backend app
    """
    (problem,) = problems_in(config, "app")
    assert problem == ("frontend bare lacks the log lines of --print-config", False)
    assert (uses_sc1(config, "app"), uses_sc1(config, "elsewhere")) == (True, False)


@pytest.mark.system
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (adding(frontend_end="option logasap"), "logasap"),
        (adding(backend="http-request allow"), "do not pass our lines"),
        (adding(frontend_end="option dontlog-normal"), "Has each frontend the log lines"),
    ],
)
def test_with_no_config_to_read_the_counters_show_the_fault(guide, tmp_path, edit, words):
    bench = Bench(guide, tmp_path, edit=edit)
    (tmp_path / "haproxy.cfg").unlink()
    agent = bench.start_agent()
    agent.wait_for(
        lambda: bench.admitted(*["/slow-body"] * 8) and words in agent.log.read_text(), 30
    )
    if "log lines" in words:
        eventually(lambda: bench.messages[-1]["content"] == {"default": 0})
