"""Follows the tasks through a Celery worker, by its signals.

The main process notes that it holds a task, and whichever process runs it notes its end. A task
whose process was killed sends no such signal, so the main process also lets go of all that are no
longer among its requests.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from celery import signals
from celery.worker import state
from redis import RedisError

from .announcer import Announcer
from .ledger import Ledger

HEADER = "queuetune"  # of a task that is counted: its queue and class
EARLY = 0.02  # seconds before its ETA, so that a task is entered before it can end
FORGOTTEN = 30.0  # seconds after which a task that is neither started nor waiting has gone


class _Held(NamedTuple):
    queue: str
    request: Any
    since: float


def job_of(fields: Mapping[str, Any]) -> str:
    """A retry is sent before its first try has ended, and so is a job of its own."""
    return f"{fields.get('id')}/{fields.get('retries') or 0}"


class TaskWatcher:
    """`start` gives a class's starting threshold."""

    def __init__(
        self, app: Any, ledgers: Callable[[], Mapping[str, Ledger]], start: Callable[[str], int]
    ) -> None:
        self._app, self._ledgers, self._start = app, ledgers, start
        self._held: dict[str, _Held] = {}
        self._consumer: Any = None
        self._announcer = Announcer(self._announce)
        for signal, receiver in {
            signals.worker_ready: self._on_ready,
            signals.worker_shutdown: self._on_shutdown,
            signals.task_received: self._on_received,
            signals.task_postrun: self._on_end,
            signals.task_revoked: self._on_revoked,
            signals.task_unknown: self._on_bad_message,
            signals.task_rejected: self._on_bad_message,
        }.items():
            signal.connect(receiver)

    def _place(self, fields: Mapping[str, Any]) -> tuple[str, str] | None:
        """The queue and class. A sender without our line has left no header."""
        match fields.get(HEADER):
            case [str(queue), str(class_)]:
                pass
            case _:
                queue = (fields.get("delivery_info") or {}).get("routing_key", "")
                class_ = "default"
        return (queue, class_) if queue in self._ledgers() else None

    def _on_ready(self, sender: Any, **_: Any) -> None:
        if sender.app is self._app and self._consumer is None:
            self._consumer = sender
            self._announcer.start()

    def _on_shutdown(self, sender: Any, **_: Any) -> None:
        if sender.app is self._app and self._consumer:
            self._announcer.stop()

    def _on_received(self, sender: Any, request: Any, **_: Any) -> None:
        if sender.app is self._app and (place := self._place(request.request_dict)):
            job = job_of(request.request_dict)
            delay = request.eta.timestamp() - time.time() if request.eta else 0
            self._held[job] = _Held(place[0], request, time.monotonic() + max(delay, 0))
            if delay > EARLY:
                sender.timer.call_after(delay - EARLY, self._hold, (job, *place, request.name))
            else:
                self._hold(job, *place, request.name)

    def _hold(self, job: str, queue: str, class_: str, name: str) -> None:
        if job in self._held:  # It may have been revoked before its ETA.
            with suppress(RedisError):  # The announcer tells of that.
                self._ledgers()[queue].offer(
                    job, class_, self._start(class_), True, name, self._announcer.id
                )

    def _on_end(self, task: Any, **_: Any) -> None:
        if task.app is self._app and not task.request.is_eager:
            self._leave("departure", vars(task.request))

    def _on_revoked(self, sender: Any, request: Any, terminated: bool, **_: Any) -> None:
        if sender.app is self._app:
            self._leave("departure" if terminated else "abandon", vars(request))

    def _on_bad_message(self, sender: Any, message: Any, **_: Any) -> None:
        if sender.app is self._app and isinstance(message.headers, dict):
            self._leave("abandon", message.headers)

    def _leave(self, event: str, fields: Mapping[str, Any]) -> None:
        if place := self._place(fields):
            self._held.pop(job := job_of(fields), None)
            with suppress(RedisError):
                self._ledgers()[place[0]].leave(event, job)

    def _announce(self, name: str, goes_on: bool) -> None:
        """An autoscaled pool grows as soon as tasks wait, so its most is its capacity."""
        consumer, gone = self._consumer, self._gone()
        autoscaler = getattr(consumer.controller, "autoscaler", None)
        servers = int(autoscaler.max_concurrency if autoscaler else consumer.pool.num_processes)
        served = {queue.name for queue in getattr(consumer.task_consumer, "queues", ())}
        for queue, ledger in self._ledgers().items():
            if queue in served:
                ledger.announce(name, servers * goes_on, len(state.reserved_requests) < servers)
        for (queue, event), jobs in gone.items():
            self._ledgers()[queue].leave(event, *jobs)

    def _gone(self) -> dict[tuple[str, str], list[str]]:
        gone, now = defaultdict(list), time.monotonic()
        for job, (queue, request, since) in self._held.copy().items():
            started = bool(request.time_start)
            if request not in state.reserved_requests and (started or now - since > FORGOTTEN):
                gone[queue, "departure" if started else "abandon"].append(job)
                self._held.pop(job, None)
        return gone
