"""Checks on the values in the rows."""

import numpy as np
import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import Table
from .._wording import counted, option, quoted
from ..cells._numbers import Numbers
from ..columns._columns import Columns
from ._calendar import Calendar, strays
from ._rows import Faults, Rows, repeats


def check_numbers(table: Table, rows: Rows, header: str, numbers: Numbers, faults: Faults) -> None:
    cell = lambda row: table.cell(header, rows.position[row])
    faults.add(
        rows,
        numbers.unreadable[rows.position],
        lambda row: f"{cell(row)} is not a number. Correct it, or leave the cell empty.",
    )
    if numbers.units is not None:
        units = numbers.units[rows.position]
        is_new = ~repeats(rows.series, units) & (units > 0) & np.isfinite(numbers.values)
        faults.add(
            rows,
            is_new & repeats(rows.series, is_new),
            lambda row: f"{cell(row)} is in another currency than earlier rows. Convert it.",
        )


def with_sound_times(table: Table, rows: Rows, header: str, dated: bool, faults: Faults) -> Rows:
    cell = lambda row: table.cell(header, rows.position[row])
    unreadable = np.isnan(rows.time)
    kind = "a date" if dated else "a whole period number"
    faults.add(rows, unreadable, lambda row: f"{cell(row)} is not {kind}. Correct it.")
    rows = rows.without(unreadable, table, "row", "whose time cannot be read")
    far = strays(np.floor(rows.time), dated)
    faults.add(
        rows,
        far,
        lambda row: (
            f"The time {cell(row)} lies far from all the others, as a mistyped year would. "
            "Correct it, or remove the row."
        ),
    )
    return rows.without(far, table, "row", "whose time lies far from all the others")


def require_prices_per_unit(
    columns: Columns, rows: Rows, headers: dict[str, str], lines: bool
) -> None:
    """Ask about a price or a cost that grows in step with the units, as a row's total does."""
    suspects = {"price": rows.price} if lines else {}
    if "cost" in headers and (rows.cost > rows.price).mean() > 0.5:
        suspects["cost_column"] = rows.cost
    for role, values in suspects.items():
        known = (values > 0) & (rows.units > 0)
        if columns.given(role) or known.sum() < 10:
            continue
        series = rows.series[known]
        counts = np.maximum(np.bincount(series), 1)
        money, units = (
            logs - (np.bincount(series, logs) / counts)[series]
            for logs in (np.log(values[known]), np.log(rows.units[known]))
        )
        if np.var(money - units) < 0.5 * np.var(money) and np.var(units) > 1e-6:
            header = quoted(headers[role.removesuffix("_column")])
            raise InputError(
                f"The column {header} grows in step with the units, like a total for the row. If "
                f"it is for one unit, give {option(role, header)}. If not, divide it by the units."
            )


def check_costs(table: Table, rows: Rows, headers: dict[str, str], faults: Faults) -> None:
    faults.add(
        rows,
        (rows.cost < 0) & (rows.units >= 0),
        lambda row: (
            f"The cost {table.cell(headers['cost'], rows.position[row])} is negative. Correct it, "
            "or leave the cell empty."
        ),
    )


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
        example = table.cell(header, rows.position[odd.argmax()])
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
    _limits.require_at_most(cells, _limits.CELLS, "cells once absent periods are added", remedy)
    return ~early
