"""Entries to each series' own stretch of the calendar."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np

from ..._errors import InputError
from .._sales import Series
from .._table import Table
from .._wording import counted, listed, quoted
from ._calendar import Calendar
from ._gather import Entries
from ._products import Products
from ._rows import Faults


def spread_series(
    table: Table,
    entries: Entries,
    products: Products,
    calendar: Calendar,
    faults: Faults,
    groups: Mapping[str, list[str | None]],
    covariates: int,
    instruments: int,
) -> tuple[Series, ...]:
    """The entries hold price, units, cost, covariates, instruments and any empty shelves."""
    bounds = np.searchsorted(entries.series, np.arange(len(products.labels) + 1))
    origin, series = int(entries.place.min()), []
    labels = functools.cache(lambda first, last: calendar.labels[first : last + 1])
    apart = 3 + covariates
    for one, (start, stop) in enumerate(itertools.pairwise(bounds.tolist())):
        place = entries.place[start:stop]
        if start == stop:
            faults.reasons.setdefault(
                one, "All its rows were left out, as the notes say. Give it rows with a price."
            )
        first, last = (int(place[0]), int(place[-1])) if len(place) else (origin, origin)
        place = place - first
        values = np.full((entries.values.shape[1], last - first + 1), np.nan)
        values[:, place] = entries.values[start:stop].T
        recorded, filled = np.zeros((2, last - first + 1), bool)
        recorded[place] = True
        if entries.filled is not None:
            filled[place] = entries.filled[start:stop]
            values[apart:, filled] = np.nan
        has_shelf = len(values) > apart + instruments
        series.append(
            Series(
                name=products.name(one),
                labels=products.labels[one],
                first_period=first - origin,
                times=labels(first, last),
                recorded=recorded,
                price=values[0],
                units=values[1],
                cost=values[2],
                covariates=values[3:apart].T,
                problem=faults.reasons.get(one),
                product=products.product(one),
                store=products.store(one),
                category=groups["category"][one] if "category" in groups else None,
                zone=groups["zone"][one] if "zone" in groups else None,
                out_of_stock=np.nan_to_num(values[-1]) if has_shelf else None,
                instruments=values[apart : apart + instruments].T if instruments else None,
                price_filled=filled,
            )
        )
    series.sort(key=lambda one: (one.name, one.labels))
    faulty = [one for one in series if one.problem]
    if len(faulty) == len(series):
        whose = f"No series can be used. In {quoted(faulty[0].name)}: " if len(series) > 1 else ""
        raise InputError(f"{whose}{faulty[0].problem}")
    if faulty:
        table.notes.append(
            f"{counted(len(faulty), 'series')} cannot be used: "
            f"{listed((one.name for one in faulty), most=3)}. {faulty[0].problem}"
        )
    return tuple(series)
