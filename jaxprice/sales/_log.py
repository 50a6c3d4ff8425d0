"""A repricing log, read by the same rules as a sales file."""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ._headers import meaning_any
from ._questions import Question, asking_once, either
from ._table import Format, Table, is_few
from ._wording import counted, listed, option, quoted
from .cells._numbers import NumberReader
from .columns._columns import Columns, Names, mentioned
from .columns._time import choose_time
from .columns._units import require_units_not_money
from .files._content import rereadable
from .files._source import load_table
from .histories._calendar import strays
from .histories._rows import keep_timed_rows, repeats
from .layouts._orders import Where, keep_sales, parse_where
from .layouts._pivots import fill_groups

_PRICES = ("price", "rival_price")


@dataclass(frozen=True, eq=False)
class PriceLog:
    """Our price, a rival's price and our sales, row by row in time order. Made by `read_log`.

    Attributes:
        time: Plain numbers as they were written, or days since 1970 for dates and timestamps.
        price: Our price, in money per unit.
        rival_price: The rival's price.
        units: Our units sold; NaN where the cell is empty.
        columns: The header taken for each of "time", "price", "rival_price" and "units".
        unused_columns: The headers left out.
        notes: What was done to the rows, with counts, in plain sentences.
        time_unit: "day" for dates and timestamps, and `None` for plain numbers.
    """

    time: Float[np.ndarray, " rows"]
    price: Float[np.ndarray, " rows"]
    rival_price: Float[np.ndarray, " rows"]
    units: Float[np.ndarray, " rows"]
    columns: dict[str, str]
    unused_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    time_unit: str | None = None


