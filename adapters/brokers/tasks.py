"""Tasks that run for as long as a block does."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from queuetune.adapters.client.errors import InputError


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """If one of the tasks fails, so does the block. An InputError comes out as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in work]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as errors:
        if isinstance(errors.exceptions[0], InputError | BrokenPipeError):
            raise errors.exceptions[0] from None
        raise
