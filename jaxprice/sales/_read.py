"""The reader's steps, in order."""

import functools
import itertools
import math
import numbers
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._errors import InputError
from ._headers import meaning_any
from ._sales import Sales, Series
from ._table import Format, Table
from ._wording import counted, listed, option, quoted
from .cells._numbers import NumberReader
from .columns._columns import Columns, Names, mentioned, require_units_not_money
from .files._source import load_table
from .histories import _checks, _gather, _products
from .histories._calendar import Calendar, Period, dated_calendar, numbered_calendar
from .histories._conditions import read_instruments, read_out_of_stock
from .histories._covariates import choose_covariates
from .histories._groups import read_groups
from .histories._products import Products
from .histories._rows import Faults, Rows, keep_timed_rows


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
) -> Sales:
    """Read sales histories from a file or a data frame.

    Whatever is not given is found from the headers and the cells. The result says which column
    was taken for what, and its `notes` count every row that was left out. A fault in one
    product's rows becomes that series' `problem`, and the other series are read as usual.

    Args:
        source: A path, "-" for standard input, or an open file, holding CSV, TSV, xlsx or
            Parquet, gzipped or not. Or a pandas or polars frame, or a dict of columns. A `Sales`
            is returned as it is, with `cost` or `margin` applied.
        time: The column of dates or period numbers, or its parts, such as `["year", "week"]`.
        price: The column of prices per unit.
        units: The column of units sold.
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

    Raises:
        InputError: If the file cannot be read, or could be read in two ways. The message names
            the cause and the option that settles it.
    """
    _require_valid_options(cost, margin, rows, duplicates)
    names = {"time": time, "price": price, "units": units, "cost_column": cost_column}
    names |= {"product": product, "covariates": covariates, "category": category, "zone": zone}
    names |= {"out_of_stock": out_of_stock, "instruments": instruments}
    if isinstance(source, Sales):
        if category == "none":
            source, names["category"] = _priced_alone(source), None
        others = (period, rows, duplicates, encoding, separator, decimal, date_order, sheet)
        if any(value is not None for value in (*names.values(), *others)):
            raise InputError(
                "These sales have been read already, so only cost= and margin= can change them. "
                "Pass the other options with the file."
            )
        return _with_cost(source, cost, margin, replaces=True)

    asked = None if period is None else Period.parse(period)
    named = mentioned(*names.values())
    table = load_table(
        source, Format(encoding=encoding, separator=separator, sheet=sheet, named=named)
    )
    columns = Columns(table, **names)
    time_headers = columns.time()
    headers = {role: columns.required(role) for role in ("price", "units")}
    wants_costs = cost_column is not None or (cost is None and margin is None)
    if wants_costs and (header := columns.optional("cost_column")):
        headers["cost"] = header

    times = keep_timed_rows(
        table, time_headers, headers["price"], headers["units"], date_order, decimal
    )
    product_headers = _products.named_products(columns)
    times = times.take(_products.leave_out_unnamed(table, product_headers))
    reader = NumberReader(table, decimal)
    read = {
        role: reader.read_required(header, "cost_column" if role == "cost" else role)
        for role, header in headers.items()
    }
    require_units_not_money(columns, reader, headers["units"], read["price"].values)
    values = np.full((len(table), 3), np.nan, order="F")
    for place, column in enumerate(read.values()):
        values[:, place] = column.values
    products = _products.identify(table, product_headers)
    body = Rows(np.arange(len(table)), products.series, times.values, values)
    products, lines = _settle_series(columns, products, body, times.dated, rows)
    body = replace(body, series=products.series)

    faults = Faults()
    for role, column in read.items():
        _checks.check_numbers(table, body, headers[role], column, faults)
    _checks.check_costs(table, body, headers, faults)
    _checks.require_prices_per_unit(columns, body, headers, lines)
    body = _checks.with_sound_times(table, body, time_headers[-1], times.dated, faults)
    groups = read_groups(columns, products)
    headers |= {role: header for role, (header, _) in groups.items()}
    shelf, levers = read_out_of_stock(columns, reader), read_instruments(columns, reader)
    extras = choose_covariates(columns, reader, body, faults, lines)
    apart = [*levers.values(), *([] if shelf is None else [shelf])]
    body = body.with_columns([*extras.values(), *(column[body.position] for column in apart)])
    if shelf is not None:
        headers["out_of_stock"] = columns.required("out_of_stock")
    if lines:
        body = _gather.usable_lines(table, body, duplicates)
    else:
        body = _gather.usable_totals(table, body)
        _checks.note_odd_prices(table, body, headers["price"])
    _checks.require_prices(table, body, headers["price"])

    whole = np.floor(body.time).astype(np.int64)
    if times.dated:
        calendar = dated_calendar(whole, body.series, asked, lines)
    else:
        calendar = numbered_calendar(whole, times.unit, asked, time_headers[-1])
    kept = _checks.within_limits(table, body, calendar, faults)
    body, calendar = body.take(kept), replace(calendar, place=calendar.place[kept])
    if lines or calendar.gathered:
        entries = _gather.gather(table, body, calendar, products.stores(), lines)
    else:
        entries = _gather.one_row_each(table, body, calendar, faults)
    series = _series(table, entries, products, calendar, faults, groups, len(extras), len(levers))
    sales = Sales(
        series=series,
        product_columns=products.headers,
        store_column=products.store_header,
        covariate_names=tuple(extras),
        period=calendar.period.name,
        periods_per_year=calendar.period.per_year,
        columns={"time": ", ".join(time_headers), **headers},
        unused_columns=tuple(columns.unused),
        notes=tuple(table.notes),
        times=calendar.labels[entries.place.min() : entries.place.max() + 1],
        instrument_names=tuple(levers),
        price_alone=columns.given("category") == [],
    )
    return _with_cost(sales, cost, margin, replaces=cost_column is None)


