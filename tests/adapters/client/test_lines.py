"""The lines in front of an app and around it: how each is read, and what follows from it."""

import asyncio
import io
import itertools
import random
import socket
import time
from types import SimpleNamespace

import anyio.to_thread
import pytest

from queuetune.adapters.client import AdmissionMiddleware, Gate, WsgiAdmissionMiddleware
from queuetune.adapters.client.admission import last_workers
from queuetune.adapters.client.admission.backlog import Ticket
from queuetune.adapters.client.admission.seats import Seats
from queuetune.adapters.client.web import listeners, uploads
from queuetune.adapters.client.web.line_marks import LineMarks
from queuetune.adapters.client.web.thread_pool import ThreadTurns


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_UNIX])
def test_a_listener_is_found_and_tells_its_backlog_and_is_left_as_it_was(family, tmp_path):
    wanted = ("127.0.0.1", 0) if family == socket.AF_INET else str(tmp_path / "socket")
    with socket.create_server(wanted, family=family) as server:
        address, clients = server.getsockname(), [socket.socket(family) for _ in range(7)]
        for each in clients:
            each.connect(address)
        (found,) = listeners.listeners_at(*(address, None) if address == wanted else address)
        assert found.waiting == 7
        server.accept()[0].close()
        assert found.waiting == 6
        del found
        assert server.getblocking() and server.getsockname() == address
    for each in clients:
        each.close()


@pytest.mark.parametrize("seed", range(3))
def test_a_lines_lengths_give_each_wait_to_within_one_job(seed):
    rng, marks, now = random.Random(seed), LineMarks(), 0.0
    came = list(itertools.accumulate(rng.expovariate(1) for _ in range(400)))
    for n, time_ in enumerate(came):
        now = max(now, time_)
        wait = marks.wait_at_turn(now, sum(each <= now for each in came[n + 1 :]))
        assert now - time_ - 2 <= wait <= now - time_
        now += rng.uniform(0, 2)


@pytest.fixture
def pool(monkeypatch):
    """Eight threads after a calm minute, in which /pay took 0.1 s. It gives what happens next."""
    clock = SimpleNamespace(now=1.0)
    backlog = Gate("site", None, clock=lambda: clock.now)._control.open_backlog()
    backlog.seats, ends = Seats(), []

    def sleep(seconds):
        clock.now += seconds
        for end in sorted((each for each in ends if each[0] <= clock.now), key=lambda e: e[0]):
            ends.remove(end)
            backlog.leave(end[1], "departure")

    def request(route, seconds, gap):
        sleep(gap)
        backlog.times.note_request(route, clock.now)
        if last_workers.is_turned_away(backlog, last_workers.Pool(8, False), "a", route, 0.5):
            return False
        ends.append((clock.now + seconds, ticket := Ticket("a", route)))
        return backlog.enter(ticket)

    monkeypatch.setattr(last_workers.time, "sleep", sleep)
    assert all(request(route, 0.1, 0.1) for route in ["/pay", "/"] * 300)
    sleep(0.1)
    return request


@pytest.mark.parametrize(("gap", "most"), [(0.2, 4), (0.05, 6), (0.03, 7)])
def test_a_route_that_hangs_never_gets_the_last_worker(pool, gap, most):
    assert 4 <= sum(pool("/pay", 999, gap) for _ in range(60)) <= most


def test_a_healthy_route_may_fill_every_worker(pool):
    assert all(pool("/pay", 0.1, 0.0135) for _ in range(500))


def test_a_route_that_hangs_is_not_held_back_for_nobody(pool):
    assert all(pool("/pay", 0.1, 1) for _ in range(70))
    assert all(pool("/pay", 999, 0.2) for _ in range(8))


@pytest.mark.parametrize(("seconds", "admitted"), [(0.0002, 300), (0.02, 100)])
def test_only_a_line_of_requests_that_are_worth_rejecting_fills_the_limit(seconds, admitted):
    clock = SimpleNamespace(now=1.0)
    backlog = Gate("site", None, clock=lambda: clock.now)._control.open_backlog()

    def request(came):
        if is_admitted := backlog.enter(ticket := Ticket("a", "/"), clock.now - came):
            clock.now += seconds
            backlog.leave(ticket, "departure")
        return is_admitted

    assert all(request(clock.now) for _ in range(50))
    burst = clock.now
    assert sum(request(burst) for _ in range(300)) == admitted


