"""Periods that are numbered anew each year, on one running count."""

import datetime

import numpy as np
from jaxtyping import Float

_EPOCH = datetime.date(1970, 1, 1).toordinal()


def day_number(year: int, month: int, day: int) -> float:
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def iso_day(year: int, week: int, weekday: int = 1) -> float:
    try:
        return datetime.date.fromisocalendar(year, week, weekday).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def counted_on(
    years: Float[np.ndarray, " rows"], parts: Float[np.ndarray, " rows"], usual: float
) -> Float[np.ndarray, " rows"]:
    """Number the parts through the years, each of `usual` parts unless it shows more."""
    known = np.isfinite(years + parts)
    distinct, places = np.unique(years[known], return_inverse=True)
    extra = np.zeros(len(distinct))
    np.maximum.at(extra, places, parts[known] - usual)
    starts = usual * (distinct - distinct[:1]) + np.cumsum(extra) - extra
    numbers = np.full(len(years), np.nan)
    numbers[known] = starts[places] + parts[known]
    return numbers


def week_starts(
    codes: Float[np.ndarray, " weeks"], notes: list[str]
) -> Float[np.ndarray, " weeks"]:
    """The first day of each week written as 100 × year + week.

    A retail calendar adds its 53rd week in other years than ISO does. Its weeks are dated by
    counting on from the first year.
    """
    years, weeks = np.divmod(codes, 100)
    valid = (years >= 1) & (years < 9990) & (weeks >= 1) & (weeks <= 53)
    years = np.where(valid, years, np.nan)
    pairs = zip(years[valid].astype(int).tolist(), weeks[valid].astype(int).tolist(), strict=True)
    iso = np.full(len(codes), np.nan)
    iso[valid] = [iso_day(*pair) for pair in pairs]
    if not valid.any():
        return iso
    retail = iso_day(int(np.nanmin(years)), 1) + 7 * (counted_on(years, weeks, 52) - 1)
    gaps = lambda days: np.count_nonzero(np.diff(np.unique(days[valid])) != 7)
    if np.isfinite(iso[valid]).all() and not gaps(retail) == 0 < gaps(iso):
        return iso
    notes.append(
        "Counted the weeks on through retail years of 52 or 53 weeks, so their dates are nominal. "
        "For exact ones, name a column of dates with --time (time= in Python)."
    )
    return retail
