"""Keeps the time in which a client sends its request from counting as the app's work.

A small body is read before the request is admitted. A larger one, or one of unknown length, is an
upload: it is let in if there is room, and counts only from when its body has been read.
"""

import io
from collections.abc import Callable
from contextlib import suppress
from typing import Any

MAX_SMALL_BODY = 2**18  # bytes
UNKNOWN = -1


def body_length(declared: str | bytes | None, is_chunked: bool) -> int:
    """Chunks may go on beyond a length that is declared beside them."""
    if is_chunked:
        return UNKNOWN
    is_number = declared and declared.isdigit() and declared.isascii() and len(declared) < 19
    return int(declared) if declared and is_number else 0


def is_upload(length: int) -> bool:
    return length == UNKNOWN or length > MAX_SMALL_BODY


class WatchedInput(io.RawIOBase):
    """A WSGI request's body. It reads a small one at once, and calls `on_end` at any one's end.

    Whatever the stream has beyond the declared `length` is passed on too.
    """

    def __init__(self, stream: Any, length: int, on_end: Callable[[], None]) -> None:
        self._stream, self._left, self._on_end, self._ahead = stream, length, on_end, io.BytesIO()
        with suppress(OSError):  # The app meets that error again, when it reads so far.
            while not is_upload(length) and (left := length - self._ahead.tell()):
                if not self._ahead.write(stream.read(left)):
                    break
        self._ahead.seek(0)

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return self._noted(self._ahead.read() + self._stream.read(), is_all=True)
        return self._noted(self._ahead.read(size) or self._stream.read(size)) if size else b""

    def readline(self, size: int | None = -1) -> bytes:
        most = () if size is None or size < 0 else (size,)
        return self._noted(self._ahead.readline(*most) or self._stream.readline(*most))

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _noted(self, data: bytes, is_all: bool = False) -> bytes:
        self._left -= len(data)
        if is_all or not data or self._left == 0:
            self._on_end()
        return data
