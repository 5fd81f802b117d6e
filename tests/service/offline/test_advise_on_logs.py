"""From a log to advice, with no flag but the price."""

import os
from itertools import product

import numpy as np
import pytest

from benchmarks.traffic import best_fixed, fixed_cost
from tests import apps, logs
from tests.processes import Process, free_port, is_listening, program
from tests.reference import Traffic, bursty, poisson

NGINX = """
daemon off; pid nginx.pid; error_log stderr; {user}
events {{ worker_connections 2048; }}
http {{
    client_body_temp_path .; proxy_temp_path .;
    fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status '
                     '$body_bytes_sent "$http_referer" "$http_user_agent" rt=$request_time';
    log_format fine escape=json '{{"msec":$msec,"status":$status,"request_time":$request_time}}';
    access_log timed.log timed;
    access_log fine.log fine;
    server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://127.0.0.1:{pool}; }} }}
}}
"""
PRICE = np.array([1.0])


def in_seconds(traffic, mean=0.1):
    return Traffic(traffic.time * mean, traffic.klass, traffic.service * mean, traffic.servers)


@pytest.fixture
def advise(cli, tmp_path, without_plots):
    def advise(path, *flags, how=cli.json):
        return how("advise", path, "--drop-cost", "1s", "--report", tmp_path / "r.html", *flags)

    return advise


def regret(traffic, advice):
    return (
        fixed_cost(traffic, PRICE, [*advice["thresholds"].values()]) / best_fixed(traffic, PRICE)[1]
    )


@pytest.mark.system
def test_a_real_nginx_in_front_of_a_busy_pool(advise, tmp_path):
    port, pool, jobs = free_port(), free_port(), apps.load(1, 40, [110, 40, 100, 60], 0.05)
    user = "user root;" if os.geteuid() == 0 else ""
    (config := tmp_path / "nginx.conf").write_text(NGINX.format(port=port, pool=pool, user=user))
    command = program("nginx"), "-p", tmp_path, "-c", config, "-e", "stderr"
    with (
        apps.start_backend(tmp_path, pool, servers={0: 4}),
        Process(tmp_path / "out", *command) as nginx,
    ):
        nginx.wait_for(lambda: is_listening(port))
        outcome = apps.request_all(port, jobs, 1)
        nginx.stop()
    time, service = np.array(jobs).T.copy()
    traffic = Traffic(time, np.zeros(len(jobs), int), service, 4)
    for name in ("timed.log", "fine.log"):
        advice = advise(tmp_path / name)
        assert regret(traffic, advice) < 1.1
        assert advice["check"]["logged_mean"] == pytest.approx(np.mean(outcome.latencies), rel=0.1)
        assert advice["check"]["agrees"]
    assert 3 <= advice["servers"] <= 6  # Whole seconds show that only roughly.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tool", "servers"), [*product(["nginx", "Traefik", "Envoy"], [1, 4, 16]), ("Apache", 4)]
)
def test_the_advice_is_near_the_best(advise, write, tool, servers):
    traffic = in_seconds(bursty(1, 6000 / servers, [0.95], servers, burst=30))
    advice = advise(write((logs.COARSE | logs.FINE)[tool](logs.requests_of(traffic))))
    assert regret(traffic, advice) < 1.1


@pytest.mark.slow
def test_a_short_log_in_whole_seconds_is_not_advised_a_lucky_dip(advise, write):
    time, service = np.array(apps.load(1, 20, [110, 40, 100, 60], 0.05)).T.copy()
    advised, luckiest = [], []
    for shift in np.linspace(0, 0.9, 10):  # The same jobs, with the clock ticking at other times.
        traffic = Traffic(time + shift, np.zeros(len(time), int), service, 4)
        advice = advise(write(logs.COARSE["nginx"](logs.requests_of(traffic))))
        advised.append(regret(traffic, advice))
        luckiest.append(regret(traffic, min(advice["curves"]["default"], key=lambda p: p["cost"])))
    assert max(advised) < 1.1 < max(luckiest)


@pytest.mark.slow
def test_whole_seconds_get_the_advice_of_exact_times(advise, write):
    traffic = in_seconds(poisson(1, 20_000, 0.9), 0.01)
    rows = zip(traffic.time + logs.EPOCH, traffic.service, strict=True)
    path = write("time,size\n" + "".join(f"{int(time)},{size:.5f}\n" for time, size in rows))
    advice, bursts = (advise(path, *flags) for flags in ([], ["--exact-times"]))
    assert regret(traffic, advice) < 1.05 < bursts["cost"] / advice["cost"] / 2
    assert advice == advise(path)
    assert (
        "spread over it" in advice["reading"][1] and "One server is assumed" in advice["reading"][2]
    )


@pytest.mark.slow
def test_a_log_that_never_saturated_says_so_and_a_what_if_is_checked(advise, write, cli):
    traffic = in_seconds(poisson(1, 3000, 0.1, 60))
    path = write(logs.FINE["Envoy"](logs.requests_of(traffic)))
    peak = next(k for k in range(1, 60) if not traffic.measures([k])[1])
    advice, text = advise(path), advise(path, how=cli.text)
    assert (advice["thresholds"], advice["loss"]) == ({"default": peak}, 0)
    for words in (
        "Read as envoy",
        "cannot show the capacity",
        f"at most {peak} ran",
        "--servers N",
    ):
        assert words in text.partition("\n\n")[0]
    assert "WARNING: they differ much. Your flags" in advise(path, "--servers", 6, how=cli.text)


def test_the_check_warns_of_a_log_that_no_line_explains(advise, write, cli):
    """As on a cluster, whose jobs wait for many processors at once."""
    rng, traffic = np.random.default_rng(1), poisson(1, 2000, 0.5, 8)
    starts = traffic.time + rng.exponential(20, 2000) * (rng.random(2000) < 0.3)
    rows = zip(traffic.time, starts, starts + traffic.service, strict=True)
    path = write("submit,start,end\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
    assert "not one line of equal servers" in advise(path, how=cli.text)


@pytest.mark.parametrize(
    ("load", "mean", "words"),
    [
        (1.5, 0.1, "more is offered than the servers can do"),
        (0.5, 3, "Is --drop-cost too low"),
        (0.95, 0.4, "come in bursts"),
    ],
)
def test_heavy_loss_comes_with_its_reason(advise, write, load, mean, words):
    traffic = in_seconds(poisson(1, 2000, load, 2), mean)
    assert words in advise(write(logs.FINE["Envoy"](logs.requests_of(traffic))))["why_loss"]


def test_bytes_are_said_to_be_no_durations(advise, write, cli):
    requests = logs.requests_of(in_seconds(poisson(1, 500, 0.5)))
    path = write(logs.lines(lambda r: logs.combined(r, r.end))(requests))
    assert "No line has a duration" in advise(path, "--load", 0.5, how=cli.text)
