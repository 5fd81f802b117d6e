"""Tasks that run for as long as a block does, and end when it ends."""

import asyncio
from collections.abc import AsyncIterator, Collection, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from queuetune.adapters.client.errors import InputError

CANCEL_EVERY = 0.5  # seconds


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """If one of the tasks fails, so does the block. An InputError comes out as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in work]
            yield
            await cancel(tasks, tries=20)
    except ExceptionGroup as errors:
        if isinstance(errors.exceptions[0], InputError | BrokenPipeError):
            raise errors.exceptions[0] from None
        raise


async def cancel(tasks: Collection[asyncio.Task[Any]], tries: int) -> None:
    """Cancel them again and again, until they have ended or the tries are used up.

    Once is not enough: before Python 3.12, `wait_for` loses a cancellation that comes together with
    its result, and aiomqtt and amqtt both use it.
    """
    for _ in range(tries):
        if pending := [task for task in tasks if task.cancel()]:
            await asyncio.wait(pending, timeout=CANCEL_EVERY)
