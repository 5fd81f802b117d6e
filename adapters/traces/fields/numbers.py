"""Numbers written with a decimal point or a decimal comma, with or without groups of thousands."""

from collections.abc import Sequence

import polars as pl

from queuetune.adapters.client.errors import InputError, quoted

_GAPS = "[ '\u00a0\u202f]"


def choose_decimal(samples: Sequence[pl.Series], separator: str) -> str:
    """The file's decimal mark. Only a value like 1,234 or 1.234 could mean either."""
    texts = [each.drop_nulls().head(5000) for each in samples if each.dtype == pl.String]
    if not texts:
        return "."
    values = pl.concat(texts).str.replace_all(_GAPS, "")
    values = values.filter(values.str.contains(r"^[-+]?[\d.,]+([eE][-+]?\d+)?$"))
    either = values.str.contains(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$")
    plain = values.filter(~either)
    points = plain.str.contains(r"^[^.]*\.[^.,]*$|,\d{3},").sum()
    commas = plain.str.contains(r"^[^,]*,[^.,]*$|\.\d{3}\.").sum()
    if points or commas:
        return "," if commas > points else "."
    # Nobody who writes decimal commas separates fields by commas, and semicolons suggest them.
    doubtful = values.filter(either & values.str.contains("[.,]" if separator == ";" else ","))
    if len(doubtful) and separator != ",":
        raise InputError(
            f"{quoted(doubtful[0])} may be a fraction or thousands: "
            "use --decimal point or --decimal comma"
        )
    return "."


def read_numbers(column: pl.Series, decimal: str) -> pl.Series:
    """Null where the text is no number."""
    if column.dtype != pl.String:
        return column.cast(pl.Float64, strict=False)
    if decimal == ".":
        numbers = column.cast(pl.Float64, strict=False)
        if numbers.null_count() == column.null_count():
            return numbers
    group = "," if decimal == "." else r"\."
    text = column.str.normalize("NFKC").str.strip_chars(' \t"')
    grouped = text.str.contains(
        rf"^[-+]?[1-9]\d{{0,2}}(({group}|{_GAPS})\d{{3}})+([{decimal}]\d*)?$"
    )
    text = text.str.replace_all(f"{group}|{_GAPS}", "").zip_with(grouped.fill_null(False), text)
    if decimal == ",":
        text = text.str.replace_all(".", "?", literal=True).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)
