"""Servers' logs: their durations, units, stamps and the rows that are no jobs."""

import json

import numpy as np
import pytest

from queuetune.adapters.traces.reading import Options
from queuetune.adapters.traces.trace import open_trace
from tests import logs
from tests.logs import EPOCH, Request
from tests.reference import Traffic, poisson

POOL = poisson(1, 1200, 0.95, 4)
POOL = Traffic(POOL.time / 10, POOL.klass, POOL.service / 10 + 0.005, 4)
FEW = [Request(EPOCH + 2.5, 0.5), Request(EPOCH + 1, 3), Request(EPOCH + 8.75, 0.25)]


@pytest.fixture
def read(write):
    def read(content, **options):
        with open_trace(str(write(content)), Options(**options)) as trace:
            (jobs,) = trace.job_chunks()
            return trace, jobs

    return read


@pytest.mark.parametrize("tool", logs.FINE)
def test_a_log_gives_back_the_arrivals_servers_and_service_times(read, tool):
    trace, jobs = read(logs.FINE[tool](logs.requests_of(POOL)))
    assert (trace.logged.capacity[1:], trace.notes.skipped.total()) == ((4, True), 0)
    assert jobs.time + trace.origin - EPOCH == pytest.approx(POOL.time, abs=0.002)
    assert np.quantile(np.abs(jobs.size - POOL.service), 0.9) < 0.003
    assert set(jobs.hint.values()) == {"GET /items/{id}"}


@pytest.mark.parametrize("tool", logs.COARSE)
def test_stamps_in_whole_seconds_give_about_the_same(read, tool):
    trace, jobs = read(logs.COARSE[tool](logs.requests_of(POOL)))
    assert (len(jobs), trace.notes.skipped.total()) == (len(POOL.time), 0)
    assert 3 <= trace.logged.servers <= 6
    assert jobs.size.mean() / trace.logged.servers == pytest.approx(
        POOL.service.mean() / 4, rel=0.1
    )
    assert np.abs(jobs.time + trace.origin - EPOCH - POOL.time).mean() < 0.1
    assert "spread over it" in trace.notes.warnings["clock"]
    assert set(jobs.hint.values()) == {"GET /items/{id}"}


def test_the_shared_logs(cli, traces):
    folder = traces.parent / "logs"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        facts = cli.json("inspect", folder / name, *expected.get("flags", []))
        for key in ("jobs", "duration", "mean_size"):
            assert facts[key] == pytest.approx(expected[key]), (name, key)


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            "$msec|$request_time|$http_user_agent|$status",
            lambda r: f"{r.end:.3f}|{r.took:.3f}|a b|200",
        ),
        (
            'log_format t escape=json \'{"t":"$time_iso8601",\'\n  \'"u":"${upstream_response_time}"}\';',
            lambda r: f'{{"t":"{logs.stamp(r.end)[:19]}+00:00","u":"0.125, {r.took - 0.125:.3f}"}}',
        ),
        (
            r'LogFormat "%v %{%Y-%m-%d %T}t.%{msec_frac}t \"%r\" %>s %{ms}T %{Host}i" mine',
            lambda r: (
                f'site {logs.stamp(r.start, "%Y-%m-%d %T.%f")[:-3]} "GET / HTTP/1.1" 200 {r.took * 1e3:.0f} a'
            ),
        ),
        ("%h %{end:usec}t %D", lambda r: f"::1 {r.end * 1e6:.0f} {r.took * 1e6:.0f}"),
        (
            "%(t)s %({x-id}i)s %(M)s",
            lambda r: f"[{logs.stamp(r.end, '%d/%b/%Y:%H:%M:%S +0000')}] - {r.took * 1e3:.0f}",
        ),
        (
            r"log-format %ci:%cp\ %Ts.%ms\ %[src]\ %Tw/%Ta\ %ST\ %{+Q}r",
            lambda r: f'h[1]: 10.0.0.1:5 {r.start:.3f} x 0/{r.took * 1e3:.0f} 200 "GET / HTTP/1.1"',
        ),
        (
            "%DURATION% %REQ(X-ID)% %START_TIME%\\n",
            lambda r: f"{r.took * 1e3:.0f} 7 {logs.stamp(r.start)}",
        ),
    ],
    ids=[
        "nginx",
        "nginx's directive",
        "Apache's directive",
        "Apache",
        "gunicorn",
        "HAProxy",
        "Envoy",
    ],
)
def test_any_other_layout_is_read_by_its_format_string(read, log_format, line):
    trace, jobs = read(logs.lines(line)(FEW), log_format=log_format)
    assert (trace.origin, jobs.time.tolist()) == (EPOCH + 1, [0, 1.5, 7.75])
    assert jobs.size == pytest.approx([3, 0.5, 0.25])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1:02:05", 3725),
        ("2:05.5", 125.5),
        ("2-01:00:00", 176_400),
        ("1m2.5s", 62.5),
        ("125 ms", 0.125),
        ("40µs", 4e-5),
        ("7ns", 7e-9),
        ("PT1H", 3600),
    ],
)
def test_a_duration_may_state_its_unit(read, text, seconds):
    assert read(f"time,duration\n0,{text}\n")[1].size[0] == pytest.approx(seconds)


