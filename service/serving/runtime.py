"""Starts and stops the service's parts in order: state, broker, HTTP, and the transport's tasks."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing

from queuetune.adapters.brokers.tasks import background
from queuetune.adapters.client.errors import InputError, needs_extra
from queuetune.adapters.client.transport.address import read_secret
from queuetune.service.config import Config, ServiceSettings
from queuetune.service.http.api import routes
from queuetune.service.http.metrics import collect
from queuetune.service.http.web import build_app, listening
from queuetune.service.logs import log
from queuetune.service.storage.store import Store

from .mqtt import MqttService
from .service import Service


@asynccontextmanager
async def running(load: Callable[[], Config]) -> AsyncIterator[Service]:
    settings = load().service
    async with AsyncExitStack() as stack:
        service = await _build(settings, load, stack)
        stack.callback(service.archive.close)
        api = routes(service, read_secret("token", settings.token_file))
        app = build_app(
            lambda: collect(service.registry, service.metric_values), service.not_ready, api
        )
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
            from .nats import NatsWorker
        return NatsWorker(load, broker)
    store = stack.enter_context(closing(Store(settings.state))) if settings.state else None
    if broker is None:
        from queuetune.adapters.brokers.embedded import embedded_broker  # slow to import

        broker = await stack.enter_async_context(embedded_broker(settings.embedded_port))
    return MqttService(load, broker, store)
