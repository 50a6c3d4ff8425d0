"""Written dates to days since 1970.

General date parsers decide each cell by itself, and so read 01/02 and 13/02 in different orders.
Here a cell yields every reading that it allows, and the column chooses among them.
"""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from .._headers import plain
from .._questions import Question, either
from .._wording import option
from ._years import day_number, iso_day, week_starts

ORDERS = ("dmy", "mdy", "ymd")
# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"^(?:week (?:of|ending|ended|starting|beginning|commencing)|w/[ce])\b"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b"
    r"|\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|de)\b|[年月日]|^fy"
)
_RANGE = re.compile(r"(.*\d{4}.*?)(?: (?:-|–|to|bis) |/(?=\d{4}-)).*\d{4}.*")
_YEAR_AND_PART = r"^(?:19|20)\d\d\D\d\d?$|^\d\d?[^\d,](?:19|20)\d\d$"
_MARKERS = {"w": "week", "wk": "week", "week": "week", "kw": "week", "cw": "week"}
_MARKERS |= {"q": "quarter", "qtr": "quarter", "m": "month"}

_Reading = tuple[str | None, float, float, float]  # The unit, and the day in each of `ORDERS`.
_UNREADABLE: _Reading = (None, np.nan, np.nan, np.nan)


def read_dates(
    texts: Sequence[str | None],
    order: str | None,
    header_unit: str | None,
    cite: Callable[[int], str],
    notes: list[str],
) -> tuple[Float[np.ndarray, " texts"], str | None, str | None]:
    """Each text's day, the period that the texts name if any, and the order if it mattered.

    `cite` describes the text at a place, for messages.
    """
    tokens = [_tokens(text) for text in texts]
    # 2024-07 is a month, unless the header or the likes of 2024-37 say that it is a week.
    seconds = [min(map(int, one)) for one in tokens if len(one) == 2 and "".join(one).isdigit()]
    weekly = header_unit == "week" or 4 * sum(second > 12 for second in seconds) > len(seconds)
    short_years = _has_short_years(tokens)
    readings = [_read(one, weekly, short_years) for one in tokens]
    days = np.array([reading[1:] for reading in readings]).reshape(-1, len(ORDERS))
    if weeks := [place for place, reading in enumerate(readings) if reading[0] == "week"]:
        days[weeks] = week_starts(days[weeks, 0], notes)[:, None]
    units = {reading[0] for reading in readings if not np.isnan(reading[1:]).all()}
    unit = units.pop() if len(units) == 1 else None
    if all(np.array_equal(days[:, 0], other, equal_nan=True) for other in days.T[1:]):
        return days[:, 0], unit, None
    order = order or _infer_order(days, cite)
    return days[:, ORDERS.index(order)], unit, order


def is_date(text: str) -> bool:
    """Whether some reading makes a text a date, or a week, month or quarter of a stated year."""
    tokens = _tokens(text)
    if len(tokens) == 2 and "".join(tokens).isdigit() and not re.search(_YEAR_AND_PART, text):
        return False
    return len(tokens) > 1 and not np.isnan(_read(tokens, True, True)[1:]).all()


def _tokens(text: str | None) -> list[str]:
    if text is None or len(text) > 60:
        return []
    text = plain(text)
    span = _RANGE.fullmatch(text)
    return re.findall(r"[0-9]+|[^\W\d_]+", _FILLER.sub(" ", span[1] if span else text))


@functools.lru_cache(maxsize=1024)
def _month(word: str) -> int | None:
    months = [
        month
        for month, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


def _has_short_years(tokens: list[list[str]]) -> bool:
    """Whether the numbers in the likes of Jan-24 are years, rather than days of no stated year."""
    pairs = [sorted(one) for one in tokens if len(one) == 2]
    numbers = {int(a) for a, b in pairs if len(a) == 2 and a.isdigit() and _month(b)}
    are_adjacent = all((n + 1) % 100 in numbers or (n - 1) % 100 in numbers for n in numbers)
    return len(numbers) == 1 or (
        are_adjacent and (len(numbers) < 20 or max(numbers, default=0) > 31)
    )


def _year(digits: str) -> int:
    """A year of four or two digits. Anything else gives 0, which no date accepts."""
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 69 else 1900)
    return int(digits) if len(digits) == 4 else 0


