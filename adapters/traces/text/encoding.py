"""Text as people save it, turned into UTF-8 with plain line ends."""

import io
from collections.abc import Callable, Iterable, Iterator

import chardet

from queuetune.adapters.client.errors import InputError

from . import stream

LONGEST_LINE = 16 * 2**20  # characters

# A log has too few words to tell one old code page from another, so --encoding names the others.
_USUAL = "ascii", "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"


def detect_encoding(head: bytes) -> str:
    """A file that begins in ASCII may go on in UTF-8."""
    found = chardet.detect(head, max_bytes=stream.BLOCK, include_encodings=_USUAL)["encoding"]
    return "utf-8" if found in (None, "ascii") else str(found).lower()


def whole_lines(
    chunks: Iterable[bytes], encoding: str, on_damage: Callable[[], None]
) -> Iterator[bytes]:
    """Blocks of UTF-8 that end in a line feed. `on_damage` is told of bytes that had no meaning."""
    text = io.TextIOWrapper(stream.as_file(iter(chunks)), encoding, errors="replace")
    while block := text.read(stream.BLOCK):
        if len(end := text.readline(LONGEST_LINE)) == LONGEST_LINE:
            raise InputError(
                f"a line is longer than {LONGEST_LINE >> 20} MiB. If it is JSON, `jq .` splits it"
            )
        block += end
        if "\N{REPLACEMENT CHARACTER}" in block:
            on_damage()
        yield (block if block.endswith("\n") else f"{block}\n").encode()
