"""Starts and stops the service's parts in order: state, broker, HTTP, and the transport's tasks."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing

from queuetune.adapters.broker import read_secret
from queuetune.adapters.errors import InputError, needs_extra
from queuetune.adapters.tasks import background

from .api import routes
from .config import Config, ServiceSettings
from .logs import log
from .metrics import Metrics
from .service import Service
from .site import Site
from .store import Store
from .web import build_app, listening


@asynccontextmanager
async def running(load: Callable[[], Config]) -> AsyncIterator[Service]:
    settings = load().service
    async with AsyncExitStack() as stack:
        service = await _build(settings, load, stack)
        api = routes(service.fleet, service.reload, read_secret("token", settings.token_file))
        app = build_app(Metrics(service.fleet, service.samples), service.not_ready, api)
        service.url = await stack.enter_async_context(
            listening(app, settings.metrics_host, settings.metrics_port)
        )
        log.info(
            "listening", broker=str(service.broker), embedded=not settings.broker, http=service.url
        )
        async with background(*service.tasks()):
            try:
                yield service
            finally:
                await service.finish()


async def _build(
    settings: ServiceSettings, load: Callable[[], Config], stack: AsyncExitStack
) -> Service:
    broker = settings.connection(settings.broker) if settings.broker else None
    if broker and broker.is_nats:
        if settings.state:
            raise InputError("--state: a worker keeps its state in NATS; leave it out")
        with needs_extra("nats"):
            from .worker import Worker
        return Worker(load, broker)
    store = stack.enter_context(closing(Store(settings.state))) if settings.state else None
    if broker is None:
        from queuetune.adapters.embedded import embedded_broker  # slow to import

        broker = await stack.enter_async_context(embedded_broker(settings.embedded_port))
    return Site(load, broker, store)