def test_a_unit_that_is_absurd_beside_the_rate_is_asked_for(cli, write):
    rows = "".join(
        f"{n / 20},{ms}\n"
        for n, ms in enumerate(np.random.default_rng(1).permutation(np.arange(1000) % 40 + 80))
    )
    path = write(f"time,elapsed\n{rows}")
    assert "--duration-unit ms" in cli.error("replay", path)
    assert "--duration-unit ms" in cli.json("inspect", path)["warnings"][0]
    assert cli.json("inspect", path, "--duration-unit", "ms")["mean_size"] == pytest.approx(0.0995)
    assert cli.json("replay", path, "--load", 0.5)["servers"] == 1
    tomcat = write(logs.lines(lambda r: f"{logs.combined(r, r.start)} 45")(FEW))
    assert "--duration-unit" in cli.error("replay", tomcat)


@pytest.mark.parametrize("tool", ["nginx", "Caddy", "JMeter", "Envoy"])
def test_bytes_are_the_size_on_request(read, tool):
    assert read((logs.COARSE | logs.FINE)[tool](FEW), size_column="bytes")[0].mean_size == 512


def test_flags_say_which_end_a_stamp_marks(read):
    table = f"at,took,till\n{EPOCH + 5},2,{EPOCH + 8}\n"
    timed = {"size_column": "took", "duration_unit": "s"}
    assert read(table, end_column="at", **timed)[0].origin == EPOCH + 3
    assert read(table, start_column="at", **timed)[0].origin == EPOCH + 5
    assert read(table, start_column="at", end_column="till")[0].mean_size == 3
    assert read(logs.COARSE["nginx"](FEW), start_column="time")[0].origin == EPOCH + 3
    assert read(logs.COARSE["Traefik"](FEW), end_column="time")[0].origin == EPOCH - 2


def test_refused_requests_are_demand_of_a_usual_size_and_never_were_inside(read):
    requests = logs.requests_of(POOL, 7)
    for tool in ("HAProxy", "Istio"):
        trace, jobs = read(logs.FINE[tool](requests))
        assert trace.logged.refused == sum(each.status == 503 for each in requests) > 100
        assert (len(jobs), trace.logged.capacity) == (len(requests), (7, 4, True))
        assert jobs.size.mean() == pytest.approx(POOL.service.mean(), rel=0.05)


def test_a_timeout_took_its_time_and_a_websocket_is_no_job(read):
    timeout = logs.haproxy(FEW[1]).replace("0/0/0/3000/3000 200", "0/1000/0/-1/31000 504")
    trace, jobs = read(f"{timeout}\n{logs.haproxy(FEW[0])}\n")
    assert (jobs.size.tolist(), trace.logged.timed_out) == ([30, 0.5], 1)
    trace, jobs = read(logs.COARSE["nginx"]([*FEW, Request(EPOCH, 900, 101)]))
    assert (len(jobs), trace.notes.not_jobs) == (3, 1)


def test_stated_waits_show_the_servers(read):
    leaves = POOL.run([3000])[0]
    rows = zip(POOL.time, leaves - POOL.service, leaves, strict=True)
    trace, jobs = read(
        "submit,start,end\n" + "".join(f"{a:.6f},{b:.6f},{c:.6f}\n" for a, b, c in rows)
    )
    assert (trace.logged.servers, trace.logged.takes_waits_out) == (4, False)
    assert jobs.size == pytest.approx(POOL.service, abs=1e-5)


@pytest.mark.parametrize("spread", [0.0, 0.2, 1.5])
@pytest.mark.parametrize("tool", ["Envoy", "nginx", "Apache"])
def test_a_log_without_a_line_shows_no_servers(read, tool, spread):
    service = np.random.default_rng(1).lognormal(-2, spread, len(POOL.time))
    requests = logs.requests_of(Traffic(POOL.time, POOL.klass, service, 500))
    trace, _ = read((logs.COARSE | logs.FINE)[tool](requests))
    assert (trace.logged.capacity.servers, trace.mean_size) == (
        None,
        pytest.approx(service.mean(), rel=0.01),
    )


