"""The blocks of docs/guides/recipes.md, each run with its real library."""

import asyncio
from unittest import mock

import fastapi
import grpc
import pytest
from aiohttp import test_utils, web

from tests import shops
from tests.end_to_end.test_docs import blocks

PRIORITIES, GRPC, AIOHTTP = blocks("python", "guides/recipes.md")


@pytest.fixture
def recipe(request):
    """The block's names. Its gate has one place, and notes how each job has ended."""
    names, ends = {}, []
    exec(request.param.replace("broker=None", "broker=None, max=1"), names)
    with names["gate"] as gate:
        done = gate.done

        def noted(**job):
            ends.append((job["route"], job["failed"]))
            done(**job)

        with mock.patch.object(gate, "done", noted):
            yield names | {"ends": ends}
        assert gate.content == {"default": 0}


def class_in(app, path):
    """The class in which the app's middleware counts a request for this path."""
    ((kind, _, keys),) = app.user_middleware
    middleware = kind(mock.AsyncMock(), **keys)
    scope = {"type": "http", "method": "GET", "path": path, "headers": []}
    with middleware.gate as gate:
        asyncio.run(middleware(scope, asyncio.Event().wait, mock.AsyncMock()))
        (name,) = gate.content
    return name


@pytest.mark.slow
def test_a_spike_rejects_searches_and_spares_checkouts():
    app = fastapi.FastAPI()
    exec(PRIORITIES, {"app": app})
    pages = (
        shops.Page("POST /checkout", "checkout", 6, 0.1, "database", class_in(app, "/checkout")),
        shops.Page("GET /search", "search", 20, 0.1, "database", class_in(app, "/search")),
    )
    spike = {"checkout": 3, "search": 3}
    day = shops.Day(more=spike, connections=4, pages=pages, begin=20, end=40, over=41)

    def lost_checkouts(price):
        with shops.compiled():
            days = [shops.play(day, seed, shops.gate(day, drop_cost=price)) for seed in range(4)]
        return shops.rejected([answer for each in days for answer in each], ["search"])

    assert lost_checkouts(app.user_middleware[0].kwargs["drop_cost"]) < 0.03
    assert lost_checkouts("1s") > 0.2


@pytest.mark.parametrize("recipe", [GRPC], indirect=True, ids=["grpc"])
def test_a_grpc_server_rejects_when_full_and_reports_failures(recipe):
    entered, left = asyncio.Event(), asyncio.Event()

    async def unary(request, context):
        if request == b"missing":
            await context.abort(grpc.StatusCode.NOT_FOUND, "")
        if request == b"broken":
            raise RuntimeError
        if request == b"hang":
            asyncio.current_task().add_done_callback(lambda _: left.set())
            entered.set()
            await asyncio.Event().wait()
        return request

    async def stream(request, _):
        yield request

    async def main():
        server = recipe["make_server"]()
        methods = {
            "Call": grpc.unary_unary_rpc_method_handler(unary),
            "Stream": grpc.unary_stream_rpc_method_handler(stream),
        }
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("s", methods)])
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        await server.start()
        async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            call = channel.unary_unary("/s/Call")
            assert await call(b"hello") == b"hello"
            assert await call(b"missing").code() == grpc.StatusCode.NOT_FOUND
            assert await call(b"broken").code() == grpc.StatusCode.UNKNOWN
            assert await channel.unary_unary("/s/No")(b"").code() == grpc.StatusCode.UNIMPLEMENTED
            hung = call(b"hang")
            await entered.wait()
            assert await call(b"hello").code() == grpc.StatusCode.UNAVAILABLE
            assert [part async for part in channel.unary_stream("/s/Stream")(b"a")] == [b"a"]
            hung.cancel()
            await left.wait()
        await server.stop(None)

    asyncio.run(asyncio.wait_for(main(), 60))
    assert recipe["ends"] == [("/s/Call", failed) for failed in (False, False, True, True)]


@pytest.mark.parametrize("recipe", [AIOHTTP], indirect=True, ids=["aiohttp"])
def test_an_aiohttp_app_rejects_when_full_and_reports_failures(recipe):
    entered, released = asyncio.Event(), asyncio.Event()

    async def item(request):
        name = request.match_info["name"]
        if name == "missing":
            raise web.HTTPNotFound
        if name == "broken":
            raise RuntimeError
        if name == "slow":
            entered.set()
            await released.wait()
        return web.Response(status=502 if name == "down" else 200)

    async def chat(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.send_str("hello")
        return socket

    async def main():
        recipe["app"].add_routes([web.get("/items/{name}", item), web.get("/chat", chat)])
        async with test_utils.TestClient(test_utils.TestServer(recipe["app"])) as client:
            for name, status in (("missing", 404), ("broken", 500), ("down", 502)):
                assert (await client.get(f"/items/{name}")).status == status
            slow = asyncio.ensure_future(client.get("/items/slow"))
            await entered.wait()
            busy = await client.get("/items/7")
            assert (busy.status, busy.headers["Retry-After"]) == (503, "1")
            assert (await client.get("/nowhere")).status == 404
            async with client.ws_connect("/chat") as socket:
                assert await socket.receive_str() == "hello"
            released.set()
            assert (await slow).status == 200

    asyncio.run(asyncio.wait_for(main(), 60))
    assert recipe["ends"] == [("GET /items/{name}", each) for each in (False, True, True, False)]
