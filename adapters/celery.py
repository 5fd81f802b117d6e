"""Admission for a Celery app. `queuetune agent celery` connects it to the service."""

import logging
import time
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

from celery import canvas, signals
from celery._state import get_current_worker_task
from celery.utils.imports import symbol_by_name

from .agents.calls import GroupCalls
from .agents.celery_ledger import CeleryLedger
from .agents.celery_worker import HEADER, TaskWatcher, job_of
from .agents.redis_access import FAILURES, open_client
from .client import Refused, limits
from .client.commands import ByClass, of_class

__all__ = ["TaskRefused", "limit_queues"]

log = logging.getLogger("queuetune")

CLASS_OPTION = "queuetune_class"
REST = 5.0  # seconds for which a Redis that has failed is left alone


class TaskRefused(Refused):
    """Raised by `delay`, `apply_async` and `send_task`. Nothing was sent."""


def limit_queues(
    app: Any,
    queues: Collection[str] | None = None,
    threshold: ByClass = 100,
    *,
    redis: str | None = None,
    namespace: str = "celery",
) -> None:
    """Call it where the app is made, so that senders and workers all have it.

    It limits the app's default queue, unless others are listed. The counts are kept in `redis`, or
    else in the broker or the result backend, whichever is a Redis.
    """
    admission = _Admission(
        app, [queues] if isinstance(queues, str) else queues, threshold, redis, namespace
    )

    # A signal could not refuse: Celery swallows what its receivers raise.
    class Amqp(symbol_by_name(app.amqp_cls)):  # type: ignore[misc]
        @cached_property
        def send_task_message(self) -> Callable[..., Any]:
            return admission.around(self._create_task_sender())

    if made := vars(app).get("amqp"):
        made.send_task_message = admission.around(made.send_task_message)
    else:
        app.amqp_cls = Amqp


class _Admission:
    """It never refuses what was accepted once: retries, ETAs, and what a worker or beat sends."""

    def __init__(
        self,
        app: Any,
        queues: Collection[str] | None,
        threshold: ByClass,
        redis: str | None,
        namespace: str,
    ) -> None:
        self._app, self._queues, self._start = app, queues, threshold
        self._redis, self._namespace = redis, namespace
        self._groups = GroupCalls(
            canvas.group.apply_async, canvas._chord.apply_async, canvas._chain.apply_async
        )
        self._is_inside, self._resting_until = False, 0.0
        self._watcher = TaskWatcher(app, lambda: self._ledgers, self._start_of)
        signals.celeryd_init.connect(self._on_start)
        signals.beat_init.connect(self._on_start)

    def _on_start(self, **_: Any) -> None:
        self._is_inside = True

    def _start_of(self, class_: str) -> int:
        return of_class(self._start, class_, 100)

    @cached_property
    def _ledgers(self) -> dict[str, CeleryLedger]:
        """Not before they are needed, since an app is often configured after it is made."""
        conf = self._app.conf
        own = (
            url for url in (conf.broker_url, conf.result_backend) if str(url).startswith("redis")
        )
        if not (url := self._redis or next(own, None)):
            raise ValueError(
                "limit_queues needs a Redis for its counts: give it redis='redis://HOST'"
            )
        client, queues = open_client(url, timeout=1), self._queues or [conf.task_default_queue]
        return {queue: CeleryLedger(client, self._namespace, queue) for queue in queues}

    def around(self, send: Callable[..., Any]) -> Callable[..., Any]:
        def admitted(producer: Any, name: str, message: Any, **options: Any) -> Any:
            class_ = options.pop(CLASS_OPTION, None) or getattr(
                self._app.tasks.get(name), CLASS_OPTION, "default"
            )
            queue, headers = self._queue_of(options), message[0]
            ledger = self._ledgers.get(queue) if headers.get("id") else None  # Protocol 1 has none.
            if ledger:
                self._offer(ledger, queue, str(class_), name, headers)
            self._groups.accept()
            try:
                return send(producer, name, message, **options)
            except BaseException:
                if ledger:
                    self._try(lambda: ledger.leave("abandon", job_of(headers)))
                raise

        return admitted

    def _queue_of(self, options: dict[str, Any]) -> str:
        queue = options.get("queue") or (options.get("exchange") and options.get("routing_key"))
        return str(getattr(queue, "name", queue) or self._app.conf.task_default_queue)

    def _offer(
        self, ledger: CeleryLedger, queue: str, class_: str, name: str, headers: dict[str, Any]
    ) -> None:
        if problem := limits.name_problem(class_):
            raise ValueError(f"{CLASS_OPTION} {problem}")
        headers[HEADER] = [queue, class_]
        if headers.get("eta"):  # The worker enters it when it is due.
            return
        in_task = self._is_inside or get_current_worker_task() is not None
        forced = bool(in_task or headers.get("retries") or self._groups.has_begun())
        job, start = job_of(headers), self._start_of(class_)
        if self._try(lambda: ledger.offer(job, class_, start, forced, name)) is False:
            if results := getattr(self._app.backend, "result_consumer", None):
                self._try(lambda: results.cancel_for(headers["id"]))  # It has begun to listen.
            raise TaskRefused(f"queue {queue!r} is full for class {class_!r}")

    def _try(self, call: Callable[[], Any]) -> Any:
        """None if Redis fails, and then every task is admitted for a while."""
        try:
            return call() if time.monotonic() >= self._resting_until else None
        except FAILURES as error:
            self._resting_until = time.monotonic() + REST
            log.warning("admitting all tasks, since Redis fails: %s", error)
            return None
