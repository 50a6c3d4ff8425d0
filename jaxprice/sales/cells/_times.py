"""A table's time columns to days or period numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float

from ..._errors import InputError
from .._headers import COUNTERS, means, means_any, time_unit
from .._table import Table, holds
from .._wording import option
from ._dates import ORDERS, is_date, read_dates
from ._numbers import NumberReader, distinct_cells
from ._years import counted_on, day_number, week_starts

_CLOCK = (
    r"(?i)[T\s,_]+(?<hour>[0-9]{1,2}):(?<minute>[0-9]{2})(?::(?<second>[0-9]{2}(?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[ap])\.?m\.?)?\s*(?:[a-z]{1,4})?"
    r"\s*(?:(?<sign>[-+])(?<zone_hour>[0-9]{2}):?(?<zone_minute>[0-9]{2})?)?$"
)
_COUNTED = r"(?i)^(?<word>[a-z]{1,8})[ ._#-]{0,2}(?<number>[0-9]{1,6})$"
_COUNTING_WORDS = {"w": "week", "d": "day", "m": "month", "q": "quarter", "fy": "year"}
_NUMBER = r"^[-+]?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?$"
PARTS_IN_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4}
_EXCEL_EPOCH = 25_569
_MOST_DATES = 200_000
_ELSE = f"If that is wrong, name another column with {option('time')}."
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Times:
    """Each row's time, NaN where it is empty or unreadable.

    Attributes:
        values: Days since 1970 on the local clock if `dated`, else the file's own numbers.
        unit: The length of period that the header or the cells name.
        zone: How far each local clock is ahead of UTC, in days.
    """

    values: Float[np.ndarray, " rows"]
    dated: bool
    unit: str | None = None
    zone: Float[np.ndarray, " rows"] | None = None

    def take(self, rows: np.ndarray) -> "Times":
        zone = None if self.zone is None else self.zone[rows]
        return replace(self, values=self.values[rows], zone=zone)


def read_times(
    table: Table,
    headers: Sequence[str],
    *,
    date_order: str | None,
    decimal: str | None,
    keep_numbers: bool = False,
) -> Times:
    """Read one column of times, or several that hold the parts of one.

    With `keep_numbers`, a number is never taken for a serial date or a year.
    """
    if date_order not in (None, *ORDERS):
        raise InputError(f"{option('date_order')} must be dmy, mdy or ymd, not {date_order!r}.")
    if (times := _counted_through_years(table, headers)) is not None:
        return times
    header = headers[-1]
    unit = time_unit(header)
    distinct, places = distinct_cells(_joined(table, headers))
    filled = len(distinct) - distinct.null_count()
    numeric = holds(distinct.str.contains(_NUMBER))
    counted = distinct.head(1_000).str.extract_groups(_COUNTED).struct.unnest()
    word = (counted["word"].drop_nulls().str.to_lowercase().mode().sort().to_list() or [""])[0]
    named_unit = _COUNTING_WORDS.get(word) or time_unit(word)

    if 2 * numeric[places].sum() > holds(distinct.is_not_null())[places].sum():
        numbers = distinct.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
        numbers = np.where(numeric & (np.abs(numbers) < 1e19), numbers, np.nan)
        if keep_numbers and len(headers) == 1:
            times = _from_log_numbers(numbers, places, NumberReader(table, decimal), header)
        else:
            times = _from_numbers(numbers, header, table.notes).take(places)
    elif _counts_periods(word) and 2 * counted["word"].count() > min(filled, 1_000):
        parts = distinct.str.extract_groups(_COUNTED).struct.unnest()
        numbers = parts["number"].cast(pl.Float64).to_numpy()
        numbers = np.where(holds(parts["word"].str.to_lowercase() == word), numbers, np.nan)
        times = Times(numbers[places], False, named_unit or unit)
    else:
        times = _from_text(table, header, distinct, places, date_order)

    unread = np.isnan(times.values) & holds(distinct.is_not_null())[places]
    if not filled:
        raise InputError(f"The time column is empty. Name another with {option('time')}.")
    if unread.sum() > np.isfinite(times.values).sum():
        example = table.cell(header, int(unread.argmax()))
        raise InputError(
            f"Expected dates or period numbers, but found {example}. Write dates with their "
            f"year, as in 2024-01-31, or name another column with {option('time')}."
        )
    return times


def _counts_periods(word: str) -> bool:
    return word in (*_COUNTING_WORDS, "p") or means_any(word, *COUNTERS)


def is_time(text: str) -> bool:
    """Whether a text is a date, or a period with its number such as "Week 3"."""
    counted = re.fullmatch(r"([a-z]{1,8})[ ._#-]{0,2}[0-9]{1,6}", text.lower())
    if counted and _counts_periods(counted[1]):
        return True
    return is_date(re.sub(r"[T\s,_]+\d\d?:\d\d.*", "", text[:100]))


def without_clock(text: pl.Series) -> pl.Series:
    return text.str.replace(_CLOCK, "")


def holds_dates(table: Table, header: str, or_numbers: bool = False) -> bool:
    """Whether a column starts with written dates, or with numbers whose size makes them dates."""
    sample = table.sample(header, 60)
    if 2 * sample.str.contains(_NUMBER).sum() > len(sample):
        if not or_numbers:
            return False
        numbers = sample.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
        return _from_numbers(np.where(np.abs(numbers) < 1e19, numbers, np.nan), header, []).dated
    counts = without_clock(sample).value_counts().rows()
    return 2 * sum(count for text, count in counts if is_date(text)) > len(sample)


def first_numbers(table: Table, header: str) -> Float[np.ndarray, " rows"]:
    """The first whole number in each cell, as in "Year 2"."""
    distinct, places = distinct_cells(table.text(header))
    return distinct.str.extract(r"([0-9]{1,9})").cast(pl.Float64).to_numpy()[places]


def are_calendar_years(years: Float[np.ndarray, " rows"]) -> bool:
    """Whether numbers are the likes of 2024 or 24, and not a count of years from 1."""
    return _mostly(years, 10, np.inf)


def _counted_through_years(table: Table, headers: Sequence[str]) -> Times | None:
    """A year and its part as period numbers, where the two do not make a date."""
    years = [header for header in headers if time_unit(header) == "year"]
    if len(headers) != 2 or len(years) != 1:
        return None
    (header,) = set(headers) - set(years)
    year, unit = first_numbers(table, years[0]), time_unit(header)
    if not (means(header, "period") or (unit and not are_calendar_years(year))):
        return None
    part = first_numbers(table, header)
    usual = PARTS_IN_YEAR[unit] if unit else np.nanmax(part, initial=0)
    numbers = counted_on(year, part, usual)
    return Times(numbers, False, unit) if np.isfinite(numbers).any() else None


def _joined(table: Table, headers: Sequence[str]) -> pl.Series:
    """The parts of a time, such as a year and a week, as one text."""
    if len(headers) == 1:
        return table.text(headers[0])
    rank = {"year": 0, "quarter": 1, "month": 1, "week": 1, "day": 2, None: 3}
    ordered = sorted(headers, key=lambda header: rank[time_unit(header)])
    if time_unit(ordered[0]) != "year":
        ordered = list(headers)
    joined = table.text(ordered[0]).str.strip_suffix(" 00:00:00").str.strip_suffix(".0")
    if time_unit(ordered[0]) == "year":
        # FY23 and 2023/24 both name the year 2023.
        joined = joined.str.replace(r"^\D*([0-9]+).*", "$1")
        joined = joined.str.replace(r"^(69|[7-9][0-9])$", "19$1").str.replace(r"^(..)$", "20$1")
    for header in ordered[1:]:
        # A workbook gives a time of day the date on which its calendar starts.
        part = table.text(header).str.replace(r"^1899-12-3[01] |\.0$", "")
        if (unit := time_unit(header)) in ("week", "quarter"):
            part = part.str.replace(r"^\D*", unit[0])
        joined = joined + " " + part
    return joined


def _from_text(
    table: Table, header: str, distinct: pl.Series, places: np.ndarray, date_order: str | None
) -> Times:
    dates, date_places = distinct_cells(without_clock(distinct))
    if len(dates) > _MOST_DATES:
        return Times(np.full(len(places), np.nan), True)

    def cite(place: int) -> str:
        return table.cell(header, int((date_places[places] == place).argmax()))

    days, unit, order = read_dates(
        dates.to_list(), date_order, time_unit(header), cite, table.notes
    )
    if order and not date_order:
        table.notes.append(
            f"Read the dates {_ORDER_NAMES[order]}. If that is wrong, give {option('date_order')}."
        )
    clock = distinct.str.extract_groups(_CLOCK).struct.unnest()

    def part(name: str) -> np.ndarray:
        return clock[name].str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()

    hour, half = part("hour"), clock["half"].str.to_lowercase()
    hour = np.where(holds(half.is_null()), hour, hour % 12 + 12 * holds(half == "p"))
    fraction = (hour + part("minute") / 60 + part("second") / 3600) / 24
    fraction[(fraction > 1) | (part("minute") > 59)] = np.nan
    zone = (part("zone_hour") + part("zone_minute") / 60) / 24
    zone[holds(clock["sign"] == "-")] *= -1
    return Times(days[date_places] + fraction, True, unit, zone).take(places)


def _from_log_numbers(
    numbers: np.ndarray, places: np.ndarray, reader: NumberReader, header: str
) -> Times:
    if _mostly(numbers, 1900_01_01, 2100_12_31) and np.isfinite(days := _compact(numbers)).all():
        return Times(days[places], True)
    if np.nanmax(np.abs(numbers), initial=0) >= 1e3:
        return Times(numbers[places], False)
    return Times(reader.read(header).values, False)


def _from_numbers(numbers: np.ndarray, header: str, notes: list[str]) -> Times:
    """Numbers such as 240131 are dates if that leaves fewer gaps than their usual reading does."""
    own_notes: list[str] = []
    times = _by_size(numbers, header, own_notes)
    if _mostly(numbers, 10_01_01, 99_12_31):
        days = _compact(numbers + np.where(numbers < 69_00_00, 2000_00_00, 1900_00_00))
        are_dates = np.isfinite(days).sum() > 0.98 * np.isfinite(numbers).sum()
        if are_dates and _gaps(days) < _gaps(times.values):
            notes.append(f"Read the times as dates with two-digit years, year first. {_ELSE}")
            return Times(days, True)
    notes += own_notes
    return times


def _gaps(times: np.ndarray) -> float:
    """How many of the usual steps are missing between the first time and the last."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    return np.maximum((steps / np.median(steps)).round() - 1, 0).sum() if len(steps) else np.inf


