"""The README's line on each real server, as its clients see it. The benchmark has longer days."""

import asyncio
import os
import re
import signal

import pytest

from tests import apps
from tests import web_servers as servers
from tests.live_shop import traffic
from tests.processes import Client, eventually, fetch, free_port, is_listening
from tests.web_servers import answers_to, serving, share

pytestmark = pytest.mark.slow


def assert_is_shed(answers, route):
    """With no gate, the last requests of each of these days time out."""
    assert share(answers, 200, 503) >= 0.95
    assert 0.2 < share(answers, 503, routes=[route], since=3) < 0.8
    assert share(answers, 200, routes=["health"]) >= 0.95


@pytest.mark.parametrize("server", ["uvicorn", "uvicorn, uvloop"])
def test_a_busy_event_loop_is_shed(tmp_path, server):
    day = traffic(
        1, (1, servers.busy_loop(8, "block", 0.04)), (7, servers.busy_loop(50, "block", 0.04))
    )
    with serving(tmp_path, server) as (port, app):
        assert_is_shed(answers_to(port, day), "block")
    assert "rejecting GET /block" in app.log.read_text()


def test_a_spike_does_not_deadlock_the_thread_pool_with_the_connections(tmp_path):
    """The limit is left high, so that only the turns at the thread pool can prevent it."""
    with serving(tmp_path, "uvicorn", {"fixed": True, "threshold": 999}) as (port, _):
        assert share(answers_to(port, [(0, "row", 0.05)] * 100), 200) == 1


@pytest.mark.parametrize("server", ["uvicorn", "gunicorn, gevent"])
def test_slow_clients_on_a_busy_route_cost_nobody_a_rejection(tmp_path, server):
    with serving(tmp_path, server) as (port, _):
        answers = answers_to(port, servers.slow_senders(1, 6, sending=3))
    assert share(answers, 200) > 0.99


@pytest.mark.parametrize(
    "server", ["gunicorn, 8 sync workers", "gunicorn, 8 threads", "uWSGI, 8 processes"]
)
def test_a_route_that_hangs_leaves_workers_for_the_others(tmp_path, server):
    with serving(tmp_path, server) as (port, app):
        eventually(lambda: answers_to(port, [(0, "home", 0.5)] * 8)[-1].seconds < 0.95, 90)
        answers = answers_to(port, traffic(1, (3, servers.CALM), (3, servers.HANG)))
        assert fetch(f"http://127.0.0.1:{port}/file")[1] == (tmp_path / "app.py").read_text()
    assert share(answers, 200, routes=["home", "item", "health"], since=3) >= 0.9
    assert "rejecting GET /pay" in app.log.read_text()
    assert not re.search("Traceback|cannot see|apart", app.log.read_text())


SPIKE = (1, {"item": (2, 0.3), "health": (3, 0)}), (7, {"item": (14, 0.3), "health": (3, 0)})
TWO_THREADS = "gunicorn app:app --threads 2 --bind 127.0.0.1:{port}"


@pytest.mark.system
def test_the_wait_is_seen_under_tls(tmp_path):
    flags = servers.certificate(tmp_path)
    with serving(tmp_path, TWO_THREADS, flags=flags, is_up=is_listening) as (port, _):
        eventually(lambda: answers_to(servers.over_tls(port), [(0, "health", 0)])[0].status)
        assert_is_shed(answers_to(servers.over_tls(port), traffic(1, *SPIKE)), "item")


def test_the_wait_is_seen_on_a_unix_socket(tmp_path):
    server = "gunicorn app:app --workers 2 --bind 127.0.0.1:{port} --bind unix:socket"
    with serving(tmp_path, server) as (_, app):
        to = lambda: asyncio.open_unix_connection(tmp_path / "socket")  # noqa: E731
        assert_is_shed(answers_to(to, traffic(1, *SPIKE)), "item")
    assert "cannot see" not in app.log.read_text()


def test_workers_have_one_tuner_and_one_limit_which_outlive_the_leader(tmp_path):
    def leaders():
        return re.findall(r"(\d+) site: this worker tunes", app.log.read_text())

    database, spike = free_port(), traffic(1, (4, {"query": (80, 0.1)}))
    with (
        serving(tmp_path, "uvicorn, 4 workers", database=database) as (port, app),
        apps.start_backend(tmp_path, database, servers={0: 4}),
    ):
        eventually(lambda: app.log.read_text().count("startup complete") == 4, 90)
        answers_to(port, traffic(1, (2, {"query": (15, 0.1)}), (4, {"query": (80, 0.1)})))
        (leader,) = leaders()
        os.kill(int(leader), signal.SIGKILL)
        answers = answers_to(port, spike)
    assert len(set(leaders())) == 2
    assert share(answers, 200, 503) == 1
    assert 0.3 < share(answers, 503) < 0.7
    served = sorted(each.seconds for each in answers if each.status == 200)
    assert served[len(served) // 2] < 0.7  # With no limit it is 2 s.
    assert not re.search("Traceback|apart", app.log.read_text())


@pytest.mark.system
@pytest.mark.parametrize("server", ["gunicorn, gevent", "uWSGI, 8 processes"])
def test_each_worker_of_a_preloaded_app_reports_once_however_it_was_forked(
    tmp_path, mosquitto, server
):
    def arrivals():
        messages = client.on("queuetune/site/events")
        return sorted(
            i for m in messages for e, i in zip(m["event"], m.get("id", ()), strict=False)
        )

    source = "from gevent import monkey; monkey.patch_all()\n" * ("gevent" in server)
    with (
        Client(mosquitto.port, "queuetune/site/events") as client,
        serving(tmp_path, server, {"broker": mosquitto.url}, is_up=is_listening, first=source) as (
            port,
            _,
        ),
    ):
        eventually(lambda: answers_to(port, [(0, "nothing", 0)] * 4)[0].status)
        assert share(answers_to(port, [(0, "item", 0.01)] * 20), 200) == 1
        eventually(lambda: len(arrivals()) >= 48)
        assert set(map(arrivals().count, arrivals())) == {2}