@pytest.mark.parametrize(("uses_threads", "most"), [(True, range(40, 50)), (False, [120])])
def test_requests_wait_for_threads_only_while_those_are_in_use(uses_threads, most):
    inside, peak, everyone = 0, 0, asyncio.Event()

    async def request(turns):
        nonlocal inside, peak
        await turns.acquire()
        inside, peak = inside + 1, max(peak, inside + 1)
        if inside == 120:
            everyone.set()
        await (anyio.to_thread.run_sync(time.sleep, 0.2) if uses_threads else everyone.wait())
        inside -= 1
        turns.release()

    async def main():
        turns = ThreadTurns(anyio.to_thread.current_default_thread_limiter())
        await anyio.to_thread.run_sync(int)
        await asyncio.wait_for(asyncio.gather(*(request(turns) for _ in range(120))), 30)

    asyncio.run(main())
    assert peak in most


SIZES = [(b"content-length", 10), (b"content-length", 10**6), (b"transfer-encoding", 10)]


@pytest.mark.parametrize(("header", "size"), SIZES)
def test_an_asgi_request_counts_from_the_end_of_its_body(alone, header, size):
    parts, held = [bytes(size // 2)] * 2, []

    async def receive():
        held.append(sum(alone.content.values()))
        return {"type": "http.request", "body": parts.pop(), "more_body": bool(parts)}

    async def app(scope, receive, send):
        body = (event := await receive())["body"]
        body += (await receive())["body"] if event["more_body"] else b""
        held.extend([sum(alone.content.values()), len(body)])

    scope = {"type": "http", "path": "/", "headers": [(header, b"%d" % size)]}
    asyncio.run(AdmissionMiddleware(app, alone)(scope, receive, None))
    assert (held, alone._control.take()["event"]) == ([0, 0, 1, size], ["arrival", "departure"])


@pytest.mark.parametrize("size", [10, 10 * uploads.MAX_SMALL_BODY])
def test_a_wsgi_request_counts_from_the_end_of_its_body_to_its_last_part(alone, size):
    held = []

    class Client(io.BytesIO):
        def read(self, count):
            held.append(sum(alone.content.values()))
            return super().read(min(count, size // 2))

    def app(environ, start_response):
        body = b""
        while len(body) < size:
            body += environ["wsgi.input"].read(size)
        start_response("200 OK", [("Content-Length", "2")])
        return iter([b"a", b"b"])

    environ = {"CONTENT_LENGTH": str(size), "wsgi.input": Client(bytes(size))}
    for _ in WsgiAdmissionMiddleware(app, alone)(environ, lambda *_: None):
        held.append(sum(alone.content.values()))
    assert held == [0, 0, 1, 0]


def test_an_upload_is_rejected_at_once_if_there_is_no_room(alone):
    assert all(alone.admit() for _ in range(3))
    environ, statuses = {"CONTENT_LENGTH": "9999999", "wsgi.input": io.BytesIO()}, []
    WsgiAdmissionMiddleware(None, alone)(environ, lambda status, _: statuses.append(status[:3]))
    assert statuses == ["503"]


def test_a_stream_stops_counting_while_its_client_does_not_read(alone):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"a", "more_body": True})

    async def send(event):
        held.append(sum(alone.content.values()))
        await asyncio.sleep(0.2 * ("body" in event))
        held.append(sum(alone.content.values()))

    held, scope = [], {"type": "http", "path": "/", "headers": []}
    asyncio.run(AdmissionMiddleware(app, alone)(scope, asyncio.Event().wait, send))
    assert held == [1, 1, 1, 0]


@pytest.mark.parametrize(("together", "served"), [(False, 150), (True, 102)])
def test_requests_wait_for_a_busy_loop_only_if_they_came_together(together, served):
    async def app(scope, receive, send):
        clock.now += 0.02
        await send({"type": "http.response.start", "status": 200})

    async def send(event):
        statuses.append(event.get("status"))

    async def main():
        scope = {"type": "http", "path": "/", "headers": []}
        calls = [middleware(dict(scope), None, send) for _ in range(150)]
        for each in [asyncio.gather(*calls)] if together else calls:
            await each

    clock, statuses = SimpleNamespace(now=1.0), []
    middleware = AdmissionMiddleware(app, clock=lambda: clock.now)
    asyncio.run(main())
    assert statuses.count(200) == pytest.approx(served, abs=together)


@pytest.mark.parametrize("declared", [4, 8, 10**6, uploads.UNKNOWN])
@pytest.mark.parametrize("how", [list, lambda body: [body.read()], io.BufferedReader])
def test_a_wsgi_app_reads_the_body_that_the_server_has_whatever_was_declared(declared, how):
    body = uploads.WatchedInput(io.BytesIO(b"one\ntwo\n"), declared, lambda: None)
    assert b"".join(how(body)) == b"one\ntwo\n"
