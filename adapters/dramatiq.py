"""Dramatiq middleware for a Redis broker. `queuetune agent dramatiq` connects it to the service."""

import os
import threading
from collections.abc import Collection
from contextvars import ContextVar
from typing import Any

from dramatiq import Consumer, Middleware, RateLimitExceeded, Retry, group
from dramatiq.middleware import MiddlewareError, Shutdown
from redis import RedisCluster

from .agents.announcer import Announcer
from .agents.calls import GroupCalls
from .agents.dramatiq_ledger import DramatiqLedger
from .agents.dramatiq_worker import PromptConsumer, announcer_of
from .agents.redis_access import check_namespace
from .client import Refused, limits
from .client.admission.commands import ByClass

__all__ = ["AdmissionMiddleware", "JobRefused"]

CLASS_OPTION = "queuetune_class"
_ACCEPTED = "queuetune_accepted"

# Unlike a thread's own variable, this goes along into the event loop of an async actor.
_working = ContextVar("queuetune_working", default=False)


class JobRefused(Refused, MiddlewareError):
    """Raised by `send`. Dramatiq would swallow any exception of another kind."""


class AdmissionMiddleware(Middleware):
    """Add it to the broker of every producer and worker.

    It never rejects work that was accepted once: retries, delayed jobs, and what a worker sends.
    Of a group it rejects all or none.

    With no `threshold`, the limit starts at 100, and there is none while no worker runs.
    """

    def __init__(
        self, queues: Collection[str] = ("default",), threshold: ByClass | None = None
    ) -> None:
        self._queues, self._start = {queues} if isinstance(queues, str) else set(queues), threshold
        self._ledgers: dict[str, DramatiqLedger] = {}
        self._thread, self._groups = threading.local(), GroupCalls(group.run)
        self._in_worker_process = False
        self._announcers: dict[Any, Announcer] = {}

    @property
    def actor_options(self) -> set[str]:
        return {CLASS_OPTION}

    def _ledger(self, broker: Any, queue: str) -> DramatiqLedger:
        if queue not in self._ledgers:
            if isinstance(broker.client, RedisCluster):
                check_namespace(broker.namespace)
            self._ledgers[queue] = DramatiqLedger(broker.client, broker.namespace, queue)
        return self._ledgers[queue]

    def _all_ledgers(self, broker: Any) -> dict[str, DramatiqLedger]:
        return {queue: self._ledger(broker, queue) for queue in self._queues}

    def before_enqueue(self, broker: Any, message: Any, delay: int | None) -> None:
        options, begun = message.options, self._groups.has_begun()
        forced = options.get(_ACCEPTED, False) or _working.get() or self._in_worker_process or begun
        if message.queue_name in self._queues:  # A delayed job comes by again when it is due.
            self._offer(broker, message, forced)
        options[_ACCEPTED] = True
        self._groups.accept()

    def _offer(self, broker: Any, message: Any, forced: bool) -> None:
        options, actor = message.options, broker.actors.get(message.actor_name)
        class_ = str(
            options.get(CLASS_OPTION) or (actor and actor.options.get(CLASS_OPTION)) or "default"
        )
        if problem := limits.name_problem(class_):
            raise MiddlewareError(f"{CLASS_OPTION} {problem}")
        ledger, job = self._ledger(broker, message.queue_name), options["redis_message_id"]
        if not ledger.offer(job, class_, self._start, forced, message.actor_name):
            raise JobRefused(f"queue {message.queue_name!r} is full for class {class_!r}")

    def after_enqueue(self, broker: Any, message: Any, delay: int | None) -> None:
        if message.queue_name in self._queues:
            self._ledger(broker, message.queue_name).ring()

    def after_process_boot(self, broker: Any) -> None:
        """Note that this is a `dramatiq` process, in which every thread is a worker's."""
        self._in_worker_process = True

    def before_worker_boot(self, broker: Any, worker: Any) -> None:
        """If there can be no ledgers, Dramatiq logs why, and the worker stays as it is."""
        ledgers = self._all_ledgers(broker)

        def consume(queue_name: str, prefetch: int = 1, timeout: int = 5000) -> Consumer:
            own = type(broker).consume
            if queue_name not in ledgers:
                return own(broker, queue_name, prefetch, timeout)  # type: ignore[no-any-return]
            if not os.environ.get("dramatiq_queue_prefetch"):  # noqa: SIM112
                prefetch = max(prefetch // 2, 1)  # one for each thread
            inner = own(broker, queue_name, prefetch, 0)
            return PromptConsumer(inner, ledgers[queue_name], prefetch)

        broker.consume = consume

    def after_worker_boot(self, broker: Any, worker: Any) -> None:
        self._announcers[worker] = announcer_of(worker, self._all_ledgers(broker))
        self._announcers[worker].start()

    def after_worker_shutdown(self, broker: Any, worker: Any) -> None:
        if announcer := self._announcers.pop(worker, None):
            announcer.stop()

    def before_process_message(self, broker: Any, message: Any) -> None:
        _working.set(True)
        self._thread.skipped = self._thread.failed = False

    def after_process_message(
        self, broker: Any, message: Any, *, result: Any = None, exception: Any = None
    ) -> None:
        """What an actor `throws` on purpose is no failure, nor is a request to come back later."""
        if exception is not None:
            actor = broker.actors.get(message.actor_name)
            expected = message.options.get("throws") or (actor and actor.options.get("throws"))
            harmless = Retry, RateLimitExceeded, Shutdown, expected or ()
            self._thread.failed = not isinstance(exception, harmless)

    def after_skip_message(self, broker: Any, message: Any) -> None:
        self._thread.skipped = True

    def after_ack(self, broker: Any, message: Any) -> None:
        served = _working.get() and not self._thread.skipped
        _working.set(False)
        if message.queue_name in self._queues:
            ledger = self._ledger(broker, message.queue_name)
            event, job = "departure" if served else "abandon", message.options["redis_message_id"]
            ledger.leave(event, job, failed=served and self._thread.failed)

    after_nack = after_ack
