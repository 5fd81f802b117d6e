"""Compressed files and archives, told by their first bytes and unpacked as a stream."""

import bz2
import gzip
import itertools
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import pyzstd

from queuetune.adapters.client.errors import InputError

from ..reading import Notes
from .stream import Chunks, as_file, blocks_of

DEEPEST = 3  # packings within each other

_DAMAGE = (
    *(EOFError, OSError, zlib.error, lzma.LZMAError, pyzstd.ZstdError),
    *(tarfile.TarError, zipfile.BadZipFile, NotImplementedError, RuntimeError, ValueError),
)
_FOREIGN = {
    b"7z\xbc\xaf": "a 7z archive: unpack it first",
    b"Rar!": "a RAR archive: unpack it first",
    b"\x04\x22\x4d\x18": "packed with lz4: give `lz4cat FILE |` to standard input, which is -",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"SQLite format": "an SQLite database: export the table as CSV",
}


def _unzip(file: BinaryIO) -> Iterator[Any]:
    with tempfile.TemporaryFile(prefix="queuetune-") as copy:  # Its index is at the end.
        shutil.copyfileobj(file, copy)
        archive = zipfile.ZipFile(copy)
        if "[Content_Types].xml" in archive.namelist():
            raise InputError("this is an Excel or Office file: save the sheet as CSV")
        for member in archive.infolist():
            if not (member.is_dir() or _is_hidden(member.filename)):
                yield archive.open(member)


def _untar(file: BinaryIO) -> Iterator[Any]:
    with tarfile.open(fileobj=file, mode="r|") as archive:
        for member in archive:
            if member.isfile() and not _is_hidden(member.name):
                yield archive.extractfile(member)


def _is_hidden(name: str) -> bool:
    return name.rpartition("/")[2].startswith(".")


# Each has a mark at a place, and gives the files inside.
_PACKINGS: dict[str, tuple[int, bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (0, b"\x1f\x8b", lambda file: [gzip.GzipFile(fileobj=file)]),
    "bz2": (4, b"1AY&SY", lambda file: [bz2.BZ2File(file)]),
    "xz": (0, b"\xfd7zXZ\0", lambda file: [lzma.LZMAFile(file)]),  # noqa: SIM115
    "zstd": (0, b"\x28\xb5\x2f\xfd", lambda file: [pyzstd.ZstdFile(file)]),
    "zip": (0, b"PK\x03\x04", _unzip),
    "tar": (257, b"ustar", _untar),
}


def unpacked(chunks: Chunks, notes: Notes, depth: int = 0) -> Iterator[Chunks]:
    """The file itself, or each file in it. One must be read to its end before the next is taken."""
    first = next(chunks, b"")
    chunks = itertools.chain([first], chunks)
    for mark, what in _FOREIGN.items():
        if first.startswith(mark):
            raise InputError(f"this is {what}")
    for name, (place, mark, open_all) in _PACKINGS.items():
        if first.startswith(mark, place) and depth < DEEPEST:
            notes.guesses["compression"] = name
            for member in _guarded(name, _each(open_all, as_file(chunks))):
                yield from unpacked(_guarded(name, blocks_of(member)), notes, depth + 1)
            return
    yield chunks


def _each(open_all: Callable[[BinaryIO], Any], file: BinaryIO) -> Iterator[BinaryIO]:
    yield from open_all(file)


def _guarded(name: str, parts: Iterator[Any]) -> Iterator[Any]:
    try:
        yield from parts
    except _DAMAGE as error:
        raise InputError(f"the {name} file is damaged or cut short: {error}") from None
