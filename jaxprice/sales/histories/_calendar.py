"""The length of a period, and each row's place on the calendar that all series share."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from .. import _limits
from .._questions import Question, either
from .._wording import option, quoted

_DAYS_IN_YEAR = 365.25
_DAYS_IN_MONTH = 365.2425 / 12
_A_MONDAY = 4  # 5 January 1970
_UNITS = {"day": (1, 0), "week": (7, 0), "month": (0, 1), "quarter": (0, 3), "year": (0, 12)}
_ADVERBS = {"daily": "day", "annual": "year", "fortnight": "2 weeks"}


@dataclass(frozen=True)
class Period:
    """A whole number of days or of months. The other field is zero."""

    days: int = 0
    months: int = 0

    @staticmethod
    def parse(text: str) -> "Period":
        word = str(text).strip().lower()
        match = re.fullmatch(
            rf"([1-9][0-9]{{0,2}})?[ -]?({'|'.join(_UNITS)})(?:s|ly)?", _ADVERBS.get(word, word)
        )
        if not match:
            raise InputError(
                f"{quoted(text)} is not a length of period. Give {option('period')} day, week, "
                'month, quarter, year, or a multiple such as "2 weeks".'
            )
        return Period(*_UNITS[match[2]]).times(int(match[1] or 1))

    def times(self, count: int) -> "Period":
        return Period(self.days * count, self.months * count)

    @property
    def name(self) -> str:
        if self.months:
            count, unit = (
                (self.months, "month") if self.months % 12 else (self.months // 12, "year")
            )
        else:
            count, unit = (self.days, "day") if self.days % 7 else (self.days // 7, "week")
        return unit if count == 1 else f"{count} {unit}s"

    @property
    def per_year(self) -> float:
        return 12 / self.months if self.months else _DAYS_IN_YEAR / self.days


DAY, WEEK = Period(days=1), Period(days=7)


@dataclass(frozen=True)
class Calendar:
    """Periods counted from zero.

    Attributes:
        place: Each row's period.
        gathered: Whether a period spans several of the file's own.
    """

    period: Period
    place: Int[np.ndarray, " rows"]
    labels: tuple[str | int, ...]
    gathered: bool = False


def strays(time: Float[np.ndarray, " rows"], dated: bool) -> Bool[np.ndarray, " rows"]:
    """The rows at a few times that lie far from all the others, as a mistyped year does."""
    distinct = np.unique(time)
    count, gaps = len(distinct), np.diff(distinct)
    if count < 3:
        return np.zeros(len(time), bool)
    year, usual = 330 if dated else 50, np.median(gaps)
    # How many times lie on the thinner side of each gap. More of them need a wider gap.
    beyond = np.minimum(np.arange(1, count), np.arange(count - 1, 0, -1))
    middle = distinct[-1 - count // 4] - distinct[count // 4]
    wide = (beyond <= count // 4) & (gaps > max(10 * middle, 10 * year))
    if count >= 6:
        threshold = max(min(50 * usual, max(2 * middle, 20 * usual)), year)
        wide |= (beyond <= max(2, count // 50)) & (gaps > threshold)
    cuts = np.flatnonzero(wide)
    first = distinct[cuts[cuts < count // 2].max(initial=-1) + 1]
    last = distinct[cuts[cuts >= count // 2].min(initial=count - 1)]
    return (time < first) | (time > last)


def numbered_calendar(
    numbers: Int[np.ndarray, " rows"], unit: str | None, asked: Period | None, header: str
) -> Calendar:
    first = int(numbers.min())
    step = max(int(np.gcd.reduce(numbers - first)), 1)
    if asked is None and unit is None:
        raise Question(
            f"The column {quoted(header)} holds period numbers, and its header does not say how "
            f"long a period is. Give {option('period', 'day, week, month or year')}.",
            either("period", ("week", "day", "month")),
        )
    place = (numbers - first) // step
    labels = range(first, first + _checked_length(place) * step, step)
    return Calendar(asked or Period(*_UNITS[str(unit)]).times(step), place, tuple(labels))


def dated_calendar(
    day: Int[np.ndarray, " rows"],
    series: Int[np.ndarray, " rows"],
    asked: Period | None,
    lines: bool,
) -> Calendar:
    spacing = _spacing(day, series)
    if spacing is None and asked is None and not lines:
        shown = ", ".join(np.unique(day)[:4].astype("datetime64[D]").astype(str))
        raise Question(
            f"The dates ({shown}, ...) are not evenly spaced. Check them, or gather them into "
            f"periods with {option('period', 'week or month')}.",
            either("period", ("week", "month")),
        )
    if spacing in (None, DAY):
        period = asked or (WEEK if lines else DAY)
        return _gathered_days(day, period)
    calendar = _monthly(day, spacing) if spacing.months else _every_few_days(day, spacing)
    if asked in (None, spacing):
        return calendar
    count = round(spacing.per_year / asked.per_year)
    if spacing.times(count) != asked:
        raise InputError(
            f"The rows are dated every {spacing.name}, and cannot be shared out evenly among "
            f"periods of {quoted(asked.name)}. Leave out {option('period')}, or give a multiple."
        )
    # Quarters and years start where the calendar's do.
    lead = int(_months(day.min())) % count if spacing.months == 1 else 0
    place = (calendar.place + lead) // count
    labels = [calendar.labels[max(one * count - lead, 0)] for one in range(place.max() + 1)]
    return Calendar(asked, place, tuple(labels), gathered=True)


def _spacing(day: np.ndarray, series: np.ndarray) -> Period | None:
    """How far apart a series' rows are, or `None` if there is no pattern."""
    order = np.argsort(series * (np.ptp(day) + 1) + day, kind="stable")
    gaps = np.diff(day[order])[np.diff(series[order]) == 0]
    distinct = np.unique(day)
    gaps = gaps[gaps > 0] if gaps.any() else np.diff(distinct)
    if not len(gaps):
        return DAY
    usual = _mode(gaps)
    fits = lambda step: (gaps % step == 0).mean() >= 0.8
    if np.median(gaps) >= 28 and (gaps < 25).mean() < 0.05:
        every_few_weeks = usual % 7 == 0 and (gaps % usual == 0).mean() > 0.95
        if not every_few_weeks and abs(_phase_in_month(distinct)) > 0.8:
            months = np.round(gaps / _DAYS_IN_MONTH).astype(int)
            step = max(_mode(months), 1)
            return Period(months=step if (months % step == 0).mean() > 0.95 else 1)
    if (common := int(np.gcd.reduce(gaps))) > 1:
        return Period(days=common)
    if usual > 1 and fits(usual):
        return Period(days=usual)
    # A weekly report is often a day early or late.
    if ((gaps >= 5) & np.isin(gaps % 7, (0, 1, 6))).mean() >= 0.8:
        return WEEK
    return DAY if (np.diff(distinct) == 1).mean() >= 0.2 or usual <= 3 else None


