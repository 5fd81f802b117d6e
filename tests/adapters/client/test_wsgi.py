"""The WSGI middleware: called directly, in simulated workers, and under a real gunicorn."""

import io
import socket
import time
from wsgiref.util import FileWrapper, setup_testing_defaults
from wsgiref.validate import validator

import numpy as np
import pytest

from queuetune.adapters.client import Gate, WsgiAdmissionMiddleware
from queuetune.adapters.client.web.waits import RequestWaits
from queuetune.adapters.client.web.wsgi_server import WsgiServer
from tests.guides import Guide
from tests.plants import Job, Plant, best_fixed
from tests.processes import eventually, fetch, is_listening
from tests.web_apps import cost_of, spans_of
from tests.workers import serve_wsgi


@pytest.fixture
def gate():
    with Gate("site", None, threshold=1, fixed=True) as gate:
        yield gate


def streaming(environ, start_response):
    start_response("200 OK", [("content-type", "text/plain")])
    yield from (b"a", b"b")


def call(app, path="/", **more):
    """The status and headers so far, and the body."""
    environ, started = {"SCRIPT_NAME": "", "PATH_INFO": path, "QUERY_STRING": ""} | more, []
    setup_testing_defaults(environ)
    return started, app(
        environ, lambda status, headers, _=None: started.extend((status, dict(headers)))
    )


def test_a_response_counts_until_it_is_closed_and_the_next_gets_503(gate, caplog):
    app = validator(WsgiAdmissionMiddleware(streaming, gate, retry_after=7, routes={"/up": None}))
    _, first = call(app)
    started, second = call(app)
    assert (started[0], started[1]["retry-after"]) == ("503 Service Unavailable", "7")
    _, exempt = call(app, "/up/now")
    assert list(exempt) == [b"a", b"b"]
    for body in (first, second, exempt):
        body.close()
    eventually(lambda: gate.content == {"default": 0})
    assert caplog.text.count("cannot see how long requests wait") == 1


def test_classes_hints_and_tenants_come_from_the_environ(alone):
    options = {"routes": {"/é": "bulk"}, "header": "x-tier", "classes": ["gold"]}
    app = WsgiAdmissionMiddleware(streaming, alone, tenant=lambda e: e["REMOTE_ADDR"], **options)
    for path, tier in [("/shop/Ã©/1", ""), ("/users/12", "gold"), ("/users/13", "made up")]:
        list(
            call(
                app,
                path.removeprefix("/shop"),
                SCRIPT_NAME="/shop",
                HTTP_X_TIER=tier,
                REMOTE_ADDR="a",
            )[1]
        )
    held = [call(app, REMOTE_ADDR="b") for _ in range(4)]
    message = alone._line.take()
    assert message["class"][:6:2] == ["bulk", "gold", "default"]
    assert message["hint"][4] == "GET /shop/users/{id}"
    assert (len(held), message["rejected_tenants"]) == (4, {"b": 1})


def test_an_error_ends_the_job_and_a_file_is_passed_on_as_it_is(gate):
    with pytest.raises(ZeroDivisionError):
        call(WsgiAdmissionMiddleware(lambda *_: 1 / 0, gate))
    file = FileWrapper(io.BytesIO())
    app = WsgiAdmissionMiddleware(lambda *_: file, gate)
    assert call(app, **{"wsgi.file_wrapper": FileWrapper})[1] is file


def test_an_asgi_app_is_told_what_to_use(gate):
    async def app(scope, receive, send): ...

    with pytest.raises(TypeError, match="use AdmissionMiddleware"):
        WsgiAdmissionMiddleware(app, gate)


def test_the_socket_tells_the_wait_and_a_hang_up():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as client:
            began = time.monotonic()
            client.sendall(b"GET")
            time.sleep(0.3)
        with server.accept()[0] as accepted:
            seconds, has_hung_up = RequestWaits(WsgiServer(), False).of(
                {"gunicorn.socket": accepted}, 0
            )
    assert 0.27 < seconds <= time.monotonic() - began
    assert has_hung_up


@pytest.mark.parametrize("form", ["t={:.3f}", "{:.0f}e3", "t={:.3f}e6"])
@pytest.mark.parametrize("skew", [0, 30, -30])
def test_the_header_counts_only_if_trusted_and_whatever_the_proxys_clock(monkeypatch, form, skew):
    monkeypatch.setattr(time, "time", lambda: 1.8e9)

    def wait(waits, seconds, idle_for=0):
        return waits.of({"HTTP_X_REQUEST_START": form.format(1.8e9 - skew - seconds)}, idle_for)[0]

    trusting = RequestWaits(WsgiServer(), True)
    assert [wait(trusting, 0), wait(trusting, 2), wait(RequestWaits(WsgiServer(), False), 2)] == [
        0,
        2,
        0,
    ]
    assert [wait(trusting, 5, idle_for=2), wait(trusting, 6)] == [0, 1]  # The clock has stepped.
    for rubbish in ("", "t=", "nan", "1e999", "12"):
        assert trusting.of({"HTTP_X_REQUEST_START": rubbish}, 0).seconds == 0


WORKERS = {"sync": (4, 1, 100, False), "sync, pooled": (4, 1, 100, True), "threads": (1, 4)}


@pytest.mark.slow
@pytest.mark.parametrize("workers", WORKERS)
def test_a_first_spike_costs_little_more_than_the_best_limit_with_no_backlog(monkeypatch, workers):
    jobs = spans_of(1, 0.1, (60, 16, 1), (30, 80, 1))
    answers, worker = serve_wsgi(monkeypatch, jobs, *WORKERS[workers], drop_cost=1)
    plant = Plant({0: 4}, judged=(60, np.inf))
    _, best = best_fixed(plant, [Job(at, n, work) for n, (at, work) in enumerate(jobs)], {"a": 1})
    assert cost_of(answers[answers.sent > 60], 1) < 1.25 * best
    assert answers.served[answers.sent < 59].all()
    assert not worker.alarms


@pytest.mark.slow
@pytest.mark.parametrize("workers", WORKERS)
def test_a_sudden_slowdown_lets_no_wait_grow(monkeypatch, workers):
    jobs = [(n / 16, 0.1 if n < 1600 else 1.0) for n in range(1, 2400)]
    answers, _ = serve_wsgi(monkeypatch, jobs, *WORKERS[workers])
    assert answers.seconds.max() < 4  # The price is 2 s.


def test_the_line_behind_one_slow_request_is_served(monkeypatch):
    jobs = [(n / 5, 1.15 if n == 600 else 0.03) for n in range(1, 900)]
    assert serve_wsgi(monkeypatch, jobs, 1, 1, drop_cost=1)[0].served.all()


def test_the_guides_flask_app_skips_a_client_that_has_gone(tmp_path):
    with Guide("guides/wsgi.md", tmp_path) as guide:
        source = guide.blocks("python")[1]
        source += "import time\n@app.get('/slow')\ndef slow():"
        source += " print('served', flush=True); time.sleep(1.5); return ''"
        (tmp_path / "app.py").write_text(source)
        port = guide.ports[8000]
        server = guide.start("gunicorn", "app:app", "--bind", f"127.0.0.1:{port}")
        server.wait_for(lambda: is_listening(port) and fetch(f"http://127.0.0.1:{port}/")[0] == 200)
        for _ in range(2):
            with socket.create_connection(("127.0.0.1", port)) as client:
                client.sendall(b"GET /slow HTTP/1.0\r\n\r\n")
        assert fetch(f"http://127.0.0.1:{port}/health")[0] == 404
        assert server.log.read_text().count("served") == 1
        assert "cannot see" not in server.log.read_text()
