"""Logs with other lines in them, wrapped ones, unknown ones and overloaded ones."""

import heapq
import json
import shlex
import tracemalloc

import numpy as np
import pytest

from tests import logs
from tests.logs import EPOCH, Request, stamp

FEW = [Request(EPOCH + 1, 0.25), Request(EPOCH + 3, 0.5), Request(EPOCH + 9, 0.75)]


def text_of(line, requests=FEW):
    return "".join(f"{line(each)}\n" for each in requests)


def ms(request):
    return f"{request.took * 1e3:.0f}"


def local(time):
    return stamp(time, "%Y-%m-%d %H:%M:%S,%f")[:-3]


def pino(r):
    common = {"level": 30, "time": round(r.end * 1e3), "reqId": "a"}
    lines = (
        {"req": {"url": "/"}},
        {"res": {"statusCode": 503}, "err": {"type": "Error"}},
        {"res": {"statusCode": 200}, "responseTime": r.took * 1e3},
    )
    return "\n".join(json.dumps(common | each) for each in lines)


def lograge(r):
    return f"method=GET path=/ format=html controller=Shop action=show status=200 duration={ms(r)}.00 view=1.2"


def caddy(r):
    line = {"ts": r.end, "duration": r.took, "request": {"uri": "/"}, "status": 502}
    return "\n".join(
        json.dumps(line | {"logger": f"http.log.{each}.log0"}) for each in ("error", "access")
    )


def alb(r):
    took, status = ("-1 -1 -1", "504 -") if r.took > 0.6 else (f"0.001 {r.took} 0.000", "200 200")
    return f'http {stamp(r.end)} app/a 10.0.0.1:1 10.0.0.2:80 {took} {status} 34 366 "GET http://a:80/ HTTP/1.1" "curl" - - arn "Root=1" "-" "-" 0 {stamp(r.start)} "forward" "-" "-"'


