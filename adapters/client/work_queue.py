"""A first come, first served asyncio queue, whose length the gate bounds."""

import asyncio
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from typing import Any, TypeVar

from . import limits
from .admission.job import Job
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


def _served(job: Job) -> ExitStack:
    """Ends a job that was entered earlier, as `with job` would have."""
    stack = ExitStack()
    stack.push(job)
    return stack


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
        route: str | None = None,
    ) -> AsyncIterator[None]:
        """Wait for a worker, and be its job for the block. Raises Refused instead of joining."""
        job = self._gate.job(class_, size, hint=hint, tenant=tenant, route=route)
        job.__enter__()
        try:
            async with self._workers:
                with _served(job):
                    yield
        finally:
            job.leave("abandon")

    def submit(
        self,
        job: Callable[[], Awaitable[Value]],
        class_: str = DEFAULT_CLASS,
        size: float = 1.0,
        *,
        hint: Hint = None,
        tenant: Tenant = None,
        route: str | None = None,
    ) -> asyncio.Task[Value]:
        """Queue the job, or raise Refused. Await the task for its result, or cancel it."""
        loop = asyncio.get_running_loop()
        place = self._gate.job(class_, size, hint=hint, tenant=tenant, route=route)
        place.__enter__()

        async def run() -> Value:
            async with self._workers:
                with _served(place):
                    return await job()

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