def _read(tokens: list[str], weekly: bool, short_years: bool) -> _Reading:
    numbers = [token for token in tokens if token.isdigit()]
    names = [token for token in tokens if not token.isdigit()]
    if len(names) > 1 or not numbers:
        return _UNREADABLE
    if names and names[0] in _MARKERS:
        return _read_numbered(tokens, numbers, _MARKERS[names[0]])
    if names:
        return _read_named(numbers, _month(names[0]), tokens[0] == names[0], short_years)
    if len(numbers) == 2:
        return _read_numbered(tokens, numbers, "week" if weekly else "month")
    if len(numbers) == 1 and len(text := numbers[0]) == 8:
        return _certain(day_number(int(text[:4]), int(text[4:6]), int(text[6:])))
    if len(numbers) != 3:
        return _UNREADABLE
    first, second, third = numbers
    year_first = day_number(_year(first), int(second), int(third))
    if len(first) == 4:
        return _certain(year_first)
    year = _year(third)
    day_first = day_number(year, int(second), int(first))
    return None, day_first, day_number(year, int(first), int(second)), year_first


def _certain(day: float, unit: str | None = None) -> _Reading:
    return unit, day, day, day


def _read_numbered(tokens: list[str], numbers: list[str], unit: str) -> _Reading:
    """A year with the number of a week, a month or a quarter."""
    if unit == "week" and len(numbers) == 3 and len(numbers[0]) == 4:
        return _certain(iso_day(*map(int, numbers)))
    if len(numbers) != 2:
        return _UNREADABLE
    marker = next((place for place, token in enumerate(tokens) if not token.isdigit()), None)
    year_first = len(numbers[0]) == 4 or (marker == 1 and len(numbers[1]) != 4)
    digits, count = numbers if year_first else numbers[::-1]
    if marker is None and len(digits) != 4:
        return _UNREADABLE
    if unit == "week":
        # Its day depends on the other weeks, which show whether the years are ISO's.
        is_week = _year(digits) and 1 <= int(count) <= 53
        return _certain(100 * _year(digits) + int(count), unit) if is_week else _UNREADABLE
    month = 3 * int(count) - 2 if unit == "quarter" else int(count)
    return _certain(day_number(_year(digits), month, 1), unit)


def _read_named(numbers: list[str], month: int | None, leads: bool, short_years: bool) -> _Reading:
    """A date with the name of a month."""
    if month is None or len(numbers) > 2:
        return _UNREADABLE
    if len(numbers) == 1:
        is_year = len(numbers[0]) == 4 or short_years
        return (
            _certain(day_number(_year(numbers[0]), month, 1), "month") if is_year else _UNREADABLE
        )
    first, second = numbers
    year_first = day_number(_year(first), month, int(second))
    year_last = day_number(_year(second), month, int(first))
    if len(first) == 4:
        return _certain(year_first)
    if len(second) == 4 or leads:
        return _certain(year_last)
    return None, year_last, year_last, year_first


def _infer_order(days: Float[np.ndarray, "texts 3"], cite: Callable[[int], str]) -> str:
    valid = np.isfinite(days)
    counts = valid.sum(axis=0)
    best = int(counts.argmax())
    misfits = valid[:, :2].any(axis=1) & ~valid[:, best]
    if misfits.any():
        other = int(valid[misfits.argmax()].argmax())
        proof = int((valid[:, best] & ~valid[:, other]).argmax())
        # A slip or two among many dates that prove an order are merely unreadable.
        if misfits.sum() > min(2, (valid[:, best] & ~valid[:, other]).sum() // 10):
            raise InputError(
                f"The dates are not all in one order: compare {cite(proof)} with "
                f"{cite(int(misfits.argmax()))}. Write them all as year-month-day."
            )
    readings: dict[bytes, tuple[str, np.ndarray]] = {}
    for place in np.flatnonzero(counts == counts.max()):
        column = days[valid[:, place], place]
        readings.setdefault(column.tobytes(), (ORDERS[place], np.diff(np.unique(column))))
    gaps = dict(readings.values())
    if len(gaps) > 1:
        even = [one for one, g in gaps.items() if len(g) > 3 and g.max() <= 1.2 * g.min()]
        # With days taken for years, a short history is scattered over three decades.
        shortest = min(g.sum() for g in gaps.values())
        compact = [one for one, g in gaps.items() if g.sum() <= max(20 * 365, 2 * shortest)]
        gaps = {one: gaps[one] for one in even or compact}
    if len(gaps) == 1:
        return next(iter(gaps))
    one, other = (days[:, ORDERS.index(order)] for order in list(gaps)[:2])
    place = int((np.abs(one - other) > 0).argmax())
    first, second = (np.datetime64(int(day[place]), "D") for day in (one, other))
    raise Question(
        f"The date {cite(place)} could be {first} or {second}, and the other dates do not settle "
        f"which part comes first. Give {option('date_order', 'dmy, mdy or ymd')}.",
        either("date_order", gaps),
    )
