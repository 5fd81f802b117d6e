"""Text as people save it, turned into UTF-8 with plain line ends."""

import codecs
from collections.abc import Callable, Iterable, Iterator

from queuetune.adapters.client.errors import InputError

LONGEST_LINE = 16 * 2**20  # bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("queuetune-1252", _as_windows_1252)


def detect_encoding(head: bytes) -> str:
    """Tell the encoding by its byte-order mark, or by UTF-16's zeros beside Latin letters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:200]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if min(even, odd) == 0 and max(even, odd) > len(head) / 3:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def whole_lines(
    chunks: Iterable[bytes], encoding: str, on_legacy: Callable[[], None]
) -> Iterator[bytes]:
    """Blocks of UTF-8 that end in a line feed.

    In a UTF-8 file, bytes that are not UTF-8 are read as Windows-1252, and `on_legacy` is told.
    """
    if encoding != "utf-8":
        chunks = _recoded(chunks, encoding)
    rest, first = b"", True
    for chunk in chunks:
        data = rest + chunk
        # A carriage return at the very end may be the first half of a pair.
        cut = data.rfind(b"\n") + 1
        cut = max(cut, data.rfind(b"\r", cut, -1) + 1)
        block, rest = data[:cut], data[cut:]
        if len(rest) > LONGEST_LINE:
            raise InputError(
                f"a line is longer than {LONGEST_LINE >> 20} MiB. If it is JSON, `jq .` splits it"
            )
        if block:
            yield _clean(block, first, on_legacy)
            first = False
    if rest:
        yield _clean(rest + b"\n", first, on_legacy)


def _recoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(chunks, encoding):
            yield text.encode()
    except UnicodeError as error:
        raise InputError(f"the text is not valid {encoding}: {error}") from None


def _clean(block: bytes, first: bool, on_legacy: Callable[[], None]) -> bytes:
    if first:
        block = block.removeprefix(codecs.BOM_UTF8)
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            on_legacy()
            block = block.decode(errors="queuetune-1252").encode()
    return block