def read_log(
    source: Any,
    *,
    time: Names = None,
    price: str | None = None,
    rival_price: str | None = None,
    units: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    sheet: str | None = None,
    where: Where = None,
) -> PriceLog:
    """Read one product's log of our price, a rival's price and our sales.

    Rows are sorted by time, and are not gathered into periods. Rows that share a time keep their
    order, which is reversed if the log runs from newest to oldest. An empty or zero price repeats
    the one before it.

    Args:
        source: Anything that `read_sales` takes. A `PriceLog` is returned as it is.
        time: The column of times, or a column of dates and one of times of day.
        price: The column of our prices.
        rival_price: The column of the rival's prices.
        units: The column of our units sold.
        encoding: The text encoding, such as "cp1252".
        separator: The character between cells.
        decimal: The decimal mark.
        date_order: The order of day, month and year in dates such as 01/02/24.
        sheet: The name of the workbook's sheet.
        where: The rows to keep, as for `read_sales`.

    Raises:
        InputError: If the log cannot be read, or could be read in two ways.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    if isinstance(source, PriceLog):
        if any(value is not None for value in options.values()):
            raise InputError("This log has been read already. Pass the options with the file.")
        return source
    return asking_once(functools.partial(_read, rereadable(source)), options)


def _read(
    source: Any, *, decimal: str | None, date_order: str | None, where: Where, **options: Any
) -> PriceLog:
    names = {role: options[role] for role in ("time", *_PRICES, "units")}
    form = {name: options[name] for name in ("encoding", "separator", "sheet")}
    table = load_table(source, Format(**form, named=mentioned(*names.values())))
    fill_groups(table, mentioned(names["time"]), blanks=None)
    keep_sales(table, parse_where(where))
    columns = Columns(table, **names)
    time_headers = choose_time(columns, with_clock=True)
    headers = {role: columns.required(role) for role in (*_PRICES, "units")}
    times = keep_timed_rows(
        table, time_headers, headers["price"], headers["units"], date_order, decimal, is_log=True
    )
    _require_one_product(columns)
    instants = times.values if times.zone is None else times.values - times.zone
    sound = ~_slips(table, time_headers[-1], np.isnan(instants), "is not a time")
    if times.dated:
        far = np.zeros(len(table), bool)
        far[sound] = strays(np.floor(instants[sound]), dated=True)
        sound &= ~_slips(table, time_headers[-1], far, "lies far from all the other times")

    reader, values = NumberReader(table, decimal), {}
    for role, header in headers.items():
        numbers = reader.read_required(header, role)
        sound &= ~_slips(table, header, numbers.unreadable, "is not a number")
        if numbers.units is not None and numbers.units.any():
            codes = np.where(np.isfinite(numbers.values), numbers.units, 0)
            other = (codes > 0) & (codes != np.bincount(codes, codes > 0).argmax())
            sound &= ~_slips(table, header, other, "is in another currency")
        values[role] = numbers.values
    require_units_not_money(
        columns, reader, headers["units"], values["price"], can_be_revenue=False
    )
    table.keep(sound)
    instants, values = instants[sound], {role: column[sound] for role, column in values.items()}

    order = _in_time_order(table, instants, values)
    values = {role: column[order] for role, column in values.items()}
    priced = _fill_in(table, order, headers, values)
    return PriceLog(
        time=instants[order][priced],
        **{role: column[priced] for role, column in values.items()},
        columns={"time": ", ".join(time_headers), **headers},
        unused_columns=tuple(columns.free),
        notes=tuple(table.notes),
        time_unit="day" if times.dated else None,
    )


def _slips(table: Table, header: str, faulty: np.ndarray, fault: str) -> np.ndarray:
    """Note a few faulty rows as left out, and refuse more."""
    if faulty.any():
        message = f"{table.cell(header, int(faulty.argmax()))} {fault}. Correct it."
        if not is_few(faulty.sum(), len(table)):
            raise InputError(message)
        table.note_left_out(np.flatnonzero(faulty), "row")
        table.notes[-1] += f" {message}"
    return faulty


def _require_one_product(columns: Columns) -> None:
    for header in meaning_any(columns.free, "product code", "product name", "store"):
        labels = columns.table.text(header).drop_nulls().unique(maintain_order=True)
        if len(labels) > 1:
            raise Question(
                f"A log is for one product in one store, but the column {quoted(header)} has "
                f"{listed(labels, most=3)}. Keep one with {option('where')}.",
                either("where", (f"{header}={label}" for label in labels.head(3))),
            )


def _in_time_order(table: Table, instants: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
    """The places of the rows to keep."""
    order = np.arange(len(table))
    steps = np.diff(instants)
    if (steps <= 0).all() and (steps < 0).any():
        order = order[::-1]
    repeated = repeats(instants, *values.values())
    # Where times are too coarse to tell rows apart, equal rows are separate events.
    if repeats(instants[~repeated]).sum() <= 0.01 * len(table):
        table.note_left_out(np.flatnonzero(repeated), "duplicate row")
        order = order[~repeated[order]]
    return order[np.argsort(instants[order], kind="stable")]


def _fill_in(
    table: Table, order: np.ndarray, headers: dict[str, str], values: dict[str, np.ndarray]
) -> np.ndarray:
    """Carry prices forward and blank out returns. Gives the rows that then have both prices."""
    for role in _PRICES:
        known = values[role] > 0
        latest = np.maximum.accumulate(np.where(known, np.arange(len(known)), -1))
        values[role] = np.where(latest >= 0, values[role][latest], np.nan)
        if held := int((~known & (latest >= 0)).sum()):
            table.notes.append(
                f"Repeated the price before in {counted(held, 'row')} where "
                f"{quoted(headers[role])} is empty, zero or negative."
            )
    returns = values["units"] < 0
    if returns.any():
        values["units"][returns] = np.nan
        table.notes.append(
            f"Took the units as unknown in {counted(returns.sum(), 'row')} where they are "
            f"negative ({table.where(order[returns])})."
        )
    priced = np.isfinite(values["price"]) & np.isfinite(values["rival_price"])
    if not priced.any():
        both = listed(headers[role] for role in _PRICES)
        raise InputError(f"The log needs prices above zero under both {both}. Fill them in.")
    table.note_left_out(order[~priced], "row", "from before both prices were known")
    return priced
