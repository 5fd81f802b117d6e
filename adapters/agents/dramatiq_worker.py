"""Makes a Dramatiq worker a server in one line: it takes a job as soon as a thread is free.

Left alone, a worker polls Redis, and sleeps ever longer while it finds nothing or has no room. It
also takes twice as many jobs as it has threads. Either way jobs wait beside idle threads, and
under a small threshold others are rejected meanwhile.
"""

import threading
import time
from collections.abc import Iterable, Mapping
from typing import Any

from dramatiq import Consumer, MessageProxy
from redis import RedisError

from .announcer import Announcer
from .dramatiq_ledger import DramatiqLedger

LONGEST_WAIT = 1  # seconds, for a job that came without a ring, and for a worker's wish to stop
WITHOUT_BELL = 0.05  # seconds between polls


class PromptConsumer(Consumer):
    """`inner` is Dramatiq's own, told never to sleep."""

    def __init__(self, inner: Consumer, ledger: DramatiqLedger, prefetch: int) -> None:
        self._inner, self._ledger, self._prefetch = inner, ledger, prefetch
        self._held, self._changed = 0, threading.Condition()

    def __next__(self) -> MessageProxy | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._held < self._prefetch, LONGEST_WAIT):
                return None
        if (message := next(self._inner)) is not None:
            self._count(1)
            return message
        try:
            self._ledger.wait_for_ring(LONGEST_WAIT)
        except RedisError:  # If Redis is really gone, Dramatiq's next call will say so.
            time.sleep(WITHOUT_BELL)
        return None

    def _count(self, more: int) -> None:
        with self._changed:
            self._held = max(self._held + more, 0)  # After a reconnection, some were another's.
            self._changed.notify()

    def ack(self, message: MessageProxy) -> None:
        self._inner.ack(message)
        self._count(-1)

    def nack(self, message: MessageProxy) -> None:
        self._inner.nack(message)
        self._count(-1)

    def requeue(self, messages: Iterable[MessageProxy]) -> None:
        self._inner.requeue(messages)

    def close(self) -> None:
        self._inner.close()


def announcer_of(worker: Any, ledgers: Mapping[str, DramatiqLedger]) -> Announcer:
    def announce(name: str, goes_on: bool) -> None:
        for queue, ledger in ledgers.items():
            if queue in worker.consumers:
                ledger.announce(name, worker.worker_threads * goes_on)

    return Announcer(announce)
