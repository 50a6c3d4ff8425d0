"""The reader's steps, in order."""

import functools
import math
import numbers
import os
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._errors import InputError
from ._headers import meaning_any
from ._limits import TooLargeToHold
from ._parts import read_in_parts
from ._questions import asking_once
from ._sales import Sales, Series
from ._table import Format, Table, holds
from ._wording import listed, option
from .cells._numbers import NumberReader, distinct_cells
from .cells._times import Times
from .columns._columns import Columns, Names, mentioned
from .columns._time import choose_time
from .columns._units import (
    choose_units,
    implied_units,
    require_countable,
    require_units_not_money,
)
from .files._content import rereadable
from .histories import _checks, _gather, _products
from .histories._calendar import Calendar, Period, dated_calendar, numbered_calendar
from .histories._conditions import read_instruments, read_out_of_stock
from .histories._covariates import choose_covariates
from .histories._groups import read_groups
from .histories._products import Products
from .histories._rows import Faults, Rows, keep_timed_rows
from .histories._series import spread_series
from .layouts._open import open_sales
from .layouts._orders import Where
from .prices._cost import unit_cost
from .prices._discount_kinds import KINDS
from .prices._money import Money
from .prices._paid import money_candidates, paid_price

_LABELS = ("time", "product")
_NUMBERS = ("price", "revenue", "discount", "units", "cost_column", "covariates")
_COLUMNS = (*_LABELS, *_NUMBERS, "category", "zone", "out_of_stock", "instruments")
_CHOICES = {
    "rows": ("totals", "lines"),
    "duplicates": ("keep", "drop"),
    "blanks": ("repeat", "unknown"),
    "discount_kind": tuple(KINDS),
}


