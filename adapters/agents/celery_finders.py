"""How the agent finds a Celery queue's ledger: through the app, or at a Redis that it was given."""

import sys
from typing import Any

import structlog

from queuetune.adapters.client.errors import InputError, quoted

from .celery_ledger import CeleryLedger

log = structlog.get_logger()


class ThroughApp:
    """Finds Redis by importing the app as `celery` does, and connecting as its senders do."""

    def __init__(self, name: str, queue: str) -> None:
        from celery.app.utils import find_app

        sys.path.insert(0, "")
        try:
            queues: Any = getattr(find_app(name), "_queuetune_queues", ())
        except Exception as error:
            raise InputError(f"--app: cannot load {quoted(name)}: {error!r}") from None
        if queue not in queues:
            limited = ", ".join(map(quoted, queues)) or "none: it must call limit_queues"
            raise InputError(
                f"--celery-queue: the app does not limit {quoted(queue)}, but {limited}"
            )
        self._queues, self._queue = queues, queue
        try:
            self._ledger: CeleryLedger = self._queues.open(queue)
            self._ledger.redis.ping()
        except Exception as error:
            raise InputError(f"--app: {error}") from None

    def __call__(self, is_well: bool) -> CeleryLedger:
        if not is_well:
            self._ledger = self._queues.open(self._queue)
        return self._ledger


class AtRedis:
    """An app with a `global_keyprefix` is followed if it is the only one with workers."""

    def __init__(self, redis: Any, namespace: str, queue: str) -> None:
        self._where = redis, namespace, queue
        self._ledger = CeleryLedger(*self._where)
        self._is_settled = False
        self._found: list[str] = []

    def __call__(self, is_well: bool) -> CeleryLedger:
        if not self._is_settled and (found := self._ledger.prefixes_in_use()) != self._found:
            self._found, self._is_settled = found, len(found) == 1 or "" in found
            if len(found) == 1:
                self._ledger = CeleryLedger(*self._where, found[0])
            elif found:
                log.warning("several apps have this queue: name yours with --app", prefixes=found)
        return self._ledger
