"""The HTTP side: metrics and health."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import TypeVar

from aiohttp import web
from prometheus_client import Metric, ProcessCollector
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from queuetune.adapters.client.errors import InputError

Item = TypeVar("Item")

SLICE = 0.005  # seconds


async def by_turns(items: Iterable[Item]) -> AsyncIterator[Item]:
    """Going through thousands of queues must not hold up their commands."""
    until = time.monotonic() + SLICE
    for item in list(items):
        yield item
        if time.monotonic() > until:
            await asyncio.sleep(SLICE / 10)
            until = time.monotonic() + SLICE


class _Frozen(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics


def build_app(
    metrics: Callable[[], Awaitable[list[Metric]]],
    not_ready: Callable[[], str | None],
    more: list[web.RouteDef],
) -> web.Application:
    """`not_ready` says what the service is waiting for, if anything."""
    process = ProcessCollector(namespace="queuetune", registry=None)

    async def scrape(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = await asyncio.to_thread(encode, _Frozen([*await metrics(), *process.collect()]))
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        why = not_ready()
        return web.Response(text=f"{why or 'ready'}\n", status=503 if why else 200)

    app = web.Application()
    app.add_routes([web.get("/metrics", scrape), web.get("/healthz", healthz)])
    app.add_routes([web.get("/readyz", readyz), *more])
    return app


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve the app, and yield its URL."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(
                f"cannot listen on {host} port {port} ({why}): "
                "choose another with --metrics-port or --metrics-host"
            ) from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
