"""A first come, first served asyncio queue, whose length the gate bounds."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from .gate import DEFAULT_CLASS, Gate, Refused

Value = TypeVar("Value")


class WorkQueue:
    """Serves `workers` jobs at once."""

    def __init__(self, gate: Gate, workers: int = 1) -> None:
        if workers < 1:
            raise ValueError("workers is at least 1")
        self._gate, self._workers = gate, asyncio.Semaphore(workers)
        self._tasks: set[asyncio.Task[Any]] = set()

    def _admit(self, class_: str, size: float) -> None:
        if not self._gate.admit(class_, size):
            raise Refused(f"the queue is full for class {class_!r}")

    @asynccontextmanager
    async def turn(self, class_: str = DEFAULT_CLASS, size: float = 1.0) -> AsyncIterator[None]:
        """Wait for a worker, and be its job for the block. Raises Refused instead of joining."""
        self._admit(class_, size)
        leave = self._gate.abandon
        try:
            async with self._workers:
                leave = self._gate.done
                yield
        finally:
            leave(class_, size)

    def submit(
        self, job: Callable[[], Awaitable[Value]], class_: str = DEFAULT_CLASS, size: float = 1.0
    ) -> asyncio.Task[Value]:
        """Queue the job, or raise Refused. Await the task for its result, or cancel it."""
        loop = asyncio.get_running_loop()
        self._admit(class_, size)
        started = False

        async def run() -> Value:
            nonlocal started
            async with self._workers:
                started = True
                try:
                    return await job()
                finally:
                    self._gate.done(class_, size)

        # A task that is cancelled before its first step never enters `run`.
        def finished(task: asyncio.Task[Value]) -> None:
            self._tasks.discard(task)
            if not started:
                self._gate.abandon(class_, size)

        task = loop.create_task(run())
        self._tasks.add(task)
        task.add_done_callback(finished)
        return task

    async def join(self) -> None:
        """Wait for all submitted jobs."""
        while self._tasks:
            await asyncio.wait(self._tasks)
