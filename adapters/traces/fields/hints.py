"""A column of hints: numbers in any unit, or labels."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from queuetune.estimator.core.hints import HintKey, hint_of

from .numbers import read_numbers

MAX_HINTS = 5000  # different ones; a job with any other has none
MAX_CODES = 64  # So few different whole numbers may be codes, whose order means nothing.


class HintReader:
    def __init__(self, sample: pl.Series, decimal: str = ".") -> None:
        """The column is taken for labels if the `sample` is empty."""
        self.numbers: dict[HintKey, int] = {None: 0}
        self._decimal = decimal
        values = read_numbers(sample, decimal).drop_nulls()
        are_codes = values.n_unique() <= MAX_CODES and bool((values == values.round()).all())
        self.is_numeric = 2 * len(values) > sample.count() and not are_codes

    def read(self, column: pl.Series) -> NDArray[np.int16]:
        if self.is_numeric:
            values = read_numbers(column, self._decimal)
            column = pl.select(2 ** ((values.log(2) * 2).floor() / 2 + 0.25)).to_series()
        else:
            column = column.cast(pl.String).str.strip_chars()
        found = column.drop_nulls().unique(maintain_order=True)
        numbers = [self._number(hint_of(each)) for each in found]
        return column.replace_strict(found, numbers, default=0, return_dtype=pl.Int16).to_numpy()

    def _number(self, hint: HintKey) -> int:
        if hint not in self.numbers and len(self.numbers) >= MAX_HINTS:
            return 0
        return self.numbers.setdefault(hint, len(self.numbers))
