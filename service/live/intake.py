"""Takes each message to its queue, and counts those that cannot be used."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from queuetune.adapters.client import limits
from queuetune.adapters.protocol.messages import BadMessage, decode_command, decode_events
from queuetune.estimator.core.events import LostEvents
from queuetune.service.logs import Throttle

from .ordering import Released
from .publisher import Disk, Publisher
from .queue import LiveQueue
from .registry import Registry

SAMPLES_PER_SECOND = 20  # samples for the page per second, of all queues together
MIN_SAMPLE_GAP, MAX_SAMPLE_GAP = 1.0, 30.0  # seconds between two of one queue


class Intake:
    def __init__(self, registry: Registry, publisher: Publisher, disk: Disk) -> None:
        self._strays: Counter[str] = Counter()  # rejected messages of no known queue, by reason
        self._holding: set[str] = set()  # the queues that wait for late events
        self._registry, self._publisher, self._disk = registry, publisher, disk
        self._log = Throttle()

    @property
    def rejected(self) -> dict[tuple[str, str], int]:
        """The count of skipped messages, by queue and reason."""
        tables = {name: queue.rejected for name, queue in self._registry.queues.items()}
        tables[""] = self._strays
        return {(name, why): n for name, table in tables.items() for why, n in table.items()}

    def on_events(self, name: str, payload: bytes, now: float | None = None) -> None:
        with self._guarded(name):
            sized = self._registry.config.settings(name).unit == "size"
            events = decode_events(payload, sized)
            queue = self._registry.find_or_add(name, events.obeying == "admit_all")
            if events.wants_receipt:
                self._publisher.receipt(queue)
            now = time.time() if now is None else now
            self._feed(queue, queue.take(events, now), now)
            if queue.senders.holds_events:
                self._holding.add(name)

    def on_command(self, name: str, payload: bytes, retained: bool = True) -> None:
        try:
            if payload and not limits.queue_name_problem(name):
                command, peers = decode_command(payload), self._publisher.peers
                if peers and command.service and not retained:
                    peers.note_command(command.service)
                self._registry.note_command(name, command)
        except BadMessage as error:
            self.reject(name, error.reason, f"on the thresholds topic: {error}")

    def tick(self, now: float) -> None:
        """Stop waiting for late events."""
        names, self._holding = sorted(self._holding), set()
        for queue in filter(None, map(self._registry.queues.get, names)):
            with self._guarded(queue.name):
                if released := queue.senders.expire(now):
                    self._feed(queue, released, time.time())
            if queue.senders.holds_events:
                self._holding.add(queue.name)

    def _feed(self, queue: LiveQueue, released: Released, now: float) -> None:
        queue.unsaved, reports = True, []
        spacing = min(
            max(len(self._registry.queues) / SAMPLES_PER_SECOND, MIN_SAMPLE_GAP), MAX_SAMPLE_GAP
        )
        for piece in released:
            if isinstance(piece, LostEvents):
                queue.note_loss(piece)
            else:
                self._disk.record(queue, piece)
                reports += queue.feed(piece, spacing)
        self._publisher.reports(queue, reports, now)

    @contextmanager
    def _guarded(self, name: str) -> Iterator[None]:
        try:
            yield
        except BadMessage as error:
            self.reject(name, error.reason, str(error))
        except Exception:  # A defect of ours must not stop the other queues.
            self.reject(name, "internal_error", "please report this", exc_info=True)

    def reject(self, name: str, reason: str, detail: str, exc_info: bool = False) -> None:
        # Rubbish alone creates no queue, and so no label: anyone can make up topics.
        queue = self._registry.queues.get(name)
        (queue.rejected if queue else self._strays)[reason] += 1
        if queue:
            queue.rejected_at, queue.rejected_why = time.monotonic(), detail
        fields = {"queue": name[: limits.NAME_LENGTH], "reason": reason, "detail": detail}
        (queue.log if queue else self._log).warning("message skipped", **fields, exc_info=exc_info)
