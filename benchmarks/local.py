"""What a gate that tunes itself costs the app that it is in."""

import asyncio
import gc
import itertools
import time

from aioadaptive import AdaptiveClient
from starlette.routing import Route, Router

from queuetune.adapters.client import AdmissionMiddleware, Gate, WsgiAdmissionMiddleware

SECONDS, GROUPS_PER_SECOND = 5, 100
HEADERS = [(b"host", b"shop"), (b"accept", b"*/*"), (b"user-agent", b"benchmark")]


class Bare(Router):
    """It has routes, but answers at once without looking at them."""

    async def __call__(self, scope, receive, send):
        headers = [(b"content-type", b"application/json"), (b"content-length", b"2")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": b"{}"})


async def _nothing(*_):
    pass


def _bare(routes):
    return Bare([Route(f"/route{n}/{{id}}", _nothing) for n in range(routes)])


def _within(app, context):
    async def wrapped(scope, receive, send):
        async with context(scope):
            await app(scope, receive, send)

    return wrapped


def _in_jobs(app):
    gate = Gate("site", None, drop_cost="1s")
    return _within(app, lambda scope: gate.job(route=scope["path"].split("/")[1]))


def _behind_wsgi(app):
    """The WSGI middleware is called beside the ASGI app, so that the same is subtracted."""

    def answer(environ, start_response):
        start_response("200 OK", [("Content-Length", "2")])
        return [b"{}"]

    middleware = WsgiAdmissionMiddleware(answer, drop_cost="1s")

    async def wrapped(scope, receive, send):
        middleware({"PATH_INFO": scope["path"]}, lambda *_: None)
        await app(scope, receive, send)

    return wrapped


WAYS = {
    "`asyncio.Semaphore`": lambda app: _within(app, lambda _, s=asyncio.Semaphore(100): s),  # noqa: B008
    "aioadaptive": lambda app: _within(app, lambda _, client=AdaptiveClient(): client.use()),  # noqa: B008
    "The ASGI middleware": lambda app: AdmissionMiddleware(app, drop_cost="1s"),
    "The WSGI middleware": _behind_wsgi,
    "`gate.job`": _in_jobs,
}


async def _load(app, routes, rate, seconds, pause):
    """The microseconds of processor time for each request, of all threads together."""
    numbers, began, used = itertools.count(), time.perf_counter(), time.process_time()
    for group in range(seconds * GROUPS_PER_SECOND):
        await pause(began + group / GROUPS_PER_SECOND)
        for n in itertools.islice(numbers, rate // GROUPS_PER_SECOND):
            path = f"/route{n % routes}/{n // routes % 40}"
            scope = {"type": "http", "method": "GET", "path": path, "headers": HEADERS}
            await app(scope, _nothing, _nothing)
    return 1e6 * (time.process_time() - used) / (rate * seconds)


async def _sleep(until):
    await asyncio.sleep(until - time.perf_counter())


async def _added(way, routes, rate):
    gc.collect()  # That ends the gate of the last run.
    app = way(bare := _bare(routes))
    await _load(app, routes, 2000, 3, _sleep)
    whole, part = [await _load(each, routes, rate, SECONDS, _sleep) for each in (app, bare)]
    return whole - part


async def _longest_hold_up(way):
    """In milliseconds, of a loop that never sleeps."""
    gc.collect()
    longest, app = 0.0, way(_bare(8))

    async def spin(until):
        nonlocal longest
        last = time.perf_counter()
        while last < until:
            await asyncio.sleep(0)
            longest, last = max(longest, time.perf_counter() - last), time.perf_counter()

    await _load(app, 8, 1000, 2, _sleep)
    await _load(app, 8, 1000, SECONDS, spin)
    return 1e3 * longest


def local_table():
    loads = {
        "1,000 a second": (8, 1000),
        "10,000": (8, 10_000),
        "10,000 on 80 routes": (80, 10_000),
    }
    yield ["Microseconds added", *loads, "Longest hold-up, ms"]
    for name, way in WAYS.items():
        figures = [asyncio.run(_added(way, *each)) for each in loads.values()]
        yield [name, *(f"{each:.1f}" for each in (*figures, asyncio.run(_longest_hold_up(way))))]


TABLES = {"speed-alone": local_table}