LOGS = {
    "Fastify": text_of(pino),
    "Fastify after a banner": "> shop@1.0 start\n> node app.js\n" + text_of(pino),
    "Google Cloud": text_of(lambda r: json.dumps({"timestamp": stamp(r.start), "httpRequest": {"latency": f"{r.took}s", "status": 200}}) + "\n" + json.dumps({"timestamp": stamp(r.end), "textPayload": "a"}), FEW[::-1]),
    "Heroku": text_of(lambda r: f'{stamp(r.end)} app[web.1]: {lograge(r)}\n{stamp(r.end)} app[web.1]: Completed 200 OK in 1ms\n{stamp(r.end)} heroku[router]: at=info method=GET path="/a b=1" dyno=web.1 connect=1ms service={ms(r)}ms status=200'),
    "lograge": "Booting Puma\n" + text_of(lambda r: f"I, [{stamp(r.end)[:-1]} #7]  INFO -- : [ab12] {lograge(r)}"),
    "logfmt": text_of(lambda r: f'ts={stamp(r.start)} level=debug msg="a \\"b\\""\nts={stamp(r.end)} level=info msg=done duration={r.took}s'),
    "Rails": text_of(lambda r: "  SQL (0.1ms)\n" * 30 + f"I, [{stamp(r.end)[:-1]} #7]  INFO -- : [ab12] Completed 404 Not Found in {ms(r)}ms (Views: 1.0ms)"),
    "uWSGI": "*** Starting uWSGI ***\n" + text_of(lambda r: f"[pid: 7|app: 0|req: 1/1] ::1 () {{34 vars in 600 bytes}} [{stamp(r.start, '%a %b %e %T %Y')}] GET / => generated 5 bytes in {ms(r)} msecs via sendfile() (HTTP/1.1 200) 3 headers"),
    "Celery": text_of(lambda r: f"[{local(r.start)}: INFO/MainProcess] Task a.b[1-f] received\n[{local(r.end + 0.5)}: INFO/ForkPoolWorker-1] Task a.b[1-f] succeeded in {r.took}s: None"),
    "IIS with new fields": "#Fields: date time time-taken\n" + text_of(lambda r: f"{local(r.end).replace(',', '.')} {ms(r)}", FEW[:1]) + "#Software: IIS\n#Fields: time-taken cs-host date time\n" + text_of(lambda r: f"{ms(r)} a {local(r.end).replace(',', '.')}", FEW[1:]),
    "Tomcat": "#Fields: date time cs-uri cs(User-Agent) time-taken\n#Version: 2.0\n#Software: Apache Tomcat/9.0.80\n" + text_of(lambda r: f'{local(r.end).replace(",", ".")} /a "Mozilla/5.0 (X11; Linux)" {r.took:.3f}'),
    "HAProxy's CLF": text_of(lambda r: f'::1 - - [{stamp(r.start, "%d/%b/%Y:%T +0000")}] "GET / HTTP/1.1" 200 48 "" "" 5012 000 "web" "app" "s1" 0 0 0 {ms(r)} {ms(r)} ---- 1 1 0 0 0 0 0 "" ""'),
    "ALB with a timeout": text_of(alb),
    "Caddy with errors": text_of(caddy),
    "Istio with TCP": text_of(lambda r: f'[{stamp(r.start)}] "GET / HTTP/1.1" 200 - via_upstream - "-" 0 5 {ms(r)} 1 "-"\n[{stamp(r.start)}] "- - -" 0 - - - "-" 9 9 9000 - "-"'),
    "JMeter with sub-results": "timeStamp,elapsed,label,responseCode\n" + text_of(lambda r: "\n".join(f"{r.start * 1e3:.0f},{took},step-1{part},200" for took, part in ((ms(r), ""), (3, "-0"), (4, "-1")))),
    "Gin": "load_tensors: done\n" + text_of(lambda r: f'[GIN] {stamp(r.end, "%Y/%m/%d - %T.%f")} | 200 | {ms(r):>9}.0ms |  10.0.0.1 | GET  "/ping"'),
    "Sidekiq": text_of(lambda r: f"{stamp(r.start)} pid=7 class=Mail jid=1f INFO: start\n{stamp(r.end)} pid=7 class=Mail jid=1f elapsed={r.took} INFO: done"),
    "Sidekiq with the level first": text_of(lambda r: f"INFO  {stamp(r.start)} pid=7 jid=1f class=Mail: start\nINFO  {stamp(r.end)} pid=7 jid=1f class=Mail elapsed={r.took}: done"),
    "Kong": text_of(lambda r: json.dumps({"started_at": round(r.start * 1e3), "latencies": {"request": r.took * 1e3, "kong": 1}})),
    "Squid": text_of(lambda r: f"{r.end:.3f} {ms(r):>6} ::1 TCP_MISS/200 900 GET http://a/ - HIER_DIRECT/::2 text/html"),
    "Lambda": "timestamp,message\n" + text_of(lambda r: f'{r.start * 1e3:.0f},"START RequestId: 1-f\n"\n{r.end * 1e3:.0f},"REPORT RequestId: 1-f\tDuration: {ms(r)}.00 ms\tBilled Duration: 900 ms\n"'),
    "a rare column": text_of(lambda r: json.dumps({"time": r.end, "status": 200, "response_time_ms": r.took * 1e3})) + json.dumps({"time": EPOCH, "request_time": 9}),
    "a nested duration": text_of(lambda r: json.dumps({"time": r.end, "level": 1, "http": {"duration_ms": r.took * 1e3}})),
    "a row without one": "time,status,duration_ms\n" + text_of(lambda r: f"{r.start},200,{ms(r)}\n{r.start},,"),
    "pods": "name,creation_time,scheduled_time,deletion_time\n" + text_of(lambda r: f"a,{r.start},{r.start + 2},{r.end + 2}"),
}  # fmt: skip
SAVED = {
    "as it is": str.encode,
    "from Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "with empty rows": lambda text: ("\n" * 99 + text.replace("\n", "\n\n") + "  \n").encode(
        "utf-8-sig"
    ),
}
WRAPPERS = {
    "docker": lambda at, line: json.dumps({"log": line[:9], "stream": "stdout", "time": at}) + "\n" + json.dumps({"log": f"{line[9:]}\n", "stream": "stdout", "time": at}),
    "cri": lambda at, line: f"{at} stdout P {line[:9]}\n{at} stdout F {line[9:]}",
    "kubectl": lambda at, line: f"[pod/shop-1/app] {at} {line}",
    "compose": lambda at, line: f"web-1  | {at} {line}",
}  # fmt: skip


