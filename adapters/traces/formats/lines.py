"""A log's blocks as tables of lines."""

from collections.abc import Callable, Iterator

import polars as pl

from ..reading import LINE

TEXT = "\0text"
MAX_SAMPLED_LENGTH = 20_000  # of a line, for telling the format


def first_lines(head: bytes, count: int = 500) -> pl.Series:
    texts = _lines(b"\n".join([*head.split(b"\n", 4 * count)[:-1], b""]), 1)[TEXT]
    return texts.head(count).str.head(MAX_SAMPLED_LENGTH)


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
