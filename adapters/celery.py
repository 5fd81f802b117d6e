"""Admission for a Celery app. `queuetune agent celery` connects it to the service."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

from celery import canvas, signals
from celery._state import get_current_worker_task
from celery.utils.imports import symbol_by_name

from .agents.calls import GroupCalls
from .agents.celery_queues import LimitedQueues, QueueOptions
from .agents.celery_settings import queue_of
from .agents.celery_worker import HEADER, TaskWatcher, job_of
from .client import Refused, limits
from .client.admission.commands import ByClass

__all__ = ["TaskRefused", "limit_queues"]

CLASS_OPTION = "queuetune_class"


class TaskRefused(Refused):
    """Raised by `delay`, `apply_async` and `send_task`. Nothing was sent."""


def limit_queues(
    app: Any,
    queues: Collection[str] | None = None,
    threshold: ByClass | None = None,
    *,
    redis: str | None = None,
    namespace: str = "celery",
) -> None:
    """Call it where the app is made, so that senders and workers all have it.

    It limits the app's default queue, unless others are listed. A further call adds its queues. The
    counts are kept in `redis`, or else in the broker or the result backend, whichever is a Redis.

    With no `threshold`, the limit starts at 100, and there is none while no worker runs.
    """
    if not hasattr(app, "_queuetune_queues"):
        app._queuetune_queues = LimitedQueues(app)
        _install(app, _Admission(app, app._queuetune_queues))
    names: Collection[str | None] = [queues] if isinstance(queues, str) else queues or (None,)
    for name in names:
        app._queuetune_queues.add(name, QueueOptions(threshold, redis, namespace))


def _install(app: Any, admission: "_Admission") -> None:
    """A signal could not reject: Celery swallows what its receivers raise."""

    class Amqp(symbol_by_name(app.amqp_cls)):  # type: ignore[misc]
        @cached_property
        def send_task_message(self) -> Callable[..., Any]:
            return admission.around(self._create_task_sender())

    if made := vars(app).get("amqp"):
        made.send_task_message = admission.around(made.send_task_message)
    else:
        app.amqp_cls = Amqp
    app.producer_or_acquire = partial(_keeping_connection, app.producer_or_acquire)


@contextmanager
def _keeping_connection(acquire: Callable[..., Any], producer: Any = None) -> Iterator[Any]:
    """Raises a rejection only once the producer is back, as kombu hangs up on any exception."""
    with acquire(producer) as acquired:
        try:
            yield acquired
            return
        except TaskRefused as error:
            rejection = error
    raise rejection


class _Admission:
    """Admits or rejects each task as it is sent.

    It never rejects what was accepted once: retries, ETAs, and what a worker or beat sends.
    """

    def __init__(self, app: Any, queues: LimitedQueues) -> None:
        self._app, self._queues = app, queues
        self._groups = GroupCalls(
            canvas.group.apply_async, canvas._chord.apply_async, canvas._chain.apply_async
        )
        self._is_inside = False
        self._watcher = TaskWatcher(app, queues)
        signals.celeryd_init.connect(self._on_start)
        signals.beat_init.connect(self._on_start)

    def _on_start(self, **_: Any) -> None:
        self._is_inside = True

    def around(self, send: Callable[..., Any]) -> Callable[..., Any]:
        def admitted(producer: Any, name: str, message: Any, **options: Any) -> Any:
            class_ = options.pop(CLASS_OPTION, None) or getattr(
                self._app.tasks.get(name), CLASS_OPTION, "default"
            )
            if given := options.get(
                "headers"
            ):  # A retry brings ours along, maybe to another queue.
                options["headers"] = {key: given[key] for key in given if key != HEADER}
            headers = message[0]  # Protocol 1 has no id there.
            queue = queue_of(self._app, options, self._queues) if headers.get("id") else None
            if queue and not self._offer(queue, str(class_), name, headers):
                self._reject(producer, queue, headers["id"])
                raise TaskRefused(f"queue {queue!r} is full for class {str(class_)!r}")
            self._groups.accept()
            try:
                return send(producer, name, message, **options)
            except BaseException:
                if queue:
                    self._queues.attempt(
                        queue, lambda it: it.leave("abandon", job_of(headers)), None
                    )
                raise

        return admitted

    def _offer(self, queue: str, class_: str, name: str, headers: dict[str, Any]) -> bool:
        if problem := limits.name_problem(class_):
            raise ValueError(f"{CLASS_OPTION} {problem}")
        headers[HEADER] = [queue, class_]
        if headers.get("eta"):  # The worker enters it when it is due.
            return True
        in_task = self._is_inside or get_current_worker_task() is not None
        forced = bool(in_task or headers.get("retries") or self._groups.has_begun())
        offer = job_of(headers), class_, self._queues.threshold(queue), forced, name
        return self._queues.attempt(queue, lambda ledger: ledger.offer(*offer), True)

    def _reject(self, producer: Any, queue: str, task_id: str) -> None:
        """With no worker up, only a sender can find that a full ledger's queue is empty."""
        length = partial(self._queues.length, queue, producer.connection)
        self._queues.attempt(queue, lambda ledger: ledger.sample(length), None)
        with suppress(Exception):  # The backend has begun to listen for the result.
            self._app.backend.result_consumer.cancel_for(task_id)
