"""Writes checkpoints and recordings. If the disk fails, it says so and the tuning goes on.

Checkpoints get a small share of the processor. While that is enough, one is written with each
command and every second. Beyond it, a command is stored by itself, and checkpoints take turns.
"""

import asyncio
import heapq
import time
from collections.abc import Callable, Iterable

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.messages import Command
from queuetune.adapters.protocol.recording import Recorder
from queuetune.estimator import Batch
from queuetune.service.live.checkpoint import BadCheckpoint, pack, pack_command
from queuetune.service.live.queue import LiveQueue
from queuetune.service.live.registry import Registry
from queuetune.service.logs import log

from .store import Store

INTERVAL = 1.0  # seconds between rounds
# Each checkpoint takes about a millisecond.
CHECKPOINTS_AT_ONCE, MAX_CHECKPOINTS_A_ROUND = 10, 200
# The share of the time for checkpoints, and the seconds of it that can be saved up.
MAX_TIME_SHARE, MAX_SAVED_SECONDS = 0.02, 0.4
MAX_UNSAVED_SECONDS = 60.0  # seconds, after which a changed queue is saved whatever that costs


class Keeper:
    """Without a store, only the queues that leave memory are kept, and only until we exit."""

    def __init__(self, store: Store | None, recorder: Recorder | None) -> None:
        self.failing: set[str] = set()  # what cannot be written at present
        self._store, self._recorder = store, recorder
        self._shelf = store or Store(None)
        self._spent_until = (
            -MAX_SAVED_SECONDS / MAX_TIME_SHARE
        )  # the time by which our share has paid for all so far

    def load(self, registry: Registry) -> None:
        registry.admits_all = self._shelf.is_on("admit_all")
        for name in self._shelf.names(put_away_too=False)[: limits.QUEUES]:
            try:
                if stored := self._shelf.fetch(name):
                    registry.resume(name, *stored, events_missed=True)
            except BadCheckpoint as error:
                raise self._shelf.damaged(f"queue {quoted(name)}: {error}") from None

    @property
    def _credit(self) -> float:
        return min((time.monotonic() - self._spent_until) * MAX_TIME_SHARE, MAX_SAVED_SECONDS)

    def save(self, queue: LiveQueue) -> None:
        self._save([queue])

    def save_commands(self, queue: LiveQueue, commands: list[Command], now: float) -> None:
        if not (store := self._store):
            return
        if self._credit > MAX_SAVED_SECONDS / 2 or queue.saved_classes != len(
            queue.controller.classes
        ):
            self._save([queue])
        else:
            packed = [pack_command(command, now) for command in commands]
            self._attempt("state", lambda: store.add_commands(queue.name, packed))

    def save_controls(self, queues: list[LiveQueue], admits_all: bool) -> None:
        if not self._store:
            return
        try:
            checkpoints = {queue.name: pack(queue) for queue in queues}
            self._store.save(checkpoints, switches={"admit_all": admits_all})
        except InputError as error:
            raise InputError(f"nothing was changed, since it cannot be stored: {error}") from None

    def put_away(self, queue: LiveQueue) -> bool:
        if self._recorder:
            self._recorder.forget(queue.name)
        checkpoint = {queue.name: pack(queue)}
        return self._attempt("state", lambda: self._shelf.save(checkpoint, put_away=True))

    def fetch(self, name: str) -> tuple[bytes, list[bytes]] | None:
        return self._shelf.fetch(name)

    async def names(self) -> list[str]:
        return self._shelf.names()

    async def delete(self, name: str) -> bool:
        return self._shelf.delete(name)

    def record(self, queue: LiveQueue, batch: Batch) -> None:
        if self._recorder:
            self._recorder.add(queue.name, batch, queue.controller.content)

    async def run(self, registry: Registry) -> None:
        while True:
            await asyncio.sleep(INTERVAL)
            self._flush_recordings()
            oldest = heapq.nsmallest(
                MAX_CHECKPOINTS_A_ROUND, _unsaved(registry), lambda queue: queue.saved_at
            )
            for start in range(0, len(oldest) if self._store else 0, CHECKPOINTS_AT_ONCE):
                if (
                    self._credit < 0
                    and oldest[start].saved_at > time.monotonic() - MAX_UNSAVED_SECONDS
                ):
                    break
                some = oldest[start : start + CHECKPOINTS_AT_ONCE]
                self._save([queue for queue in some if registry.queues.get(queue.name) is queue])
                await asyncio.sleep(0.01)

    def finish(self, registry: Registry) -> None:
        self._save(list(_unsaved(registry)))
        self._flush_recordings()

    def _save(self, queues: list[LiveQueue]) -> None:
        if (store := self._store) and queues:
            credit, began = max(self._credit, -MAX_SAVED_SECONDS), time.monotonic()
            checkpoints = {queue.name: pack(queue) for queue in queues}
            failed = not self._attempt("state", lambda: store.save(checkpoints))
            now = time.monotonic()
            self._spent_until = now - (credit - (now - began)) / MAX_TIME_SHARE
            for queue in queues:
                queue.unsaved, queue.saved_at = failed, now
                queue.saved_classes = -1 if failed else len(queue.controller.classes)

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
