"""A column of times, however they are written, as seconds."""

import datetime
import re
import zoneinfo

import numpy as np
import polars as pl

from queuetune.adapters.client.errors import InputError, quoted

from ..reading import Notes, Options
from .columns import TIME_UNITS
from .numbers import read_numbers

_STAMP = (
    r"(?i)^[\s\[\x22]*(?<date>.*?\d)(?:[T_:,\s]+(?<hour>\d{1,2}):(?<minute>[0-5]\d)"
    r"(?::(?<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?\s*(?<half>[AP]M)?"
    r"\s*(?<utc>Z|UTC|GMT)?(?:(?<sign>[-+])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?)?[\s\]\x22]*$"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime.date(1970, 1, 1)
EPOCH_SECONDS = 3e8, 4.2e9  # from 1979 to 2103
_SPREADSHEET_EPOCH = 25569  # 1970-01-01 as a spreadsheet's serial number


class TimeReader:
    """Settles on one reading from the first rows, and holds to it."""

    def __init__(
        self, sample: pl.Series, unit: str | None, decimal: str, options: Options, notes: Notes
    ) -> None:
        self._decimal, self._notes, self._zone = decimal, notes, options.zone or "UTC"
        self._serial = False
        numbers = read_numbers(sample, decimal).drop_nulls().drop_nans().to_numpy()
        self.has_dates = sample.dtype == pl.String and 2 * len(numbers) < sample.count()
        if self.has_dates:
            self._check_zone()
            dates = sample.str.extract(_STAMP, 1).drop_nulls().unique(maintain_order=True)
            self._day_first = self._choose_order(dates.to_list(), options.date_order)
            notes.guesses["time unit"] = "dates"
            self.is_real = True
        else:
            self._unit = options.time_unit or unit or self._guess_unit(numbers)
            # Other numbers may be a simulator's, and then its durations are in the same unit.
            self.is_real = bool(
                options.time_unit or unit or self._serial or numbers[:1].sum() > EPOCH_SECONDS[0]
            )
            notes.guesses.setdefault("time unit", self._unit)

    def _check_zone(self) -> None:
        if self._zone != "UTC" and self._zone not in zoneinfo.available_timezones():
            raise InputError(f"--zone: {quoted(self._zone)} is unknown; write it as Europe/Berlin")

    def _guess_unit(self, numbers: np.ndarray) -> str:
        numbers = numbers[np.isfinite(numbers)]
        typical = float(np.median(numbers)) if len(numbers) else 0.0
        for unit in ("s", "ms", "us", "ns"):
            if EPOCH_SECONDS[0] < typical * TIME_UNITS[unit] < EPOCH_SECONDS[1]:
                self._notes.guesses["time unit"] = f"{unit} since 1970, by the size of the numbers"
                return unit
        # Serial dates are long fractions of a day that all fall on whole seconds.
        if _SPREADSHEET_EPOCH < typical < 80_000 and len(numbers) >= 5:
            off_second = np.abs(numbers * 86400 - np.rint(numbers * 86400)).max()
            if off_second < 0.05 and not np.allclose(numbers, numbers.round(4), rtol=0, atol=1e-9):
                self._serial = True
                self._notes.guesses["time unit"] = "days, as a spreadsheet's serial dates"
                return "d"
        self._notes.guesses["time unit"] = "s, since nothing says otherwise (--time-unit)"
        return "s"

    def _choose_order(self, dates: list[str], order: str | None) -> bool:
        if order:
            return order == "dmy"
        day_first = [_day(date, day_first=True) for date in dates]
        month_first = [_day(date, day_first=False) for date in dates]
        if day_first == month_first:
            return True
        unread = day_first.count(None) - month_first.count(None)
        if unread == 0 and "." not in dates[0]:
            doubtful = next(d for d in dates if _day(d, True) != _day(d, False))
            raise InputError(
                f"{quoted(doubtful)} may have the day or the month first: "
                "use --date-order dmy or --date-order mdy"
            )
        self._notes.guesses["date order"] = "day first" if unread <= 0 else "month first"
        return unread <= 0

    def read(self, column: pl.Series) -> pl.Series:
        """Null where the text is no time."""
        if self.has_dates:
            stamps = column.rle_id()  # Neighbours often share a stamp, which is then read once.
            return self._read_dates(column.filter(stamps.is_first_distinct())).gather(stamps)
        numbers = read_numbers(column, self._decimal)
        if self._serial:
            return ((numbers - _SPREADSHEET_EPOCH) * 86400).round()
        return numbers if self._unit == "s" else numbers * TIME_UNITS[self._unit]

    def _read_dates(self, column: pl.Series) -> pl.Series:
        parts = column.cast(pl.String).str.extract_groups(_STAMP).struct.unnest()
        days = {date: _day(date, self._day_first) for date in parts["date"].drop_nulls().unique()}

        def number(name: str) -> pl.Expr:
            return pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)

        half = pl.col("half").str.to_uppercase()
        hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12)
        hour = pl.when(number("hour") <= 24).then(hour + (half == "PM").fill_null(False) * 12)
        day = pl.col("date").replace_strict(days, default=None, return_dtype=pl.Float64)
        local = day * 86400 + hour * 3600 + number("minute") * 60
        offset = number("zone_hour") * 3600 + number("zone_minute") * 60
        stated = local + pl.when(pl.col("sign") == "-").then(offset).otherwise(-offset)
        has_zone = pl.col("sign").is_not_null() | pl.col("utc").is_not_null()
        if self._zone != "UTC":
            wall = (local * 1000).cast(pl.Int64).cast(pl.Datetime("ms"))
            zoned = wall.dt.replace_time_zone(self._zone, ambiguous="earliest", non_existent="null")
            local = zoned.dt.epoch("s").cast(pl.Float64)

        if parts.select((pl.col("date").is_not_null() & ~has_zone).any()).item():
            self._notes.guesses["zone"] = f"none in the file, so {self._zone} (--zone)"
        self._notes.guesses.setdefault("zone", "as written in the file")
        minute = pl.when(has_zone).then(stated).otherwise(local)
        return parts.select(minute + number("second")).to_series()


def _day(text: str, day_first: bool) -> int | None:
    """Days since 1970, of a date such as 2024-01-31, 31.01.2024, 1/31/24 or Wed, 31 Jan 2024."""
    if len(text) > 40:
        return None
    fields = re.findall("[0-9]+", text)
    names = [word[:3] for word in re.findall("[a-z]+", text.lower()) if word[:3] in _MONTHS]
    if len(names) == 1 and len(fields) == 2:
        day, year = reversed(fields) if len(fields[0]) == 4 else fields
        month = str(_MONTHS.index(names[0]) + 1)
    elif re.fullmatch("[0-9]{8}", text):
        year, month, day = text[:4], text[4:6], text[6:]
    elif not re.fullmatch(r"[0-9]+([-/.]) ?[0-9]+\1 ?[0-9]+", text):
        return None
    elif len(fields[0]) == 4:
        year, month, day = fields
    else:
        day, month, year = fields if day_first else (fields[1], fields[0], fields[2])
    century = 0 if len(year) > 2 else 1900 if int(year) >= 70 else 2000
    try:
        return (datetime.date(century + int(year), int(month), int(day)) - _EPOCH).days
    except (ValueError, OverflowError):
        return None
