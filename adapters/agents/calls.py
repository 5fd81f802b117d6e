"""Tells which messages are sent as one group, where they bear no sign of it."""

import inspect
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class GroupCalls:
    """A group is all that one thread sends within a call of one of these functions."""

    def __init__(self, *functions: Callable[..., Any]) -> None:
        self._codes = {inspect.unwrap(each).__code__ for each in functions}
        self._thread = threading.local()

    def _outermost(self) -> FrameType | None:
        frame, outermost = inspect.currentframe(), None
        while frame:
            outermost, frame = frame if frame.f_code in self._codes else outermost, frame.f_back
        return outermost

    def has_begun(self) -> bool:
        """Whether a message of the present group has been accepted."""
        begun = getattr(self._thread, "call", None)
        return begun is not None and begun is self._outermost()

    def accept(self) -> None:
        self._thread.call = self._outermost()
