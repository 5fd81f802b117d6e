"""What the service is on any transport: a fleet of queues, its config and its disk."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from queuetune.adapters.broker import Broker
from queuetune.adapters.errors import InputError
from queuetune.adapters.recording import Recorder

from .config import Config
from .fleet import Fleet, Outlet
from .keeper import Keeper
from .logs import log
from .metrics import Sample
from .store import Store


class Service(ABC):
    """`load` gives the config, now and at each reload."""

    def __init__(
        self, load: Callable[[], Config], broker: Broker, outlet: Outlet, store: Store | None
    ) -> None:
        config = load()
        self.broker, self.url, self.fleet = broker, "", Fleet(config, outlet)
        self._load, self._settings = load, config.service
        folder, size = config.service.record, config.service.record_size
        self._keeper = Keeper(self.fleet, store, Recorder(folder, size) if folder else None)

    @abstractmethod
    def not_ready(self) -> str | None:
        """What it is waiting for, if anything."""

    @abstractmethod
    def samples(self) -> Iterator[Sample]:
        """The transport's own metrics."""

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        """They run until after `finish`."""
        return [self._keeper.run()]

    async def finish(self) -> None:
        self._keeper.finish()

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
