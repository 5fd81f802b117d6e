"""Follows the tasks through a Celery worker, by its signals.

The main process notes that it holds a task, and whichever process runs it notes its end. A task
whose process was killed sends no such signal, so the main process also lets go of all that are no
longer among its requests.
"""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from celery import signals, states
from celery.exceptions import TimeLimitExceeded, WorkerLostError
from celery.worker import state

from .announcer import Announcer
from .celery_ledger import CeleryLedger
from .celery_queues import LimitedQueues
from .celery_settings import bound_queue

HEADER = "queuetune"  # of a task that is counted: its queue and class
ETA_LEAD = 0.02  # seconds before its ETA, so that a task is entered before it can end
MAX_UNSEEN = 2.5  # seconds for which a task may be between two of the worker's lists


@dataclass
class _Held:
    queue: str
    request: Any
    seen: float  # when it last waited here, or when it is due


def job_of(fields: Mapping[str, Any]) -> str:
    """A retry is sent before its first try has ended, and so is a job of its own."""
    return f"{fields.get('id')}/{fields.get('retries') or 0}"


def _has_failed(task: Any, outcome: str | None, result: Any) -> bool:
    """An error that the task `throws` on purpose is no failure, nor is a retry without a cause."""
    if outcome == states.RETRY:
        result = getattr(result, "exc", None)
    is_error = outcome in (states.FAILURE, states.RETRY) and result is not None
    return is_error and not isinstance(result, tuple(task.throws))


class TaskWatcher:
    def __init__(self, app: Any, queues: LimitedQueues) -> None:
        self._app, self._queues = app, queues
        self._held: dict[str, _Held] = {}
        self._consumer: Any = None
        self._announcer = Announcer(self._announce)
        for signal, receiver in {
            signals.worker_ready: self._on_ready,
            signals.worker_shutdown: self._on_shutdown,
            signals.task_received: self._on_received,
            signals.task_postrun: self._on_end,
            signals.task_failure: self._on_failure,
            signals.task_revoked: self._on_revoked,
            signals.task_unknown: self._on_bad_message,
            signals.task_rejected: self._on_bad_message,
        }.items():
            signal.connect(receiver)

    def _place(self, fields: Mapping[str, Any]) -> tuple[str, str] | None:
        """The queue and class. A sender without our line has left no header."""
        match fields.get(HEADER):
            case [str(queue), str(class_)]:
                return (queue, class_) if queue in self._queues else None
        route = map((fields.get("delivery_info") or {}).get, ("exchange", "routing_key"))
        bound = bound_queue(self._app, next(route), next(route), self._queues)
        return (bound, "default") if bound else None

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
            if delay > ETA_LEAD:
                sender.timer.call_after(delay - ETA_LEAD, self._hold, (job, *place, request.name))
            else:
                self._hold(job, *place, request.name)

    def _hold(self, job: str, queue: str, class_: str, name: str) -> None:
        if job in self._held:  # It may have been revoked before its ETA.
            offer = job, class_, self._queues.threshold(queue), True, name
            self._queues.attempt(queue, lambda it: it.offer(*offer, self._announcer.id), False)

    def _on_end(self, task: Any, state: str | None, retval: Any, **_: Any) -> None:
        if task.app is self._app and not task.request.is_eager:
            self._leave("departure", vars(task.request), _has_failed(task, state, retval))

    def _on_failure(self, task_id: str, exception: Any, **_: Any) -> None:
        """The main process hears of a task whose own process has been killed."""
        if isinstance(exception, WorkerLostError | TimeLimitExceeded):
            for held in self._held.copy().values():
                if held.request.id == task_id and held.request.time_start:
                    self._leave("departure", held.request.request_dict, failed=True)

    def _on_revoked(self, sender: Any, request: Any, terminated: bool, **_: Any) -> None:
        if sender.app is self._app:
            self._leave("departure" if terminated else "abandon", vars(request))

    def _on_bad_message(self, sender: Any, message: Any, **_: Any) -> None:
        if sender.app is self._app and isinstance(message.headers, dict):
            self._leave("abandon", message.headers)

    def _leave(self, event: str, fields: Mapping[str, Any], failed: bool = False) -> None:
        if place := self._place(fields):
            end = partial(self._end, event, [job_of(fields)], failed=failed)
            self._queues.attempt(place[0], end, None)

    def _end(self, event: str, jobs: list[str], ledger: CeleryLedger, failed: bool = False) -> None:
        """A job is forgotten only once the ledger knows, so an outage of Redis leaks none."""
        if jobs and event == "requeue":
            ledger.hand_back(self._announcer.id, *jobs)
        elif jobs:
            ledger.leave(event, *jobs, failed=failed)
        for job in jobs:
            self._held.pop(job, None)

    def _announce(self, name: str, goes_on: bool) -> None:
        """An autoscaled pool grows as soon as tasks wait, so its most is its capacity."""
        consumer, gone = self._consumer, self._gone()
        autoscaler = getattr(consumer.controller, "autoscaler", None)
        servers = int(autoscaler.max_concurrency if autoscaler else consumer.pool.num_processes)
        served = {queue.name for queue in getattr(consumer.task_consumer, "queues", ())}
        working_on = {each.queue for each in self._held.copy().values()}

        def update(queue: str, ledger: CeleryLedger) -> None:
            ledger.announce(name, servers * goes_on)
            for event in ("departure", "requeue"):
                self._end(event, gone[queue, event], ledger)
            ledger.sample(partial(self._length, queue))

        for queue in (served | working_on).intersection(self._queues):
            self._queues.attempt(queue, partial(update, queue), None)

    def _length(self, queue: str) -> int | None:
        with self._app.connection_or_acquire() as connection:
            return self._queues.length(queue, connection)

    def _gone(self) -> dict[tuple[str, str], list[str]]:
        """By queue and fate. One that was not started is back in the broker, or has expired.

        A worker that is stopping hands its tasks back only when the running ones have ended.
        """
        buckets = filter(None, list(self._consumer.task_buckets.values()))
        rate_limited = {id(request) for each in buckets for request, _ in list(each.contents)}
        gone, now = defaultdict(list), time.monotonic()
        for job, held in self._held.copy().items():
            if held.request in state.reserved_requests or id(held.request) in rate_limited:
                held.seen = now
            elif held.request.time_start:
                gone[held.queue, "departure"].append(job)
            elif now - held.seen > MAX_UNSEEN and state.should_stop is None:
                gone[held.queue, "requeue"].append(job)
        return gone