def _mode(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _phase_in_month(day: np.ndarray) -> complex:
    """The circular mean of some days' places in the month. Its length is 1 if they agree."""
    return complex(np.exp(2j * np.pi * day / _DAYS_IN_MONTH).mean())


def _months(day: np.ndarray) -> np.ndarray:
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_days(month: np.ndarray) -> np.ndarray:
    return month.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _iso(day: np.ndarray) -> tuple[str, ...]:
    return tuple(day.astype("datetime64[D]").astype(str).tolist())


def _checked_length(place: np.ndarray) -> int:
    length = int(place.max()) + 1
    remedy = f"Look for a mistyped time, or give a longer {option('period')}."
    _limits.require_at_most(length, _limits.CALENDAR, "periods from first to last", remedy)
    return length


def _gathered_days(day: np.ndarray, period: Period) -> Calendar:
    """Calendar months, or runs of days. Weeks start on Monday."""
    if period.months:
        index = _months(day) // period.months
        place = index - index.min()
        starts = _first_days((index.min() + np.arange(_checked_length(place))) * period.months)
    else:
        first = day.min() - (0 if period.days % 7 else (day.min() - _A_MONDAY) % 7)
        place = (day - first) // period.days
        starts = first + period.days * np.arange(_checked_length(place))
    return Calendar(period, place, _iso(starts), gathered=period != DAY)


def _every_few_days(day: np.ndarray, period: Period) -> Calendar:
    """Periods centred on the usual day, so that a date that is a little off keeps its period."""
    usual = _mode(day % period.days)
    index = (day - usual + period.days // 2) // period.days
    place = index - index.min()
    days = usual + period.days * (index.min() + np.arange(_checked_length(place)))
    return Calendar(period, place, _iso(days))


def _monthly(day: np.ndarray, period: Period) -> Calendar:
    """Periods centred on the usual part of the month, labelled with the file's own dates."""
    phase = np.angle(_phase_in_month(np.unique(day))) / (2 * np.pi)
    month = np.round(day / _DAYS_IN_MONTH - phase).astype(np.int64)
    index = (month - _mode(month % period.months) + period.months // 2) // period.months
    place = index - index.min()
    first = day.min()
    months = _months(first) + period.months * np.arange(_checked_length(place))
    starts, ends = _first_days(months), _first_days(months + 1) - 1
    days = ends if first == ends[0] else np.minimum(starts + first - starts[0], ends)
    periods, rows = np.unique(place, return_index=True)
    days[periods] = day[rows]
    return Calendar(period, place, _iso(days))
