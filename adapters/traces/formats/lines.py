"""A log's blocks as tables of lines."""

from collections.abc import Callable, Iterator

import polars as pl

from ..reading import LINE

TEXT = "\0text"
MAX_SAMPLED_BYTES = 20_000  # of a line, for telling the format


def first_lines(head: bytes, count: int = 500) -> pl.Series:
    lines = head.split(b"\n", 4 * count)[:-1]
    cut = (line[:MAX_SAMPLED_BYTES].decode(errors="ignore").encode() + b"\n" for line in lines)
    return _lines(b"".join(cut), 1)[TEXT].head(count)


def _lines(block: bytes, first: int) -> pl.DataFrame:
    lines = pl.DataFrame({TEXT: block.decode().split("\n")[:-1]}, schema={TEXT: pl.String})
    lines = lines.with_columns(pl.int_range(first, first + len(lines)).alias(LINE))
    return lines.filter(~pl.col(TEXT).str.contains(r"^\s*(;|#|$)"))


def tables_of(
    blocks: Iterator[bytes], split: Callable[[pl.DataFrame], pl.DataFrame]
) -> Iterator[pl.DataFrame]:
    first = 1
    for block in blocks:
        yield split(_lines(block, first))
        first += block.count(b"\n")