def assert_is_few(facts):
    assert (facts["jobs"], facts["without_size"]) == (3, 0)
    assert (facts["duration"], facts["mean_size"]) == pytest.approx((8, 0.5), abs=0.002)
    assert not [each for each in facts["warnings"] if "unit" in each]


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", LOGS)
def test_only_the_requests_are_jobs(cli, write, name, saved):
    assert_is_few(cli.json("inspect", write(SAVED[saved](LOGS[name]))))


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    "line",
    [pino, alb, lograge, lambda r: json.dumps({"status": 200, "latency": f"{r.took}s"})],
    ids=["pino", "alb", "no time", "JSON with no time"],
)
def test_a_wrapped_log_reads_as_the_bare_one(cli, write, wrapper, line):
    rows = ((stamp(r.end).replace("Z", "000Z"), each) for r in FEW for each in line(r).splitlines())
    assert_is_few(cli.json("inspect", write(text_of(lambda row: WRAPPERS[wrapper](*row), rows))))


def test_the_shared_logs(cli, traces):
    folder = traces.parent / "logs" / "more"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        if expected.get("refuse"):
            assert "sums up" in cli.error("inspect", folder / name)
            continue
        facts = cli.json("inspect", folder / name, *expected.get("flags", []))
        # This log's stamps are the ends of its jobs, cut to whole seconds.
        rounding = {"duration": 1.0} if name == "ollama-gin.log" else {}
        for key in ("jobs", "duration", "mean_size"):
            assert facts[key] == pytest.approx(expected[key], abs=rounding.get(key)), (name, key)


UNKNOWN = {
    "python": lambda r: f"{local(r.start)} INFO worker 7 began\n{local(r.end)} INFO worker 7 took {ms(r)} ms for job {r.end:.0f}",
    "few words": lambda r: f"{stamp(r.end)} INFO {ms(r)}ms",
    "like gin": lambda r: f'[web] {stamp(r.end, "%Y/%m/%d - %T.%f")} | 200 | {ms(r):>9}.0ms |  10.0.0.1 | GET  "/ping"',
    "bars": lambda r: f"{local(r.end)} | INFO | shop:serve:12 - time to answer {r.took}s",
    "syslog": lambda r: f"{stamp(r.end, '%b %e %T.%f')} box shop[7]: GET /a/2s 200 finished in {r.took} seconds, 5 rows",
    "duration first": lambda r: f"done after {ms(r)}ms at {r.end}",
    "only a clock": lambda r: f"{stamp(r.end, '%T.%f')} [main] it's done, elapsed={ms(r)}ms",
}  # fmt: skip


