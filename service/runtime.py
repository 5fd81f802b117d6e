"""The running service: broker, inbox, fleet and HTTP, started and stopped in order."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing

import structlog

from queuetune.adapters import limits, topics
from queuetune.adapters.broker import Broker, read_secret
from queuetune.adapters.errors import InputError
from queuetune.adapters.messages import encode
from queuetune.adapters.mqtt import Link
from queuetune.adapters.recording import Recorder
from queuetune.adapters.tasks import background

from .api import routes
from .config import Config
from .fleet import Fleet
from .inbox import Inbox
from .keeper import Keeper
from .metrics import Metrics
from .store import Store
from .web import build_app, listening

log = structlog.get_logger()

ONLINE, OFFLINE = encode({"status": "online"}), encode({"status": "offline"})
TICK = 0.25  # seconds
GRACE = 2.0  # seconds at shutdown, for handling what waits and again for sending


class Service:
    def __init__(
        self, config: Config, broker: Broker, store: Store | None, load: Callable[[], Config]
    ) -> None:
        self.broker, self.url = broker, ""
        self._load, self._settings = load, config.service
        # Retained commands must come before the first events: they say where to resume.
        kinds = topics.THRESHOLDS, topics.EVENTS
        subscriptions = [topics.topic(topics.EVERY_QUEUE, kind) for kind in kinds]
        self.link = Link(broker, subscriptions, self._receive, will=(topics.STATUS, OFFLINE))
        self.fleet = Fleet(config, self.link)
        folder, size = config.service.record, config.service.record_size
        self.keeper = Keeper(self.fleet, store, Recorder(folder, size) if folder else None)
        self.inbox = Inbox(self.fleet.on_events, self._shed)

    def _receive(self, topic: str, payload: bytes) -> None:
        queue, kind = topics.split_topic(topic)
        if len(payload) > limits.MESSAGE_BYTES:
            self.fleet.reject(
                queue, "too_large", f"a message may have {limits.MESSAGE_BYTES >> 20} MiB"
            )
        elif kind == topics.EVENTS:
            self.inbox.put(queue, payload)
        else:
            self.fleet.on_command(queue, payload)

    def _shed(self, queue: str) -> None:
        self.fleet.reject(queue, "overload", "messages come faster than they can be handled")
        if queue in self.fleet.queues:
            self.fleet.queues[queue].may_have_missed = True

    def reload(self) -> None:
        """Raises InputError, and changes nothing, if the config is bad now."""
        try:
            config = self._load()
            if changed := [
                key for key, value in config.service if value != getattr(self._settings, key)
            ]:
                raise InputError(f"a change of {', '.join(changed)} needs a restart")
            self.fleet.reconfigure(config)
        except InputError as error:
            log.error("config refused, the old one stays", why=str(error))
            self.fleet.reload_failed = True
            raise
        self.fleet.reload_failed = False
        log.info("config reloaded")

    def not_ready(self) -> str | None:
        if self.link.connected.is_set():
            return None
        return f"not connected to {self.broker}: {self.link.error or 'starting'}"

    async def tick(self) -> None:
        connections = 1
        while True:
            await asyncio.sleep(TICK)
            if not self.inbox.bytes:  # Else what is late may be waiting there.
                self.fleet.tick(time.time())
            if not self.link.connected.is_set() or self.link.connections > connections:
                connections = max(self.link.connections, 1)
                for queue in self.fleet.queues.values():
                    queue.may_have_missed = True

    async def finish(self) -> None:
        self.inbox.work(GRACE)
        self.fleet.tick(math.inf)
        self.keeper.finish()
        self.link.retain(topics.STATUS, OFFLINE)
        if self.link.connected.is_set():
            await self.link.drain(GRACE)


@asynccontextmanager
async def running(load: Callable[[], Config]) -> AsyncIterator[Service]:
    """`load` gives the config, now and at each reload."""
    config = load()
    settings = config.service
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(Store(settings.state))) if settings.state else None
        if settings.broker:
            broker = settings.connection(settings.broker)
        else:
            from queuetune.adapters.embedded import embedded_broker  # slow to import

            broker = await stack.enter_async_context(embedded_broker(settings.embedded_port))
        service = Service(config, broker, store, load)
        api = routes(service.fleet, service.reload, read_secret("token", settings.token_file))
        app = build_app(Metrics(service.fleet, service.inbox, service.link), service.not_ready, api)
        service.url = await stack.enter_async_context(
            listening(app, settings.metrics_host, settings.metrics_port)
        )
        log.info("listening", broker=str(broker), embedded=not settings.broker, http=service.url)

        service.link.retain(topics.STATUS, ONLINE)
        async with background(
            service.link.run(), service.inbox.run(), service.keeper.run(), service.tick()
        ):
            try:
                yield service
            finally:
                await service.finish()
