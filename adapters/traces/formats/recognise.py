"""Tells a file's format by its content, since extensions lie."""

import codecs
import itertools
import re
from collections.abc import Iterator

import polars as pl

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.protocol.recording import is_header

from ..reading import EmptyFile, Notes, OpenedFile, Options
from ..text.encoding import detect_encoding, whole_lines
from ..text.stream import as_file
from ..text.wrappers import unwrapped, wrapper_of
from .capture import is_capture, open_capture
from .delimited import open_delimited
from .jsonlines import is_json, open_json, open_json_lines
from .lines import first_lines
from .logfmt import count_timed, open_logfmt
from .logs import open_log, open_log_as
from .parquet import open_parquet
from .patterns import LAMBDA_LOG, MIXED_LOGS, MixedLog, count_fitting, open_by_pattern, unknown_text
from .sacct import open_sacct

MIXED_SAMPLE = 3000  # lines. A program may write many before its first request.
# Empty bytes before the first line. A format's own search for its start does the rest.
MAX_KEPT_EMPTY_BYTES = 20
MAX_CONTROL_BYTES = 20  # near the start of a text


def recognise(
    chunks: Iterator[bytes], options: Options, notes: Notes
) -> OpenedFile | Iterator[bytes]:
    """A recording has messages, not rows, and comes as its blocks of lines."""
    first = next(chunks, b"")
    chunks = itertools.chain([first], chunks)
    if first.startswith(b"PAR1"):
        return open_parquet(as_file(chunks))
    if is_capture(first):
        return open_capture(first, as_file(chunks))

    def doubt_encoding() -> None:
        notes.warnings["encoding"] = "not UTF-8; if class names look wrong, use --encoding"

    encoding = notes.guesses["encoding"] = _named(options.encoding) or detect_encoding(first)
    if encoding == "windows-1252":
        doubt_encoding()
    blocks = whole_lines(chunks, encoding, doubt_encoding)
    head = _first_block(blocks, notes)
    if len(re.findall(rb"[\0-\x08]", head[:2000])) > MAX_CONTROL_BYTES:
        raise InputError("this is not text, Parquet, pcap or a known packing: save it as CSV")
    if is_header(head[:200].partition(b"\n")[0].decode(errors="ignore").encode()):
        return itertools.chain([head], blocks)
    if wrapper := wrapper_of(head):
        notes.guesses["wrapper"] = wrapper
        blocks = unwrapped(itertools.chain([head], blocks), wrapper)
        head = next(blocks)
    return _open_text(head, blocks, options, notes)


def _first_block(blocks: Iterator[bytes], notes: Notes) -> bytes:
    """Without a long run of empty lines before it."""
    notes.lines_before = 0
    for block in blocks:
        empty = block[: len(block) - len(block.lstrip())].rfind(b"\n") + 1
        if empty < min(len(block), MAX_KEPT_EMPTY_BYTES):
            return block
        notes.lines_before += block.count(b"\n", 0, empty)
        if empty < len(block):
            return block[empty:]
    raise EmptyFile("the file is empty")


def _open_text(head: bytes, rest: Iterator[bytes], options: Options, notes: Notes) -> OpenedFile:
    """The surest signs come first, and a table without a known header last."""
    blocks = itertools.chain([head], rest)
    if options.log_format and options.log_pattern:
        raise InputError("give --log-format or --log-pattern, not both")
    if options.log_format:
        return open_log_as(options.log_format, head, rest, options, notes)
    if options.log_pattern:
        if not count_fitting(lines := first_lines(head, MIXED_SAMPLE), options.log_pattern):
            raise InputError(
                f"--log-pattern fits none of the first lines, so {unknown_text(lines)}"
            )
        return open_by_pattern("custom-log", MixedLog(options.log_pattern), blocks)
    if head.lstrip().startswith((b"<?xml", b"<testResults")):
        raise InputError("this is XML: save it as CSV (in JMeter, untick 'Save as XML')")
    if is_json(head):
        return open_json(head, rest)
    opened = (
        open_log(head, rest, options, notes)
        or open_sacct(head, rest)
        or _open_lambda(head, blocks)
        or open_delimited(head, rest, options, notes, is_header_known=True)
        or _open_mixed(first_lines(head, MIXED_SAMPLE), blocks)
        or open_delimited(head, rest, options, notes, is_header_known=False)
    )
    if opened is None:
        raise unknown_text(first_lines(head, MIXED_SAMPLE))
    return opened


def _open_lambda(head: bytes, blocks: Iterator[bytes]) -> OpenedFile | None:
    if not count_fitting(first_lines(head, MIXED_SAMPLE), LAMBDA_LOG.pattern):
        return None
    return open_by_pattern("aws-lambda", LAMBDA_LOG, blocks)


def _open_mixed(lines: pl.Series, blocks: Iterator[bytes]) -> OpenedFile | None:
    """A log in which most lines may be of other things.

    A request may have a line in two formats, as Rails has on Heroku. Then logfmt's says more.
    """
    counts = {name: count_fitting(lines, log.pattern) for name, log in MIXED_LOGS.items()}
    counts["logfmt"] = 2 * count_timed(lines)
    counts["jsonl"] = int(lines.str.contains(r'^\s*\{".*\}\s*$').sum()) // 2
    if not counts[name := max(counts, key=counts.__getitem__)]:
        return None
    if name in MIXED_LOGS:
        return open_by_pattern(name, MIXED_LOGS[name], blocks)
    return open_logfmt(blocks) if name == "logfmt" else open_json_lines(blocks)


def _named(encoding: str | None) -> str | None:
    try:
        "".encode(encoding or "utf-8")
        return encoding and re.sub("^utf-8$", "utf-8-sig", codecs.lookup(encoding).name)
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding: {quoted(encoding)} is unknown; try cp1251 or gbk") from None
