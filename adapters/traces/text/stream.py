"""A file's bytes as blocks, and those blocks as a file again for the libraries that need one."""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

BLOCK = 4 * 2**20  # bytes

Chunks = Iterator[bytes]


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def as_file(chunks: Chunks) -> BinaryIO:
    return io.BufferedReader(_Stream(filter(None, chunks)))


def blocks_of(file: BinaryIO) -> Chunks:
    while block := file.read(BLOCK):
        yield block
