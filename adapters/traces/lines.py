"""A log's blocks as tables of lines."""

from collections.abc import Callable, Iterator

import polars as pl

from .reading import LINE

TEXT = "\0text"


def first_lines(head: bytes) -> pl.Series:
    return _lines(head[:200_000].rpartition(b"\n")[0] + b"\n", 1)[TEXT].head(500)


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
