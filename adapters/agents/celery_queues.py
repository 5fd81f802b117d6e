"""The limited queues of one Celery app, each with its ledger."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from queuetune.adapters.client.admission.commands import ByClass

from .celery_ledger import CeleryLedger
from .celery_settings import length_of, prefix_of, redis_of
from .redis_access import connect

log = logging.getLogger("queuetune")

TIMEOUT = 1.0  # seconds for which Redis may hold up a sender or a worker
RETRY_AFTER = 5.0  # seconds for which a Redis that has failed is left alone

_UNREADABLE = "cannot read the length of queue %r, so tasks that vanish from it stay counted: %r"

T = TypeVar("T")


class QueueOptions(NamedTuple):
    threshold: ByClass | None
    redis: str | None
    namespace: str


class LimitedQueues:
    """The limited queues of one app.

    It reads the app's settings only when needed, since they often come after the app is made.
    """

    def __init__(self, app: Any) -> None:
        self._app = app
        self._options: dict[str | None, QueueOptions] = {}  # None is the default queue.
        self._ledgers: dict[str, CeleryLedger] = {}
        self._resting_until: dict[str | None, float] = {}  # by Redis
        self._unreadable: set[str] = set()  # the queues whose length the broker has not told

    def add(self, queue: str | None, options: QueueOptions) -> None:
        self._options.pop(queue, None)  # The latest call counts, under either name.
        self._options[queue] = options
        self._ledgers.clear()

    def _by_name(self) -> dict[str, QueueOptions]:
        default = self._app.conf.task_default_queue
        return {name or default: options for name, options in self._options.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name())

    def threshold(self, queue: str) -> ByClass | None:
        """As the user has stated it."""
        return self._by_name()[queue].threshold

    def open(self, queue: str) -> CeleryLedger:
        """Open a queue's ledger on a new connection."""
        _, url, namespace = self._by_name()[queue]
        redis = connect(url, namespace, TIMEOUT) if url else redis_of(self._app, TIMEOUT)
        return CeleryLedger(redis, namespace, queue, prefix_of(self._app))

    def length(self, queue: str, connection: Any) -> int | None:
        """The queue's length in the broker, or None. A failure is logged when it begins."""
        try:
            length = length_of(connection, queue)
        except Exception as error:
            if queue not in self._unreadable:
                log.warning(_UNREADABLE, queue, error)
            self._unreadable.add(queue)
            connection.collect()  # Its next user connects anew.
            return None
        if queue in self._unreadable:
            self._unreadable.discard(queue)
            log.info("the length of queue %r can be read again", queue)
        return length

    def attempt(self, queue: str, call: Callable[[CeleryLedger], T], failed: T) -> T:
        """What `call` returns, or `failed`. No trouble of ours may reach a sender or a task."""
        url = self._by_name()[queue].redis
        if time.monotonic() < self._resting_until.get(url, -math.inf):
            return failed
        try:
            if not (ledger := self._ledgers.get(queue)):
                ledger = self._ledgers[queue] = self.open(queue)
            return call(ledger)
        except Exception as error:
            self._ledgers.pop(queue, None)
            self._resting_until[url] = time.monotonic() + RETRY_AFTER
            log.error("admitting all tasks of queue %r, which cannot be counted: %s", queue, error)
            return failed
