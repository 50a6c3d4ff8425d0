"""Checks on the values in the rows."""

import numpy as np
import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import Table
from .._wording import counted, option, quoted
from ..cells._numbers import Numbers
from ._calendar import Calendar, strays
from ._rows import Faults, Rows


def with_sound_numbers(
    table: Table, rows: Rows, header: str, numbers: Numbers, faults: Faults
) -> Rows:
    cell = lambda row: table.cell(header, rows.position[row])
    explain = lambda row: f"{cell(row)} is not a number. Correct it, or leave the cell empty."
    rows = rows.take(~faults.slips(rows, numbers.unreadable[rows.position], explain))
    if numbers.units is None:
        return rows
    currencies = np.where(np.isfinite(numbers.values), numbers.units, 0)
    return with_one_currency(table, rows, header, currencies, faults)


def with_one_currency(
    table: Table, rows: Rows, header: str, currencies: np.ndarray, faults: Faults
) -> Rows:
    """`currencies` has a code for each row of the table, which is 0 for none."""
    codes = currencies[rows.position]
    if not codes.any() or np.ptp(codes[codes > 0]) == 0:
        return rows
    code = pl.col("code")
    frame = pl.DataFrame({"series": rows.series, "code": codes})
    usual = frame.select(code.filter(code > 0).mode().min().over("series")).to_series().to_numpy()
    cell = lambda row: table.cell(header, rows.position[row])
    explain = lambda row: (
        f"{cell(row)} is in another currency than the product's other rows. Convert it, or keep "
        f"one with {option('where')}."
    )
    return rows.take(~faults.slips(rows, (codes > 0) & (codes != usual), explain))


def with_sound_times(table: Table, rows: Rows, header: str, dated: bool, faults: Faults) -> Rows:
    cell = lambda row: table.cell(header, rows.position[row])
    kind = "a date" if dated else "a whole period number"
    unreadable = np.isnan(rows.time)
    faults.slips(rows, unreadable, lambda row: f"{cell(row)} is not {kind}. Correct it.")
    rows = rows.take(~unreadable)
    far = strays(np.floor(rows.time), dated)
    faults.slips(
        rows,
        far,
        lambda row: (
            f"The time {cell(row)} lies far from all the others, as a mistyped year would. "
            "Correct it, or remove the row."
        ),
    )
    return rows.take(~far)


def with_sound_costs(table: Table, rows: Rows, header: str, faults: Faults) -> Rows:
    explain = lambda row: (
        f"The cost {table.cell(header, rows.position[row])} is negative. Correct it, or leave "
        "the cell empty."
    )
    return rows.take(~faults.slips(rows, (rows.cost < 0) & (rows.units >= 0), explain))


def require_prices(table: Table, rows: Rows, header: str) -> None:
    if not (rows.price > 0).any():
        raise InputError(
            f"No row has both a price above zero under {quoted(header)} and units of zero or "
            f"more. Check {option('price')} and --units."
        )


def note_odd_prices(table: Table, rows: Rows, header: str) -> None:
    """Point out what may be a slipped decimal mark."""
    frame = pl.DataFrame({"series": rows.series, "price": rows.price}, nan_to_null=True)
    usual = frame.select(pl.col("price").median().over("series")).to_series().to_numpy()
    odd = (rows.price > 8 * usual) | (rows.price < usual / 8)
    if odd.any():
        position = rows.position[odd.argmax()]
        example = f"{rows.price[odd.argmax()]:g} (row {table.row_numbers[position]})"
        example = table.cell(header, position) if header in table.headers else example
        table.notes.append(
            f"Check {counted(odd.sum(), 'price')} over 8 times or under an eighth of the "
            f"product's median, such as {example}. They were used as written."
        )


def within_limits(table: Table, rows: Rows, calendar: Calendar, faults: Faults) -> np.ndarray:
    """Which rows lie in the last `PERIODS` of their series. A longer series is at fault."""
    place, count = calendar.place, rows.series.max() + 1
    last = np.zeros(count, np.int64)
    np.maximum.at(last, rows.series, place)
    early = place <= last[rows.series] - _limits.PERIODS
    faults.add(
        rows,
        early,
        lambda row: (
            f"From {calendar.labels[place[row]]} ({table.where(rows.position[row : row + 1])}) to "
            f"{calendar.labels[last[rows.series[row]]]} is more than the limit of "
            f"{_limits.PERIODS:,} periods. Look for a mistyped time, remove old rows, or give a "
            f"longer {option('period')}."
        ),
    )
    table.note_left_out(rows.position[early], "row", "past the limit on a series' length")
    first = last.copy()
    np.minimum.at(first, rows.series[~early], place[~early])
    cells = int((last - first + 1).sum()) * rows.values.shape[1]
    remedy = f"Split it, or give a longer {option('period')}."
    _limits.require_at_most(
        cells, _limits.HELD_CELLS, "cells once absent periods are added", remedy
    )
    return ~early
