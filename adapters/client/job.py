"""A job that leaves its gate however its code ends."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from .errors import Refused

if TYPE_CHECKING:
    from .gate import Gate

JobId = int | str
Decorated = TypeVar("Decorated", bound=Callable[..., Any])


class Job:
    """One may be entered again, also while it is in use: each entry is a job of its own."""

    __slots__ = "_class", "_entries", "_gate", "_id", "_size"

    def __init__(self, gate: "Gate", class_: str, size: float, id: JobId | None) -> None:
        self._gate, self._class, self._size, self._id = gate, class_, size, id
        self._entries: list[tuple[JobId | None, str]] = []  # with the replica that admitted it

    def __enter__(self) -> None:
        gate = self._gate
        if (id := gate._offer(self._class, self._size, self._id, True)) is False:
            raise Refused(f"the queue is full for class {self._class!r}")
        self._entries.append((id, gate._source))

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.leave("departure")

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.leave("departure")

    def leave(self, event: str) -> None:
        """Nothing happens if it has left already, or belongs to the parent of a fork."""
        if self._entries:
            id, replica = self._entries.pop()
            if replica is self._gate._source:
                self._gate._leave(event, self._class, self._size, id)

    def __call__(self, function: Decorated) -> Decorated:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator works after its call: put `with gate.job():` inside it")
        job = functools.partial(Job, self._gate, self._class, self._size, self._id)

        async def awaited(*args: Any, **keywords: Any) -> Any:
            with job():
                return await function(*args, **keywords)

        def called(*args: Any, **keywords: Any) -> Any:
            with job():
                return function(*args, **keywords)

        wrapper = awaited if inspect.iscoroutinefunction(function) else called
        return cast(Decorated, functools.wraps(function)(wrapper))