@pytest.mark.parametrize("name", UNKNOWN)
def test_unknown_text_is_refused_with_a_pattern_that_reads_it(cli, write, name):
    path = write(text_of(UNKNOWN[name]))
    assert cli.run("inspect", path) == 2
    _, line, _, flags = cli.err.splitlines()
    assert line.strip() == repr(UNKNOWN[name](FEW[0]).splitlines()[-1])
    assert_is_few(cli.json("inspect", path, *shlex.split(flags)))


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        ("Start time is near\nand all is well\nso we go home\n", [], "do not seem to have"),
        ("a\n", ["--log-pattern", "{time} {took}"], "'took' is no field"),
        ("a\n", ["--log-pattern", "{duration}"], "needs a {time}"),
        ("10:00:00 a\n", ["--log-pattern", "{time} a"], "needs a {duration}"),
        ("10:00:00 a\n", ["--log-pattern", "{time} b {duration}"], "fits none"),
        ("time,count,p99\n1,20,5\n", [], "sums up many requests"),
        ('{"time": 1, "level": 30, "spent": 5}\n', [], "no field says how long"),
        (text_of(lograge), [], "no column gives the time"),
    ],
)
def test_a_refusal_says_what_is_missing(cli, write, content, flags, words):
    assert cli.run("inspect", write(content), *flags) == 2
    assert words in cli.err


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (lambda r: json.dumps({"time": r.end, "status": 200, "latency": 11}), []),
        (lambda r: f"{logs.combined(r, r.start)} 11", []),
        (lambda r: f"#Fields: date time time-taken\n{local(r.end)[:19]} 11", []),
        (lambda r: f"{r.start:.0f} 11", ["--log-format", "%{sec}t %D"]),
        (lambda r: f"{local(r.end)} took 11", ["--log-pattern", "{time} took {duration}"]),
    ],
)
def test_a_unit_that_nothing_states_is_asked_for(cli, write, line, flags):
    error = cli.error("replay", path := write(text_of(line)), *flags)
    assert "a mean of 11 s, or 11 ms. Add --duration-unit s, or --duration-unit ms" in error
    assert cli.json("inspect", path, *flags, "--duration-unit", "ms")["mean_size"] == pytest.approx(
        0.011
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("timestamp,message\n" + text_of(lambda r: f"{stamp(r.end)},all is well"), "how long a job took"),
        ("timestamp,spent\n" + text_of(lambda r: f"{stamp(r.end)},{ms(r)}"), "among 'timestamp', 'spent'"),
        ("timestamp,bytes\n" + text_of(lambda r: f"{stamp(r.end)},3"), "how long a job took"),
        (text_of(lambda r: logs.combined(r, r.end)), "how long a job took"),
        (text_of(lambda r: f"{logs.combined(r, r.end)} {9000 * r.took:.0f}"), "--duration-unit ms"),
        ("#Fields: date time time-taken\n#Software: Apache Tomcat/10.1\n" + text_of(lambda r: f"{local(r.end)[:19]} 0"), "whole seconds"),
    ],
    ids=["messages", "another name", "bytes", "no duration", "thousands", "whole seconds"],
)  # fmt: skip
@pytest.mark.parametrize("command", ["advise", "replay"])
def test_nothing_is_simulated_on_a_guess(cli, write, tmp_path, command, content, words):
    assert words in cli.error(command, write(content), "--report", tmp_path / "r.html")


@pytest.mark.parametrize(
    "line",
    ["INFO 200 GET /items/7 512", '"GET /items/7 HTTP/1.1" 200', "INFO sent mail to port 25"],
)
def test_no_pattern_is_suggested_that_reads_only_the_start_up_lines(cli, write, line):
    start = [f"{local(EPOCH)} INFO loaded module {name} in 12ms" for name in "abc"]
    path = write(text_of(str, [*start, *(f"{local(EPOCH + n)} {line}" for n in range(9))]))
    assert cli.run("inspect", path) == 2
    assert line in cli.err and "do not seem to have" in cli.err


def test_a_request_without_a_duration_gets_the_mean(cli, write):
    rows = text_of(lambda r: f"{r.start},200,{ms(r)}") + f"{EPOCH + 2},200,\n"
    facts = cli.json("inspect", write(f"time,status,duration_ms\n{rows}"))
    assert [facts[key] for key in ("jobs", "without_size", "mean_size")] == [4, 1, 0.5]


def test_haproxys_idle_time_is_left_out_or_named(cli, write):
    path = write(text_of(lambda r: f"{r.start:.0f} 0/{ms(r)}/{int(ms(r)) + 900} 200"))
    assert_is_few(cli.json("inspect", path, "--log-format", "%Ts %Tc/%Tr/%Tt %ST"))
    assert (
        "Log %Ta" in cli.json("inspect", path, "--log-format", "%Ts %ac/%bc/%Tt %ST")["warnings"][0]
    )


