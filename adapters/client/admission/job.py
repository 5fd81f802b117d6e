"""A job that leaves its gate however its code ends."""

import asyncio
import concurrent.futures
import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..errors import Refused
from .line import JobId, Line
from .tenants import Tenant
from .toll import Key, key_of

Decorated = TypeVar("Decorated", bound=Callable[..., Any])
What = tuple[str, float, JobId | None, Key, Tenant, str]  # class, size, id, hint, tenant and route


def is_failure(error: BaseException | None) -> bool:
    """A job has not failed if it was cancelled or closed, or if another gate has rejected it."""
    harmless = Refused, concurrent.futures.CancelledError
    return isinstance(error, Exception) and not isinstance(error, harmless)


class Job:
    """One may be entered again, also while it is in use: each entry is a job of its own."""

    __slots__ = "_entries", "_line", "_wake", "_what"

    def __init__(self, line: Line, wake: Callable[[], None], what: What) -> None:
        """`wake` is called before each entry. It also keeps the gate from being collected."""
        self._line, self._wake, self._what = line, wake, what
        # Each id, with the replica that admitted it. All but the first also name their caller.
        self._entries: list[tuple[JobId | None, str, object]] = []

    def __enter__(self) -> None:
        self._wake()
        line, (class_, size, id, key, tenant, route) = self._line, self._what
        if (id := line.offer(class_, size, id, key, True, tenant, None, "", route)) is False:
            raise Refused(f"the queue is full for class {class_!r}")
        self._entries.append((id, line.source, _caller() if self._entries else None))

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.leave("departure", error is not None and is_failure(error))

    def leave(self, event: str, failed: bool = False) -> None:
        """Nothing happens if it has left already, or belongs to the parent of a fork."""
        if entries := self._entries:
            id, replica, _ = entries.pop() if len(entries) == 1 else self._pop_own_entry()
            class_, size, _, key, _, route = self._what
            if replica is (line := self._line).source:
                line.leave(event, class_, size, id, key, None, route, failed)

    def _pop_own_entry(self) -> tuple[JobId | None, str, object]:
        caller = _caller()
        with self._line.lock:
            own = [n for n, entry in enumerate(self._entries) if entry[2] == caller]
            return self._entries.pop(own[-1] if own else 0)

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.__exit__(kind, error, traceback)

    def __call__(self, function: Decorated) -> Decorated:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator works after its call: put `with gate.job():` inside it")
        class_, size, id, key, tenant, route = self._what
        key = key_of(getattr(function, "__qualname__", None)) if key is None else key
        job = functools.partial(Job, self._line, self._wake, (class_, size, id, key, tenant, route))

        async def awaited(*args: Any, **keywords: Any) -> Any:
            with job():
                return await function(*args, **keywords)

        def called(*args: Any, **keywords: Any) -> Any:
            with job():
                return function(*args, **keywords)

        wrapper = awaited if inspect.iscoroutinefunction(function) else called
        return cast(Decorated, functools.wraps(function)(wrapper))


def _caller() -> object:
    """The task, or else the thread. Under gevent that is the greenlet."""
    try:
        return asyncio.current_task() or threading.get_ident()
    except RuntimeError:
        return threading.get_ident()
