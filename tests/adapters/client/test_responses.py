"""When a request leaves the gate, and as what: streams, and clients that hang up in the app."""

import asyncio
import socket

import pytest
from starlette.responses import StreamingResponse

from queuetune.adapters.client import AdmissionMiddleware, Gate
from queuetune.adapters.client.web import streams
from queuetune.adapters.protocol.messages import decode_events, encode
from tests import apps
from tests.processes import eventually, free_port


@pytest.fixture
def gate():
    with Gate("q", f"mqtt://127.0.0.1:{free_port()}", threshold=20) as gate:
        yield gate


async def request(middleware, path="/", stays=60.0, headers=()):
    """Returns the status. The client hangs up after `stays` seconds."""
    sent, events = [], [{"type": "http.request"}]

    async def receive():
        return events.pop() if events else await asyncio.sleep(stays, {"type": "http.disconnect"})

    async def send(event):
        sent.append(event)

    await middleware({"type": "http", "path": path, "headers": list(headers)}, receive, send)
    return sent[0]["status"] if sent else None


async def answer(send, parts=(b"x",), wait=0.0, gap=0.0):
    await send({"type": "http.response.start", "status": 200})
    await asyncio.sleep(wait)
    for part in parts:
        await send({"type": "http.response.body", "body": part, "more_body": True})
        await asyncio.sleep(gap)
    await send({"type": "http.response.body"})


@pytest.mark.parametrize("workers", [None, 1])
@pytest.mark.parametrize("reads", [False, True])
def test_a_client_that_hangs_up_in_the_app_abandons_once_the_work_is_over(gate, workers, reads):
    async def app(scope, receive, send):
        if reads:
            assert (await receive())["type"] == "http.request"
        await asyncio.sleep(0.3)
        assert gate.content == {"default": 1}
        await answer(send)

    middleware = AdmissionMiddleware(app, gate, workers=workers)
    for stays in (0.01, 60):
        asyncio.run(request(middleware, stays=stays))
    message = gate._control.take()
    assert message["event"] == ["arrival", "abandon", "arrival", "departure"]
    events = decode_events(encode(message))
    assert events.served_abandons == {"default": 1}
    assert events.batch.event[1] == events.batch.event[3]


@pytest.mark.parametrize(("wait", "event"), [(0, "departure"), (9, "abandon")])
def test_to_close_a_stream_is_a_timeout_only_before_its_first_part(gate, wait, event):
    async def tokens():
        await asyncio.sleep(wait)
        while True:
            yield await asyncio.sleep(0.01, b"x")

    app = AdmissionMiddleware(StreamingResponse(tokens()), gate, workers=None)
    asyncio.run(request(app, stays=0.3))
    assert gate._control.take()["event"] == ["arrival", event]


def test_a_client_that_expects_continue_is_not_asked_for_its_body(gate):
    async def app(scope, receive, send):
        await asyncio.sleep(0.1)

    async def receive():
        reads.append(1)
        await asyncio.sleep(9)

    async def main():
        scope = {"type": "http", "path": "/", "headers": [(b"expect", b"100-continue")]}
        await asyncio.gather(*(middleware(scope, receive, None) for _ in "ab"))

    reads, middleware = [], AdmissionMiddleware(app, gate, workers=1)
    asyncio.run(main())
    assert reads == []


@pytest.mark.parametrize(("hold_streams", "held"), [(None, 15), (True, 15), (False, 0)])
def test_with_no_line_streamed_work_counts_until_it_ends(gate, hold_streams, held):
    async def main():
        await request(middleware)
        many = asyncio.gather(*(request(middleware) for _ in range(15)))
        await asyncio.sleep(0.1)
        counted = gate.content["default"]
        await many
        return counted

    async def app(scope, receive, send):
        await answer(send, [b"token"] * 3, wait=0.4, gap=0.01)

    middleware = AdmissionMiddleware(app, gate, workers=None, hold_streams=hold_streams)
    assert asyncio.run(main()) == held
    assert gate.content == {"default": 0}


def test_streams_that_only_keep_a_connection_open_reject_nobody(gate, monkeypatch):
    monkeypatch.setattr(streams, "TRIAL_SECONDS", 0.3)
    monkeypatch.setattr(streams, "MAX_WORK_GAP", 0.1)

    async def app(scope, receive, send):
        await (answer(send, [b": ping"] * 3, gap=0.4) if scope["path"] == "/feed" else answer(send))

    async def main():
        for most in (streams.MAX_ON_TRIAL, 0):  # The app has ended the first ones, but slowly.
            feeds = [asyncio.create_task(request(middleware, "/feed")) for _ in range(200)]
            await asyncio.sleep(0)
            assert gate.content["default"] == most
            assert await request(middleware) == 200
            await asyncio.sleep(0.5)
            assert gate.content["default"] == 0
            assert set(await asyncio.gather(*feeds)) == {200}

    middleware = AdmissionMiddleware(app, gate, workers=None)
    asyncio.run(main())


def test_a_file_that_the_server_sends_ends_the_response(gate):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.pathsend", "path": "a"})
        assert gate.content == {"default": 0}

    assert asyncio.run(request(AdmissionMiddleware(app, gate, workers=1, hold_streams=True))) == 200


@pytest.mark.slow
def test_timeouts_under_a_real_server_are_counted_and_turn_the_verdict(tmp_path):
    with apps.web_app(tmp_path, "uvicorn --workers 2", workers=None, drop_cost=1000) as guide:
        clients = [socket.create_connection(("127.0.0.1", guide.ports[8000])) for _ in range(6)]
        for client in clients:
            client.sendall(b"GET /?seconds=2 HTTP/1.1\r\nHost: a\r\n\r\n")
        metric = guide.service.metric
        eventually(lambda: metric("content") == 6)
        for client in clients:
            client.close()
        eventually(lambda: metric("events_total", event="abandon") == 6)
        assert (metric("health"), metric("events_total", event="departure")) == (2, 0)
