"""A first come, first served asyncio queue, whose length the gate bounds."""

import asyncio
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from . import limits
from .admission.line import DEFAULT_CLASS
from .admission.tenants import Tenant
from .admission.toll import Hint
from .gate import Gate

Value = TypeVar("Value")

_POOLS: weakref.WeakKeyDictionary[asyncio.Semaphore, tuple[Gate, int]] = weakref.WeakKeyDictionary()


def new_workers(gate: Gate, count: int) -> asyncio.Semaphore:
    """The gate is told the sum of all that are still in use behind it."""
    if count < 1:
        raise ValueError("workers is at least 1")
    _POOLS[workers := asyncio.Semaphore(count)] = gate, count
    total = sum(size for owner, size in _POOLS.values() if owner is gate)
    gate.workers = min(int(total), limits.SERVERS)
    return workers


class WorkQueue:
    """Serves `workers` jobs at once, and tells the gate so."""

    def __init__(self, gate: Gate, workers: int = 1) -> None:
        self._gate, self._workers = gate, new_workers(gate, workers)
        self._tasks: set[asyncio.Task[Any]] = set()

    @asynccontextmanager
    async def turn(
        self,
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        hint: Hint = None,
        tenant: Tenant = None,
    ) -> AsyncIterator[None]:
        """Wait for a worker, and be its job for the block. Raises Refused instead of joining."""
        job, event = self._gate.job(class_, size, hint=hint, tenant=tenant), "abandon"
        job.__enter__()
        try:
            async with self._workers:
                event = "departure"
                yield
        finally:
            job.leave(event)

    def submit(
        self,
        job: Callable[[], Awaitable[Value]],
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        hint: Hint = None,
        tenant: Tenant = None,
    ) -> asyncio.Task[Value]:
        """Queue the job, or raise Refused. Await the task for its result, or cancel it."""
        loop = asyncio.get_running_loop()
        place = self._gate.job(class_, size, hint=hint, tenant=tenant)
        place.__enter__()

        async def run() -> Value:
            async with self._workers:
                try:
                    return await job()
                finally:
                    place.leave("departure")

        # A task that is cancelled before its first step never enters `run`.
        def finished(task: asyncio.Task[Value]) -> None:
            self._tasks.discard(task)
            place.leave("abandon")

        task = loop.create_task(run())
        self._tasks.add(task)
        task.add_done_callback(finished)
        return task

    async def join(self) -> None:
        """Wait for all submitted jobs."""
        while self._tasks:
            await asyncio.wait(self._tasks)