def read_sales(
    source: Any,
    *,
    time: Names = None,
    price: str | None = None,
    units: str | None = None,
    cost_column: str | None = None,
    product: Names = None,
    covariates: Names = None,
    cost: float | None = None,
    margin: float | None = None,
    period: str | None = None,
    rows: Literal["totals", "lines"] | None = None,
    duplicates: Literal["keep", "drop"] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    sheet: str | None = None,
    category: str | None = None,
    zone: str | None = None,
    out_of_stock: str | None = None,
    instruments: Names = None,
    revenue: str | None = None,
    discount: str | None = None,
    discount_kind: Literal["share", "percent", "total", "unit", "order", "paid"] | None = None,
    prices: Any = None,
    where: Where = None,
    blanks: Literal["repeat", "unknown"] | None = None,
) -> Sales:
    """Read sales histories from a file or a data frame.

    Whatever is not given is found from the headers and the cells. The result says which column
    was taken for what, and its `notes` count every row that was left out. A few bad rows
    cost only themselves. More become their series' `problem`, and the others are read as usual.

    Args:
        source: A path, "-" for standard input, or an open file, holding CSV, TSV, xlsx or
            Parquet, gzipped or not. Or a pandas or polars frame, or a dict of columns. A `Sales`
            is returned as it is, with `cost` or `margin` applied.
        time: The column of dates or period numbers, or its parts, such as `["year", "week"]`.
        price: The column of prices paid per unit.
        units: The column of units sold, or "none" if each line is one unit.
        cost_column: The column of costs per unit, or "none".
        product: The columns that tell one series from another, as a list or joined by commas.
            "none" reads the file as one series.
        covariates: Other columns that move demand, or "none".
        cost: The cost of one unit. It replaces the file's costs, unless `cost_column` is given:
            then it serves the series that have none.
        margin: In place of `cost`, the share of each series' median price that is profit.
        period: "day", "week", "month", "quarter", "year", or a multiple such as "2 weeks". It
            gives period numbers their length, and gathers dated rows into such periods.
        rows: Whether a row is a period's total or a single invoice line.
        duplicates: Whether an invoice line that repeats another in every cell is a further sale.
        encoding: The text encoding, such as "cp1252".
        separator: The character between cells.
        decimal: The decimal mark.
        date_order: The order of day, month and year in dates such as 01/02/24.
        sheet: The name of the workbook's sheet.
        category: The column that says which products may compete. "none" prices each alone.
        zone: The column that says which stores share one price list.
        out_of_stock: The column of flags for an empty shelf, or of its share of the period.
        instruments: Columns that move the price but not demand.
        revenue: The column of each row's takings. The price is then revenue ÷ units.
        discount: The column of discounts to take off the price, or "none".
        discount_kind: Whether a discount is a "share" or "percent" of the price; an amount off
            the row's "total", each "unit" or the whole "order"; or the share that was "paid".
        prices: A price list, as a sheet's name or as anything that `source` may be.
        where: The rows to keep, as "store=2,5", a list of such, or `{"store": [2, 5]}`.
        blanks: Whether an empty price or name is to "repeat" the one before, or is "unknown".

    Raises:
        InputError: If the file cannot be read, or could be read in two ways. The message names
            the cause and the option that settles it.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    _require_valid(options)
    if isinstance(source, Sales):
        given = {name for name, value in options.items() if value is not None}
        if given - {"cost", "margin"} - ({"category"} if category == "none" else set()):
            raise InputError(
                'These sales have been read already, so only cost=, margin= and category="none" '
                "can change them. Pass the other options with the file."
            )
        return _with_cost(_priced_alone(source) if category else source, cost, margin, True)
    # A name that is no file's may be a sheet's.
    if not isinstance(prices, str) or (os.path.exists(prices) and not os.path.isdir(prices)):
        options["prices"] = rereadable(prices)
    source = rereadable(source)
    return _with_cost(_read_any_size(source, options), cost, margin, replaces=cost_column is None)


def _require_valid(options: dict[str, Any]) -> None:
    cost, margin = options["cost"], options["margin"]
    if cost is not None and margin is not None:
        raise InputError(f"Give either {option('cost')} or {option('margin')}, not both.")
    if cost is not None and not (isinstance(cost, numbers.Real) and 0 <= float(cost) < math.inf):
        raise InputError(f"{option('cost')} must be a number, zero or more, not {cost!r}.")
    if margin is not None and not (isinstance(margin, numbers.Real) and 0 <= float(margin) <= 1):
        raise InputError(
            f"{option('margin')} must be a share from 0 to 1, such as 0.3 for 30%, not {margin!r}."
        )
    for name, choices in _CHOICES.items():
        if options[name] not in (None, *choices):
            raise InputError(
                f"{option(name)} must be {listed(choices, 'or')}, not {options[name]!r}."
            )
    if options["period"] is not None:
        Period.parse(options["period"])


@dataclass(frozen=True)
class _Body:
    """The rows with their series, times and units, and the price as its likeliest column has it.

    Attributes:
        headers: What was taken for "time" and "units".
        units_header: The column of units, unless they were counted or implied.
        counted: Whether each line was taken as one unit.
    """

    rows: Rows
    products: Products
    times: Times
    time_header: str
    units_header: str | None
    headers: dict[str, str]
    lines: bool
    counted: bool


def _read_any_size(source: Any, options: dict[str, Any]) -> Sales:
    try:
        return asking_once(functools.partial(_read, source), options)
    except TooLargeToHold as error:
        # Outside this clause, what was read so far has been freed.
        refusal = str(error)
    if (sales := read_in_parts(_read, source, _format(options), options)) is None:
        raise InputError(refusal)
    return sales


def _format(options: dict[str, Any]) -> Format:
    given = {name: options[name] for name in ("encoding", "separator", "sheet")}
    return Format(**given, named=mentioned(*(options[role] for role in _COLUMNS)))


def _read(source: Any, **options: Any) -> Sales:
    names = {role: options[role] for role in _COLUMNS}
    table, has_list = open_sales(
        source,
        _format(options),
        labels=mentioned(*(names[role] for role in _LABELS)),
        money=mentioned(names["price"], names["revenue"]),
        **{name: options[name] for name in ("time", "prices", "where", "blanks", "date_order")},
    )
    columns, faults = Columns(table, **names), Faults(table)
    reader = NumberReader(table, options["decimal"])
    body = _body(columns, reader, options)
    blanks = "unknown" if has_list else options["blanks"]
    rows, headers = _priced(columns, reader, body, faults, options | {"blanks": blanks})
    rows = _checks.with_sound_times(table, rows, body.time_header, body.times.dated, faults)

    groups = read_groups(columns, body.products)
    headers |= {role: header for role, (header, _) in groups.items()}
    shelf, levers = read_out_of_stock(columns, reader), read_instruments(columns, reader)
    extras = choose_covariates(columns, reader, rows, faults, body.lines)
    apart = list(levers.values())
    if shelf is not None:
        headers["out_of_stock"] = columns.required("out_of_stock")
        apart.append(shelf)
    rows = rows.with_columns([*extras.values(), *(column[rows.position] for column in apart)])

    entries, calendar = _entries(table, rows, body, headers["price"], faults, options)
    values = {role: each for role, (_, each) in groups.items()}
    series = spread_series(
        table, entries, body.products, calendar, faults, values, len(extras), len(levers)
    )
    return Sales(
        series=series,
        product_columns=body.products.headers,
        store_column=body.products.store_header,
        covariate_names=tuple(extras),
        period=calendar.period.name,
        periods_per_year=calendar.period.per_year,
        columns=headers,
        unused_columns=tuple(columns.unused),
        notes=tuple(dict.fromkeys(table.notes)),
        times=calendar.labels[entries.place.min() : entries.place.max() + 1],
        instrument_names=tuple(levers),
        price_alone=columns.given("category") == [],
    )


def _body(columns: Columns, reader: NumberReader, options: dict[str, Any]) -> _Body:
    table = columns.table
    time_headers, units_header = choose_time(columns), choose_units(columns)
    money = money_candidates(columns, has_units=units_header is not None)[0]
    times = keep_timed_rows(
        table, time_headers, money, units_header or money, options["date_order"], options["decimal"]
    )
    product_headers = _products.named_products(columns)
    times = times.take(_products.leave_out_unnamed(table, product_headers))

    values = np.full((len(table), 3), np.nan, order="F")
    values[:, 0] = reader.read_required(money, "price").values
    if units_header is None:
        units = implied_units(columns, reader, money)
    else:
        units = units_header, reader.read_required(units_header, "units").values
    name, values[:, 1] = units or ("one for each line", 1.0)
    products = _products.identify(table, product_headers)
    rows = Rows(np.arange(len(table)), products.series, times.values, values)
    products, lines = _products.settle_series(
        columns, products, rows, times.dated, options["rows"], has_units=units is not None
    )
    if units is None:
        require_countable(columns, reader, money, lines)
        table.notes.append(
            f"Took each line as one unit. If a column holds them, give {option('units', 'COLUMN')}."
        )
    headers = {"time": ", ".join(time_headers), "units": name}
    rows = replace(rows, series=products.series)
    return _Body(rows, products, times, time_headers[-1], units_header, headers, lines, not units)


def _priced(
    columns: Columns, reader: NumberReader, body: _Body, faults: Faults, options: dict[str, Any]
) -> tuple[Rows, dict[str, str]]:
    """The rows with the price paid and the cost, less those with a bad number, and the headers."""
    table, rows = columns.table, body.rows
    money = Money(columns, reader, rows, body.lines, body.units_header)
    rows.price[:] = paid_price(money, options["discount_kind"], options["blanks"])
    if body.units_header is not None:
        require_units_not_money(columns, reader, body.units_header, rows.price)
    if options["cost_column"] is not None or (
        options["cost"] is None and options["margin"] is None
    ):
        rows.cost[:] = unit_cost(money, rows.price)
    for header in filter(None, (*money.sources, body.units_header)):
        rows = _checks.with_sound_numbers(table, rows, header, reader.read(header), faults)
    for header in meaning_any(columns.free, "currency")[:1]:
        cells = table.text(header).str.to_uppercase()
        codes = (distinct_cells(cells)[1] + 1) * holds(cells.is_not_null())
        rows = _checks.with_one_currency(table, rows, header, codes, faults)
    if (cost_header := money.headers.get("cost")) is not None:
        rows = _checks.with_sound_costs(table, rows, cost_header, faults)
    return rows, {"time": "", "price": "", "units": ""} | body.headers | money.headers


def _entries(
    table: Table, rows: Rows, body: _Body, price: str, faults: Faults, options: dict[str, Any]
) -> tuple[_gather.Entries, Calendar]:
    if body.lines:
        # With no quantities, two of one product on a receipt are two equal lines.
        duplicates = options["duplicates"] or ("keep" if body.counted else None)
        rows = _gather.usable_lines(table, rows, duplicates)
    else:
        rows = _gather.usable_totals(table, rows)
        _checks.note_odd_prices(table, rows, price)
    _checks.require_prices(table, rows, price)
    asked = None if options["period"] is None else Period.parse(options["period"])
    whole = np.floor(rows.time).astype(np.int64)
    if body.times.dated:
        calendar = dated_calendar(whole, rows.series, asked, body.lines)
    else:
        calendar = numbered_calendar(whole, body.times.unit, asked, body.time_header)
    kept = _checks.within_limits(table, rows, calendar, faults)
    rows, calendar = rows.take(kept), replace(calendar, place=calendar.place[kept])
    if body.lines or calendar.gathered:
        return _gather.gather(table, rows, calendar, body.products.stores(), body.lines), calendar
    return _gather.one_row_each(table, rows, calendar, faults), calendar


def _priced_alone(sales: Sales) -> Sales:
    series = tuple(replace(one, category=None) for one in sales.series)
    columns = {role: header for role, header in sales.columns.items() if role != "category"}
    return replace(sales, series=series, columns=columns, price_alone=True)


def _with_cost(sales: Sales, cost: float | None, margin: float | None, replaces: bool) -> Sales:
    if cost is None and margin is None:
        return sales

    def costed(series: Series) -> Series:
        if not replaces and np.isfinite(series.cost).any():
            return series
        value = cost
        if margin is not None:
            # Prices that are only planned, in the rows to forecast, say nothing about the cost.
            charged = series.price[np.isfinite(series.price) & np.isfinite(series.units)]
            value = (1 - margin) * np.median(charged) if len(charged) else np.nan
        return replace(series, cost=np.full(len(series.price), value, float))

    columns, unused = dict(sales.columns), sales.unused_columns
    if replaces and "cost" in columns:
        unused = (*unused, columns.pop("cost"))
    amount = f"{cost:g}" if margin is None else f"{100 * (1 - margin):g}% of the median price"
    note = f"Took the unit cost as {amount}{'' if replaces else ' in series that have none'}."
    series = tuple(map(costed, sales.series))
    notes = (*sales.notes, note)
    return replace(sales, series=series, columns=columns, unused_columns=unused, notes=notes)