def _require_valid_options(cost: Any, margin: Any, rows: Any, duplicates: Any) -> None:
    if cost is not None and margin is not None:
        raise InputError(f"Give either {option('cost')} or {option('margin')}, not both.")
    if cost is not None and not (isinstance(cost, numbers.Real) and 0 <= float(cost) < math.inf):
        raise InputError(f"{option('cost')} must be a number, zero or more, not {cost!r}.")
    if margin is not None and not (isinstance(margin, numbers.Real) and 0 <= float(margin) <= 1):
        raise InputError(
            f"{option('margin')} must be a share from 0 to 1, such as 0.3 for 30%, not {margin!r}."
        )
    if rows not in (None, "totals", "lines"):
        raise InputError(f'{option("rows")} must be "totals" or "lines", not {rows!r}.')
    if duplicates not in (None, "keep", "drop"):
        raise InputError(f'{option("duplicates")} must be "keep" or "drop", not {duplicates!r}.')


def _settle_series(
    columns: Columns, products: Products, body: Rows, dated: bool, rows: str | None
) -> tuple[Products, bool]:
    """The series, once the rows have had their say, and whether the rows are invoice lines."""
    body = body.take(np.isfinite(body.time))
    if rows != "lines" and (further := _products.further_products(columns, products, body)):
        headers = [*products.headers, *further]
        headers.sort(key=lambda header: not meaning_any([header], "store", "place"))
        products = _products.identify(columns.table, headers)
        body = replace(body, series=products.series[body.position])
    _products.note_suspect_labels(columns.table, products)
    if rows is None:
        return products, _products.are_invoice_lines(columns, products, body, dated)
    return products, rows == "lines"


def _series(
    table: Table,
    entries: _gather.Entries,
    products: Products,
    calendar: Calendar,
    faults: Faults,
    groups: dict[str, tuple[str, list[str | None]]],
    covariates: int,
    instruments: int,
) -> tuple[Series, ...]:
    """Spread the entries over each series' own stretch of the calendar."""
    bounds = np.searchsorted(entries.series, np.arange(len(products.labels) + 1))
    origin, series = int(entries.place.min()), []
    labels = functools.cache(lambda first, last: calendar.labels[first : last + 1])
    for one, (start, stop) in enumerate(itertools.pairwise(bounds)):
        place = entries.place[start:stop]
        if start == stop:
            faults.reasons.setdefault(
                one, "All its rows were left out, as the notes say. Give it rows with a price."
            )
        first, last = (int(place[0]), int(place[-1])) if len(place) else (origin, origin)
        values = np.full((entries.values.shape[1], last - first + 1), np.nan)
        values[:, place - first] = entries.values[start:stop].T
        recorded = np.zeros(last - first + 1, bool)
        recorded[place - first] = True
        filled = np.zeros(last - first + 1, bool)
        if entries.filled is not None:
            filled[place - first] = entries.filled[start:stop]
        values[3 + covariates :, filled] = np.nan
        levers, shelf = np.split(values[3 + covariates :], [instruments])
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
                covariates=values[3 : 3 + covariates].T,
                problem=faults.reasons.get(one),
                product=products.product(one),
                store=products.store(one),
                out_of_stock=np.nan_to_num(shelf[0]) if len(shelf) else None,
                instruments=levers.T if instruments else None,
                price_filled=filled,
                **{role: each[one] for role, (_, each) in groups.items()},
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
