"""Parquet, whose index is at the end: a stream is first copied to a temporary file."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import polars as pl

from queuetune.adapters.client.errors import InputError

from ..reading import LINE, PROBLEM, OpenedFile

_ROWS = 250_000  # in memory at once


def open_parquet(file: BinaryIO) -> OpenedFile:
    tables = _tables(file)
    names = next(tables).drop(LINE, PROBLEM).columns
    return OpenedFile("parquet", names, tables)


def _plain(place: int, dtype: pl.DataType) -> pl.Expr:
    column = pl.nth(place)
    if dtype == pl.Duration:
        return column.dt.total_nanoseconds() / 1e9
    return column if dtype.is_numeric() else column.cast(pl.String)


def _tables(file: BinaryIO) -> Iterator[pl.DataFrame]:
    """The first has no rows."""
    with tempfile.TemporaryDirectory(prefix="queuetune-") as folder:
        path = Path(folder) / "trace.parquet"
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)
        try:
            whole = pl.scan_parquet(path, glob=False)
            columns = [
                _plain(place, dtype)
                for place, dtype in enumerate(whole.collect_schema().dtypes())
                if not dtype.is_nested() and dtype != pl.Binary
            ]
            whole = whole.select(columns).with_row_index(LINE, offset=1)
            whole = whole.with_columns(pl.lit(None, pl.String).alias(PROBLEM))
            yield whole.head(0).collect()
            yield from whole.collect_batches(chunk_size=_ROWS)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(f"not valid Parquet: {str(error).splitlines()[0]}") from None
