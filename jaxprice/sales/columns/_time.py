"""Which columns hold the time."""

import numpy as np
import polars as pl

from .._headers import COUNTERS, ITEMS, MEASURES, PLACES, meaning_any, means, means_any, time_unit
from .._table import Table
from .._wording import flag, listed
from ..cells._times import (
    PARTS_IN_YEAR,
    are_calendar_years,
    first_numbers,
    holds_dates,
    without_clock,
)
from ._columns import Columns

_CLOCK_ALONE = r"^(?:1899-12-3[01] )?\d\d?:\d\d"


def choose_time(columns: Columns, with_clock: bool = False) -> list[str]:
    """The column of times, or the columns that hold their parts."""
    headers = optional_time(columns)
    if not headers:
        raise columns.missing("time")
    table = columns.table
    if columns.given("time") is None:
        others = meaning_any(columns.free, "date", "other date", "sale date")
        if others := [one for one in others if holds_dates(table, one)]:
            table.notes.append(
                f"Took {listed(headers)} as the time of the sale. For another, give "
                f"{flag('time', others[0])}."
            )
    if with_clock and columns.given("time") is None and _lacks_clock(table, headers):
        clocks = meaning_any(columns.free, *COUNTERS)
        clocks = [one for one in clocks if not table.is_empty(one) and _is_clock(table, one)]
        return [*headers, *columns.claim("time", clocks[:1])]
    return headers


def optional_time(columns: Columns) -> list[str]:
    if (given := columns.given("time")) is not None:
        return given
    table = columns.table
    free = [header for header in columns.free if not table.is_empty(header)]
    named = meaning_any(free, "date", *COUNTERS)
    dates = [one for one in meaning_any(named, "date") if holds_dates(table, one, or_numbers=True)]
    if dates:
        return [_finest(columns, [one for one in dates if not means(one, "end")] or dates)]

    others = [one for one in free if one in named or not means_any(one, *MEASURES, *ITEMS, *PLACES)]
    dates = [one for one in others if holds_dates(table, one, or_numbers=_may_be_serial(one))]
    best = min(map(_date_rank, dates), default=None)
    dates = [one for one in dates if _date_rank(one) == best]
    counters = [one for one in named if _counts(table, one) and not holds_dates(table, one)]
    # A month's name and a year such as 2023/24 pass for dates, and may yet be parts of one.
    years = [one for one in named if time_unit(one) == "year" and _counts(table, one)]
    parts = [one for one in named if one in (*counters, *years) or time_unit(one) == "month"]
    parts = _parts(table, parts)
    if dates and counters and not means(dates[0], "other date"):
        # Dates replace a count of periods if they tell more periods apart, or name the same.
        counted = max(_periods(table, one) for one in [parts, *([one] for one in counters)])
        dated = max(_periods(table, [one]) for one in dates)
        if dated > counted or (dated == counted and dates[0] in named):
            return [_finest(columns, dates)]
    if len(parts) > 1 and all(_periods(table, parts) >= _periods(table, [one]) for one in counters):
        return columns.claim("time", parts)
    # A column that only its name speaks for is still the one to cite in a message.
    candidates = counters or dates or named or [one for one in free if holds_dates(table, one)]
    return [_finest(columns, candidates)] if candidates else []


def _may_be_serial(header: str) -> bool:
    return "date" in header.casefold() or "datum" in header.casefold()


def _date_rank(header: str) -> int:
    """The date of the sale comes first, and those of shipping or payment last."""
    if means(header, "other date"):
        return 3
    return 0 if means(header, "sale date") else 1 if means_any(header, *COUNTERS) else 2


def _counts(table: Table, header: str) -> bool:
    sample = table.sample(header)
    return 2 * sample.str.contains(r"^\D*\d+(?:[-.,/]\d+)?$").sum() > len(sample)


def _periods(table: Table, headers: list[str]) -> int:
    """How many days or periods some columns tell apart."""
    if len(headers) == 1:
        return without_clock(table.text(headers[0]).drop_nulls().unique()).n_unique()
    cells = {str(place): table.column(header) for place, header in enumerate(headers)}
    return pl.DataFrame(cells).n_unique() if headers else 0


def _finest(columns: Columns, headers: list[str]) -> str:
    if len(headers) > 1:
        periods = {header: _periods(columns.table, [header]) for header in headers}
        headers = [one for one in headers if 3 * periods[one] > max(periods.values())]
        days = [without_clock(columns.table.text(one)) for one in headers]
        if all(map(days[0].equals, days[1:])):
            headers = [max(headers, key=lambda one: columns.table.column(one).n_unique())]
    return columns.only("time", headers)


def _parts(table: Table, headers: list[str]) -> list[str]:
    """A year and the columns that count within it, if the count starts again each year."""
    by_unit = {time_unit(one) or "period": one for one in meaning_any(headers, *COUNTERS)}
    if "year" not in by_unit:
        return []
    year = first_numbers(table, by_unit["year"])
    for unit in ("day", "week", "month", "quarter", "period"):
        if (header := by_unit.get(unit)) is None:
            continue
        # A totals row or a slip may hold a far larger number than the rest.
        numbers = np.unique(np.nan_to_num(first_numbers(table, header)))
        largest = numbers[numbers <= 2 * np.quantile(numbers, 0.9, method="lower")].max()
        parts = [by_unit["year"], header]
        if unit == "day":
            if "month" in by_unit and 7 < largest <= 31:
                return [by_unit["year"], by_unit["month"], header]
        elif unit != "period" and are_calendar_years(year):
            return parts if largest <= PARTS_IN_YEAR[unit] + (unit == "week") else []
        else:
            return parts if _periods(table, parts) > 1.2 * _periods(table, [header]) else []
    return []


def _is_clock(table: Table, header: str) -> bool:
    return bool(table.sample(header, 50).str.contains(_CLOCK_ALONE).all())


def _lacks_clock(table: Table, headers: list[str]) -> bool:
    sample = table.sample(headers[0], 50).str.strip_suffix(" 00:00:00")
    is_date = len(headers) == 1 and (means(headers[0], "date") or holds_dates(table, headers[0]))
    return is_date and not sample.str.contains(r"\d:\d\d").any()