def test_logasap_is_named_and_its_rejections_are_seen(cli, write):
    early = logs.haproxy(FEW[0]).replace("/250 200 ", "/+250 200 +")
    facts = cli.json("inspect", write(f"{early}\n{early.replace(' 200 ', ' 503 ')}\n"))
    assert (facts["refused"], "logasap" in facts["warnings"][0]) == (1, True)


def test_herokus_timeout_is_no_rejection(cli, write):
    facts = cli.json(
        "inspect", write(LOGS["Heroku"].replace("750ms status=200", "750ms status=503 code=H12"))
    )
    assert (facts["refused"], facts["timed_out"]) == (0, 1)


def overloaded(seed, servers, works_on):
    """At load 1.5, with clients that give up after 2 s. The servers may work on for those."""
    rng, free, requests = np.random.default_rng(seed), [0.0] * servers, []
    for came in rng.exponential(0.1 / 1.5 / servers, 900 * servers).cumsum().tolist():
        began = max(came, free[0])
        left = began + rng.gamma(4, 0.1 / 4)
        heapq.heapreplace(free, left if works_on else max(min(left, came + 2), began))
        requests.append(Request(EPOCH + came, min(left - came, 2), 200 if left - came < 2 else 499))
    return requests


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("works_on", [True, False])
@pytest.mark.parametrize("servers", [2, 8])
@pytest.mark.parametrize("tool", ["nginx", "Envoy"])
def test_timeouts_do_not_pass_for_service_times(cli, write, tool, servers, works_on, seed):
    facts = cli.json(
        "inspect", write((logs.COARSE | logs.FINE)[tool](overloaded(seed, servers, works_on)))
    )
    low, high = facts["server_range"] or [facts["servers"]] * 2
    assert low <= servers <= high <= 4 * servers
    assert facts["rate"] * facts["mean_size"] / facts["servers"] == pytest.approx(1.5, rel=0.2)
    assert ("cannot tell the capacity" in facts["warnings"][-1]) == (low < high)


@pytest.mark.parametrize(
    ("tool", "ours", "theirs"),
    [
        ("Envoy", '" 499 - ', '" 0 DC '),
        ("Envoy", '" 499 - ', '" 200 DC '),
        ("Envoy in JSON", '"response_code": 499', '"response_code": 0'),
        ("HAProxy", "/2000/2000 499 9 - - ----", "/-1/2000 400 9 - - CH--"),
        ("HAProxy", "/2000/2000 499 9 - - ----", "/-1/2000 -1 9 - - CH--"),
    ],
)
def test_a_hang_up_is_known_as_each_proxy_logs_it(cli, write, tool, ours, theirs):
    requests = overloaded(0, 2, works_on=True)
    text = logs.FINE[tool](requests)
    assert ours in text
    as_nginx, facts = (
        cli.json("inspect", write(each)) for each in (text, text.replace(ours, theirs))
    )
    assert facts == as_nginx
    assert facts["timed_out"] == sum(each.status == 499 for each in requests)


def test_flattening_a_line_takes_little_more_than_the_line(cli, write):
    wide = {"k" * 100_000: dict.fromkeys(map(str, range(60_000)), 1)}
    path = write(text_of(lambda r: json.dumps(wide | {"time": r.start, "size": r.took})))
    cli.json("inspect", write("time\n1\n", "warm.csv"))
    tracemalloc.start()
    try:
        assert_is_few(cli.json("inspect", path))
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("first", ["\n" * 5_000_000, "x" * 300_000 + "\n"], ids=["empty", "long"])
def test_a_strange_beginning_is_passed_over(cli, write, first):
    facts = cli.json("inspect", write(first + text_of(alb) + "rubbish\n"))
    assert_is_few(facts)
    assert facts["skipped_lines"][-1]["line"] == first.count("\n") + 4
