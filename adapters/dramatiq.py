"""Dramatiq middleware for a Redis broker. `queuetune agent dramatiq` connects it to the service."""

import threading
from collections.abc import Collection
from typing import Any

from dramatiq import Middleware
from dramatiq.middleware import MiddlewareError

from .agents.ledger import Ledger
from .client import Refused, limits
from .client.reporter import ByClass, of_class

__all__ = ["AdmissionMiddleware", "JobRefused"]

CLASS_OPTION = "queuetune_class"
_ACCEPTED = "queuetune_accepted"


class JobRefused(Refused, MiddlewareError):
    """Raised by `send`. Dramatiq would swallow any exception of another kind."""


class AdmissionMiddleware(Middleware):
    """Add it to the broker of every producer and worker.

    It never refuses work that was accepted once: retries, delayed jobs, and what a worker sends.
    """

    def __init__(self, queues: Collection[str] = ("default",), threshold: ByClass = 100) -> None:
        self._queues, self._start = {queues} if isinstance(queues, str) else set(queues), threshold
        self._ledgers: dict[str, Ledger] = {}
        self._thread = threading.local()

    @property
    def actor_options(self) -> set[str]:
        return {CLASS_OPTION}

    def _ledger(self, broker: Any, queue: str) -> Ledger:
        if queue not in self._ledgers:
            self._ledgers[queue] = Ledger(broker.client, broker.namespace, queue)
        return self._ledgers[queue]

    def before_enqueue(self, broker: Any, message: Any, delay: int | None) -> None:
        options = message.options
        forced = options.get(_ACCEPTED, False) or getattr(self._thread, "working", False)
        options[_ACCEPTED] = True
        if message.queue_name not in self._queues:  # A delayed job comes by again when it is due.
            return
        actor = broker.actors.get(message.actor_name)
        class_ = str(
            options.get(CLASS_OPTION) or (actor and actor.options.get(CLASS_OPTION)) or "default"
        )
        if problem := limits.name_problem(class_):
            raise MiddlewareError(f"{CLASS_OPTION} {problem}")
        ledger, start = self._ledger(broker, message.queue_name), of_class(self._start, class_, 100)
        if not ledger.offer(options["redis_message_id"], class_, start, forced):
            raise JobRefused(f"queue {message.queue_name!r} is full for class {class_!r}")

    def before_process_message(self, broker: Any, message: Any) -> None:
        self._thread.working, self._thread.skipped = True, False

    def after_skip_message(self, broker: Any, message: Any) -> None:
        self._thread.skipped = True

    def after_ack(self, broker: Any, message: Any) -> None:
        served = getattr(self._thread, "working", False) and not self._thread.skipped
        self._thread.working = False
        if message.queue_name in self._queues:
            job = message.options["redis_message_id"]
            self._ledger(broker, message.queue_name).leave(
                job, "departure" if served else "abandon"
            )

    after_nack = after_ack
