"""Writes checkpoints and recordings. If the disk fails, it says so and the tuning goes on."""

import asyncio
import heapq
import time
from collections.abc import Callable, Iterable

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.recording import Recorder
from queuetune.estimator import Batch
from queuetune.service.live.checkpoint import BadCheckpoint, pack
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry
from queuetune.service.logs import log

from .store import Store

INTERVAL = 1.0  # seconds between rounds
AT_ONCE, A_ROUND = 10, 200  # checkpoints, each of which takes about a millisecond


class Keeper:
    def __init__(self, store: Store | None, recorder: Recorder | None) -> None:
        self.failing: set[str] = set()  # what cannot be written at present
        self._store, self._recorder = store, recorder

    def load(self, registry: Registry) -> None:
        if store := self._store:
            for name, checkpoint in store.load():
                try:
                    registry.resume(name, checkpoint, events_missed=True)
                except BadCheckpoint as error:
                    raise store.damaged(f"queue {quoted(name)}: {error}") from None

    def save(self, queue: LiveQueue) -> None:
        self._save([queue])

    def record(self, queue: LiveQueue, batch: Batch) -> None:
        if self._recorder:
            self._recorder.add(queue.name, batch, queue.controller.content)

    async def run(self, registry: Registry) -> None:
        while True:
            await asyncio.sleep(INTERVAL)
            self._flush_recordings()
            oldest = heapq.nsmallest(A_ROUND, _unsaved(registry), lambda queue: queue.saved_at)
            for start in range(0, len(oldest) if self._store else 0, AT_ONCE):
                self._save(oldest[start : start + AT_ONCE])
                await asyncio.sleep(0.01)

    def finish(self, registry: Registry) -> None:
        self._save(list(_unsaved(registry)))
        self._flush_recordings()

    def _save(self, queues: list[LiveQueue]) -> None:
        if (store := self._store) and queues:
            checkpoints = {queue.name: pack(queue) for queue in queues}
            failed = not self._attempt("state", lambda: store.save(checkpoints))
            for queue in queues:
                queue.unsaved, queue.saved_at = failed, time.monotonic()

    def _flush_recordings(self) -> None:
        if self._recorder:
            self._attempt("recording", self._recorder.flush)

    def _attempt(self, what: str, write: Callable[[], None]) -> bool:
        try:
            write()
            self.failing.discard(what)
        except (InputError, OSError) as error:
            if what not in self.failing:
                log.error(f"cannot write the {what}", why=str(error))
            self.failing.add(what)
        return what not in self.failing


def _unsaved(registry: Registry) -> Iterable[LiveQueue]:
    return (queue for queue in registry.queues.values() if queue.unsaved)
