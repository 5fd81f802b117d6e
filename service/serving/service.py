"""What the service is on any transport: its queues, its config and its disk."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.protocol.recording import Recorder
from queuetune.estimator.figures import MetricValue
from queuetune.service.config import Config
from queuetune.service.live.intake import Intake
from queuetune.service.live.peers import Peers
from queuetune.service.live.publisher import Outlet, Publisher
from queuetune.service.live.registry import Registry, Shelf
from queuetune.service.logs import log
from queuetune.service.storage.archive import Archive
from queuetune.service.storage.keeper import Keeper
from queuetune.service.storage.store import Store


class Service(ABC):
    """`load` gives the config, now and at each reload."""

    def __init__(
        self,
        load: Callable[[], Config],
        broker: Broker,
        outlet: Outlet,
        store: Store | None,
        *,
        shelf: Shelf | None = None,
        peers: Peers | None = None,
    ) -> None:
        config = load()
        self.broker, self.url, self._reload_failed = broker, "", False
        self.no_controls_because: str | None = None
        self._load, self._settings = load, config.service
        folder, size = config.service.record, config.service.record_size
        self._keeper = Keeper(store, Recorder(folder, size) if folder else None)
        publisher = Publisher(outlet, self._keeper, peers)
        self.registry = Registry(config, publisher, shelf or self._keeper)
        self.intake = Intake(self.registry, publisher, self._keeper)
        self._keeper.load(self.registry)
        self.archive = Archive(store.folder if store else None)

    @abstractmethod
    def not_ready(self) -> str | None:
        """What it is waiting for, if anything."""

    @property
    def state_failing(self) -> bool:
        return bool(self._keeper.failing) or self.archive.failing

    def metric_values(self) -> Iterator[MetricValue]:
        """The metrics of the process. A transport adds its own."""
        yield "config_reload_failed", (), self._reload_failed
        yield "state_failing", (), self.state_failing
        # One series stands at zero from the start, so that an alert sees the first increase.
        for labels, count in ({("", "invalid"): 0} | self.intake.rejected).items():
            yield "rejected_messages_total", labels, count

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        """The service's background tasks. They run until after `finish`."""
        return [self._keeper.run(self.registry), self._look_after_queues()]

    async def _look_after_queues(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.registry.check_silence()
            self.registry.send_due_commands()
            self.archive.take(self.registry.queues.values())

    async def finish(self) -> None:
        self._keeper.finish(self.registry)
        self.archive.take(self.registry.queues.values())

    def reload(self) -> None:
        """Raises InputError, and changes nothing, if the config is bad now."""
        try:
            config = self._load()
            if changed := [
                key for key, value in config.service if value != getattr(self._settings, key)
            ]:
                raise InputError(f"a change of {', '.join(changed)} needs a restart")
            self.registry.reconfigure(config)
        except InputError as error:
            log.error("config rejected, the old one stays", why=str(error))
            self._reload_failed = True
            raise
        self._reload_failed = False
        log.info("config reloaded")
