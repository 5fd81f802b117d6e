"""Starts and stops the service's parts in order: state, broker, HTTP, and the transport's tasks."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing

from queuetune.adapters.brokers.tasks import background
from queuetune.adapters.client.errors import InputError, needs_extra
from queuetune.adapters.client.transport.address import read_secret
from queuetune.service.config import Config, ServiceSettings
from queuetune.service.http.api import routes
from queuetune.service.http.hosts import only_own_hosts
from queuetune.service.http.metrics import collect
from queuetune.service.http.web import build_app, listening
from queuetune.service.logs import log
from queuetune.service.storage.location import default_folder
from queuetune.service.storage.store import Store

from .mqtt import MqttService
from .service import Service


@asynccontextmanager
async def running(load: Callable[[], Config], is_demo: bool = False) -> AsyncIterator[Service]:
    """A demo leaves no state behind."""
    settings = load().service
    token = read_secret("token", settings.token_file)
    async with AsyncExitStack() as stack:
        if settings.broker and settings.connection(settings.broker).is_nats:
            service = _worker(settings, settings.broker, load)
        else:
            store, problem = (None, None) if is_demo else _open_state(settings, bool(token))
            if store:
                stack.enter_context(closing(store))
            service = await _on_mqtt(settings, load, store, stack)
            service.no_controls_because = problem
        stack.callback(service.archive.close)
        app = build_app(
            lambda: collect(service.registry, service.metric_values),
            service.not_ready,
            routes(service, token),
        )
        app.middlewares.append(only_own_hosts(settings.metrics_host, settings.allowed_hosts))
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


def _open_state(settings: ServiceSettings, has_controls: bool) -> tuple[Store | None, str | None]:
    """The store, and the reason if one is needed but cannot be had.

    Controls must outlive a restart, so a service that takes them has a state even unasked.
    """
    if settings.state:
        return Store(settings.state), None
    folder = default_folder(settings)
    try:
        if not (has_controls or folder.exists()):
            return None, None
        store = Store(folder)
    except (InputError, OSError) as error:
        problem = f"{error}. Give this service a --state of its own"
        log.warning("nothing can be stored, so controls are refused", why=problem)
        return None, problem
    log.info("state", folder=str(folder))
    return store, None


def _worker(settings: ServiceSettings, url: str, load: Callable[[], Config]) -> Service:
    if settings.state:
        raise InputError("--state: a worker keeps its state in NATS; leave it out")
    with needs_extra("nats"):
        from .nats import NatsWorker
    return NatsWorker(load, settings.connection(url))


async def _on_mqtt(
    settings: ServiceSettings,
    load: Callable[[], Config],
    store: Store | None,
    stack: AsyncExitStack,
) -> Service:
    if settings.broker:
        return MqttService(load, settings.connection(settings.broker), store)
    from queuetune.adapters.brokers.embedded import embedded_broker  # slow to import

    broker = await stack.enter_async_context(embedded_broker(settings.embedded_port))
    service = MqttService(load, broker.address, store, broker.stop_taking_events)
    stack.enter_context(closing(await broker.listen(service.take_events, service.note_oversize)))
    return service
