"""Writes checkpoints and recordings. If the disk fails, it says so and the tuning goes on."""

import asyncio
import itertools
from collections.abc import Callable, Iterable

from queuetune.adapters.errors import InputError, quoted
from queuetune.adapters.recording import Recorder

from .checkpoint import BadCheckpoint
from .fleet import Fleet
from .logs import log
from .store import Store

INTERVAL = 1.0  # seconds between rounds
AT_ONCE, A_ROUND = 10, 200  # checkpoints, each of which takes about a millisecond


class Keeper:
    def __init__(self, fleet: Fleet, store: Store | None, recorder: Recorder | None) -> None:
        self._fleet, self._store, self._recorder = fleet, store, recorder
        self._failing: set[str] = set()
        fleet.recorder, fleet.save_now = recorder, lambda name: self._save([name])
        for name, checkpoint in store.load() if store else ():
            try:
                fleet.resume(name, checkpoint, events_missed=True)
            except BadCheckpoint as error:
                assert store
                raise store.damaged(f"queue {quoted(name)}: {error}") from None

    def _attempt(self, what: str, write: Callable[[], None]) -> bool:
        try:
            write()
            self._failing.discard(what)
        except (InputError, OSError) as error:
            if what not in self._failing:
                log.error(f"cannot write the {what}", why=str(error))
            self._failing.add(what)
        self._fleet.state_failing = bool(self._failing)
        return what not in self._failing

    def _save(self, names: Iterable[str]) -> None:
        if store := self._store:
            checkpoints = {name: self._fleet.checkpoint(name) for name in names}
            if checkpoints and not self._attempt("state", lambda: store.save(checkpoints)):
                self._fleet.unsaved |= dict.fromkeys(checkpoints)

    def finish(self) -> None:
        self._save(list(self._fleet.unsaved))
        if self._recorder:
            self._attempt("recording", self._recorder.flush)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(INTERVAL)
            if self._recorder:
                self._attempt("recording", self._recorder.flush)
            oldest = list(itertools.islice(self._fleet.unsaved, A_ROUND))
            for start in range(0, len(oldest), AT_ONCE):
                self._save(oldest[start : start + AT_ONCE])
                await asyncio.sleep(0.01)
