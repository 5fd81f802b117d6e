"""The tuner inside an app, with what it tells the operator: its log lines and its metrics."""

import logging
import math
import pickle
import threading
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from ..transport.reporter import Message
from . import local_estimator
from .collector import SOURCES, Collected

log = logging.getLogger("queuetune")

REVIEW_EVERY = 1.0  # seconds between looks at the alarms, the advice and the figures
MIN_PAUSE, MAX_PAUSE = 1.0, 60.0  # seconds after a fault of the tuning, which double if it repeats
HAS_FAILED = "%s: the tuning has failed, and will start again"

Keys = Mapping[str, Any]


class Tuning:
    """It goes on from what another worker of the same app has `saved`, if that is given."""

    def __init__(
        self, queue: str, keys: Keys, clock: Callable[[], float], saved: bytes | None = None
    ) -> None:
        module = local_estimator.load()
        known = {key: keys[key] for key in keys.keys() & module.KEYS}
        self._queue, self._lock = queue, threading.Lock()  # A scrape comes on another thread.
        self._tuner = pickle.loads(saved) if saved else module.LocalTuner(known)
        self._clock = clock
        self.max_waits: dict[str, float] = {}
        self._reviewed_at = -math.inf
        self._alarms: dict[str, str] = {}
        self._advice: dict[str, int] = {}
        # The worker that counted these still reports them.
        inherited = self._tuner.samples(queue, clock()) if saved else ()
        self._inherited = {
            (name, *labels.values()): value
            for name, _, labels, value in inherited
            if name.endswith("_total")
        }
        self._source = weakref.WeakMethod(self.samples, SOURCES.discard)
        SOURCES.add(self._source)

    def feed(self, message: Message) -> list[dict[str, Any]]:
        """Returns the commands that follow."""
        with self._lock:
            commands: list[dict[str, Any]] = self._tuner.feed(message)
        for reason in filter(None, (command["reason"] for command in commands)):
            log.info("%s: %s", self._queue, reason)
        return commands

    def resume(self) -> dict[str, Any]:
        """The command that was in force when the tuner was saved."""
        with self._lock:
            return dict(self._tuner.resume())

    def review(self) -> bool:
        """Returns whether it was time for that."""
        now = self._clock()
        if now - self._reviewed_at <= REVIEW_EVERY and self.max_waits:
            return False
        with self._lock:
            self.max_waits = self._tuner.max_waits
            if now - self._reviewed_at <= REVIEW_EVERY:
                return False
            self._reviewed_at, alarms, advice = now, self._tuner.alarms, self._tuner.shadow_advice
        for cause in alarms.keys() - self._alarms.keys():
            log.warning("%s: %s", self._queue, alarms[cause])
        if advice != self._advice:
            log.info("%s: in shadow mode, the advice is %s", self._queue, advice)
        self._alarms, self._advice = alarms, advice
        return True

    def samples(self) -> list[Collected]:
        with self._lock:
            samples = list(self._tuner.samples(self._queue, self._clock()))
        return [
            (name, meaning, labels, value - self._inherited.get((name, *labels.values()), 0.0))
            for name, meaning, labels, value in samples
        ]

    def save(self) -> bytes:
        with self._lock:
            return pickle.dumps(self._tuner)

    def close(self) -> None:
        """This takes no lock, so that the child of a fork may call it."""
        SOURCES.discard(self._source)
