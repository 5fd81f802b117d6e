"""A column of lengths of time: bare numbers, `125ms`, `1m2.5s`, `0:03:24` or `2-01:00:00`."""

import polars as pl

from .columns import TIME_UNITS
from .numbers import read_numbers

_PART = r"\d+(?:[.,]\d+)?"
_CLOCK = rf"^(?:(?<d>\d+)(?:-| days?,? ))?(?:(?<h>\d+):)?(?<min>\d+):(?<s>{_PART})$"
_WORDS = {
    "d": "d",
    "h": "h",
    "min": "m(?:in)?",
    "s": "s(?:ec(?:ond)?s?)?",
    "ms": "ms(?:ecs?)?",
    "us": "(?:[uµμ]s|micros)",
    "ns": "ns",
}
_SPELT = (
    "(?i)^(?:PT)?" + "".join(rf"(?:(?<{u}>{_PART}) ?{word} ?)?" for u, word in _WORDS.items()) + "$"
)


def _spelt(column: pl.Series) -> pl.Series:
    """Seconds; null unless the text states its own unit."""
    text, seconds = column.str.strip_chars(), []
    for pattern in (_CLOCK, _SPELT):
        parts = text.str.extract_groups(pattern).struct.unnest()
        amounts = (
            pl.col(u).str.replace(",", ".").cast(pl.Float64, strict=False) * TIME_UNITS[u]
            for u in parts.columns
        )
        any_part = pl.any_horizontal(pl.all().is_not_null())
        seconds.append(parts.select(pl.when(any_part).then(pl.sum_horizontal(amounts))).to_series())
    return seconds[0].fill_null(seconds[1])


def states_units(sample: pl.Series) -> bool:
    first = sample.head(1000)
    return first.dtype == pl.String and 2 * _spelt(first).count() > first.count()


def read_amounts(column: pl.Series, decimal: str, weight: float) -> pl.Series:
    """Bare numbers times `weight`, and seconds where a unit is stated. Null for any other text."""
    numbers = read_numbers(column, decimal)
    numbers = numbers if weight == 1 else numbers * weight
    if numbers.null_count() == column.null_count() or column.dtype != pl.String:
        return numbers
    return numbers.fill_null(_spelt(column))