def _by_size(numbers: np.ndarray, header: str, notes: list[str]) -> Times:
    """Numbers are period numbers, unless their size shows that they encode dates."""
    unit = time_unit(header)
    whole = np.where(numbers == np.floor(numbers), numbers, np.nan)
    if _mostly(whole, 1900_01_01, 2100_12_31):
        return Times(_compact(whole), True)
    if _mostly(whole, 1900_01, 2100_53) and _mostly(whole % 100, 1, 53):
        weekly = unit == "week" or (unit != "month" and not _mostly(whole % 100, 1, 12))
        if weekly:
            return Times(week_starts(whole, notes), True, "week")
        days = [day_number(*divmod(int(one), 100), 1) if one > 0 else np.nan for one in whole]
        return Times(np.array(days), True, "month")
    steps = np.diff(np.unique(np.floor(numbers[np.isfinite(numbers)])))
    counts_periods = unit not in (None, "day") and (steps == 1).any()
    if _mostly(numbers, 20_000, 80_000) and not counts_periods:
        notes.append(f"Read the times as spreadsheet serial dates. {_ELSE}")
        return Times(_within_calendar(numbers - _EXCEL_EPOCH), True)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _mostly(numbers / per_second, 3e8, 5e9):
            notes.append(f"Read the times as Unix timestamps, in UTC. {_ELSE}")
            return Times(_within_calendar(numbers / per_second / 86_400), True)
    if unit is None and _mostly(whole, 1900, 2100):
        unit = "year"
    return Times(np.where(np.abs(whole) < 1e12, whole, np.nan), False, unit)


def _mostly(numbers: np.ndarray, low: float, high: float) -> bool:
    """Whether the numbers lie in a range, but for a slip or two."""
    inside = ((numbers >= low) & (numbers <= high)).sum()
    return bool(inside > 0.8 * np.isfinite(numbers).sum())


def _compact(numbers: np.ndarray) -> np.ndarray:
    """Dates written as 20240131."""
    digits = np.where(np.abs(numbers) < 1e8, numbers, 0).astype(int).tolist()
    return np.array([day_number(n // 10_000, n // 100 % 100, n % 100) for n in digits], float)


def _within_calendar(days: np.ndarray) -> np.ndarray:
    inside = (days >= day_number(1, 1, 1)) & (days <= day_number(9999, 12, 31))
    return np.where(inside, days, np.nan)