def test_a_long_log_is_read_the_same_in_small_pieces(write, monkeypatch):
    def columns(tool):
        with open_trace(
            str(write((logs.COARSE | logs.FINE)[tool](logs.requests_of(POOL)))),
            Options(log_servers=4),
        ) as trace:
            return np.hstack([[jobs.time, jobs.size] for jobs in trace.job_chunks()])

    whole = {tool: columns(tool) for tool in ("nginx", "HAR", "Zipkin")}
    monkeypatch.setattr("queuetune.adapters.traces.text.stream.BLOCK", 9000)
    monkeypatch.setattr("queuetune.adapters.traces.jobs.spool.CHUNK", 512)
    for tool, expected in whole.items():
        assert columns(tool) == pytest.approx(expected, abs=1e-6)


def test_one_service_of_several_can_be_chosen(cli, write):
    spans = [
        logs.zipkin(r)[0] | {"localEndpoint": {"serviceName": n}}
        for r, n in zip(FEW, "aba", strict=True)
    ]
    path = write(json.dumps(spans))
    assert "--only localEndpoint.serviceName=" in cli.json("inspect", path)["warnings"][0]
    assert cli.json("inspect", path, "--only", "localEndpoint.serviceName=a")["jobs"] == 2


SACCT = "JobID    Submit              Start               End\n" + " ".join(
    "-" * n for n in (8, 19, 19, 19)
)


def test_sacct_in_columns(read):
    assert (
        read(f"{SACCT}\n7        2024-01-01T00:00:00 2024-01-01T00:01:00 2024-01-01T00:03:00\n")[
            0
        ].mean_size
        == 120
    )


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (
            "JobID  JobName  State ExitCode\n----- -------- ------ --------\n7  a FAILED 1:0\n",
            [],
            "--parsable2 --format=",
        ),
        (
            "Anrufe im Mai\n\nWann;Wer\n1;a\n2;b\n3;c\n",
            [],
            "among 'Wann', 'Wer': use --time-column",
        ),
        ("a b\n", ["--log-format", "$msec $status"], "does not fit a line such as 'a b'"),
        ("a b\n", ["--log-format", "$status"], "has no time"),
        ("a b\n", ["--log-format", "- []"], "single quotes"),
        ('<?xml version="1.0"?>\n<testResults>', [], "this is XML"),
        (b"7z\xbc\xaf\x27\x1c", [], "7z archive"),
        ('{\n"log": {"entries": [{"a": 1},\n{"b": }]}}', [], "object 2 is not valid JSON"),
        ("metric_name,timestamp,metric_value\nvus,1,1\n", [], "something other than a job"),
    ],
)
def test_a_refusal_names_the_cause_and_a_cure(cli, write, content, flags, words):
    assert words in cli.error("inspect", write(content), *flags)


def test_the_route_is_also_found_in_a_field_that_holds_the_whole_request(read):
    row = {"status": 200, "request": "GET /items/17?q=1 HTTP/1.1"}
    write = logs.lines(lambda r: row | {"msec": r.end, "request_time": r.took})
    assert set(read(write(FEW))[1].hint.values()) == {"GET /items/{id}"}


@pytest.mark.parametrize(
    ("path", "label"),
    [("/users/alice.smith/orders", "/users/{id}/orders"), ("/cart;jsessionid=abc", "/cart")],
)
def test_a_route_holds_no_name_or_secret(read, path, label):
    row = {"status": 200, "request": f"GET {path} HTTP/1.1"}
    write = logs.lines(lambda r: row | {"msec": r.end, "request_time": r.took})
    assert set(read(write(FEW))[1].hint.values()) == {f"GET {label}"}


@pytest.mark.parametrize("tool", ["JMeter", "Zipkin"])
def test_nor_does_the_name_of_a_sample_or_a_span(read, tool):
    text = logs.FINE[tool](FEW).replace("GET /items/{id}", "log in", 1)
    trace, jobs = read(text.replace("/items/{id}", "/users/alice?key=k"))
    assert set(jobs.hint.values()) == set(trace.routes[1:]) == {"log in", "GET /users/{id}"}


def test_only_paths_that_the_app_answered_become_routes(write):
    scans = [
        Request(EPOCH + n, 0.01, 404, f"/{word}") for n, word in enumerate(["admin", "backup"])
    ]
    missing = Request(EPOCH, 0.01, 404, "/items/9")
    with open_trace(str(write(logs.FINE["Envoy"]([*scans, missing, *FEW]))), Options()) as trace:
        assert trace.routes == ("", "GET /items/{id}")
        assert next(trace.requests())["route"].tolist() == [0, 1, 0, 1, 1, 1]
