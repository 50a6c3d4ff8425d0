"""Times that a user writes, as places on the calendar of their sales."""

from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Int

from .._errors import InputError
from ._sales import Sales
from ._table import Table
from ._wording import option, quoted
from .cells._times import read_times


def end_of_sales(sales: Sales) -> int:
    """One past the last period in which some series has units."""
    known = ((one.first_period, np.flatnonzero(np.isfinite(one.units))) for one in sales.series)
    return max((first + int(places[-1]) + 1 for first, places in known if len(places)), default=0)


def later_times(times: tuple[str | int, ...], period: str, count: int) -> list[str | int]:
    """Two or more periods' labels, continued to `count` periods."""
    steps = np.arange(1, count - len(times) + 1)
    before, last = times[-2:]
    if isinstance(before, int) and isinstance(last, int):
        return [*times, *(last + (last - before) * steps).tolist()]
    dates = np.array(times[-12:], "datetime64[D]")
    if "month" in period or "year" in period or "quarter" in period:
        months = dates.astype("datetime64[M]")
        later = months[-1] + (months[-1] - months[-2]) * steps
        month_ends = (later + np.timedelta64(1, "M")).astype(dates.dtype) - np.timedelta64(1, "D")
        later = np.minimum(later + (dates - months).max(), month_ends)
    else:
        later = dates[-1] + (dates[-1] - dates[-2]) * steps
    return [*times, *np.datetime_as_string(later).tolist()]


def period_of(time: Any, sales: Sales, date_order: str | None, later: int = 0) -> int:
    """The first period at or after a time, on the calendar continued by `later` periods."""
    header = sales.columns["time"]
    table = Table(pl.DataFrame({header: [str(time)]}), np.ones(1, int))
    try:
        return int(periods_of(table, header, sales, date_order, later)[0])
    except InputError as error:
        unclear = "--date-order" in str(error)
        raise InputError(
            f"{option('start')} is {quoted(time)}, which "
            f"{'could be two dates' if unclear else 'is not a time of these sales'}. Write it like "
            f"{sales.times[-1]}."
        ) from None


def periods_of(
    table: Table, header: str, sales: Sales, date_order: str | None, later: int = 0
) -> Int[np.ndarray, " rows"]:
    """Each row's period: −1 before the calendar, and its length after it."""
    times = read_times(table, [header], date_order=date_order, decimal=None)
    dated = isinstance(sales.times[0], str)
    faulty = np.isnan(times.values) | (times.dated != dated)
    if faulty.any():
        cell = table.cell(header, int(faulty.argmax()))
        raise InputError(f"{cell} is not a time of these sales. Write it like {sales.times[-1]}.")
    labels = (
        later_times(sales.times, sales.period, len(sales.times) + later) if later else sales.times
    )
    calendar = np.array(labels, "datetime64[D]" if dated else int).astype(int)
    values = np.floor(times.values)
    return np.where(values < calendar[0], -1, np.searchsorted(calendar, values))
