"""A worker's thread that keeps telling the ledgers of it."""

import logging
import secrets
import threading
from collections.abc import Callable

from redis import RedisError

from .ledger import WORKER_LASTS

log = logging.getLogger("queuetune")


class Announcer(threading.Thread):
    """`announce` is given the worker's id, and whether it goes on."""

    def __init__(self, announce: Callable[[str, bool], None]) -> None:
        super().__init__(name="queuetune-worker", daemon=True)
        self.id, self._announce, self._stopping = secrets.token_hex(8), announce, threading.Event()

    def run(self) -> None:
        self._try(True)
        while not self._stopping.wait(WORKER_LASTS / 4):
            self._try(True)
        self._try(False)

    def _try(self, goes_on: bool) -> None:
        try:
            self._announce(self.id, goes_on)
        except RedisError as error:
            log.warning("cannot announce this worker: %s", error)

    def stop(self) -> None:
        self._stopping.set()
        self.join(1)
