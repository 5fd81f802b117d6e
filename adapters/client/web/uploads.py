"""Keeps the time in which a client sends its request from counting as the app's work.

A small body is read before the request is admitted. A larger one, or one of unknown length, is an
upload: it is let in if there is room, and counts only from when its body has been read.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

MAX_SMALL_BODY = 2**18  # bytes
UNKNOWN = -1


def body_length(declared: str | bytes | None, is_chunked: bool) -> int:
    if declared and declared.isdigit() and len(declared) < 19 and declared.isascii():
        return int(declared)
    return UNKNOWN if is_chunked else 0


def is_upload(length: int) -> bool:
    return length == UNKNOWN or length > MAX_SMALL_BODY


def read_ahead(stream: Any, length: int) -> io.BytesIO:
    """If the client breaks off, the app gets what has come, as it would from the server."""
    body = io.BytesIO()
    with suppress(OSError):
        while (left := length - body.tell()) and body.write(stream.read(left)):
            pass
    body.seek(0)
    return body


class WatchedInput:
    """A WSGI request's body, which calls `on_end` once the app has read all of it."""

    def __init__(self, stream: Any, length: int, on_end: Callable[[], None]) -> None:
        self._stream, self._left, self._on_end = stream, length, on_end

    def read(self, *size: int) -> bytes:
        return self._noted(self._stream.read(*size), is_all=not size or size[0] in (None, -1))

    def readline(self, *size: int) -> bytes:
        return self._noted(self._stream.readline(*size))

    def readlines(self, _hint: int = -1) -> list[bytes]:
        return list(self)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.readline, b"")

    def close(self) -> None:
        getattr(self._stream, "close", lambda: None)()

    def _noted(self, data: bytes, is_all: bool = False) -> bytes:
        self._left -= len(data)
        if is_all or not data or self._left == 0:
            self._on_end()
        return data
