"""Which rows form a series, and whether they are period totals or invoice lines."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Int

from ..._errors import InputError
from .. import _limits
from .._headers import ITEMS, PRICES, REVENUES, TIMES, meaning_any, means_any, words
from .._questions import Question, either
from .._table import Table, cleaned_labels, holds, is_few
from .._wording import counted, listed, option, quoted
from ..cells._numbers import distinct_cells, looks_numeric, read_flags
from ..columns._columns import Columns
from ..columns._roles import order_column
from ._rows import Rows, repeats

_NEVER_A_PRODUCT = (
    *TIMES,
    *PRICES,
    *REVENUES,
    "invoice",
    "customer",
    "cost",
    "rival price",
    "units",
)
_MOST_CANDIDATES = 8


@dataclass(frozen=True)
class Products:
    """The columns that identify a series, each series' labels, and each table row's series."""

    headers: tuple[str, ...]
    labels: list[tuple[str, ...]]
    series: Int[np.ndarray, " rows"]

    @functools.cached_property
    def store_header(self) -> str | None:
        stores = meaning_any(self.headers, "store") or meaning_any(self.headers, "place")
        return stores[0] if stores else None

    def name(self, series: int) -> str:
        return " / ".join(self.labels[series]) or "all"

    def product(self, series: int) -> str:
        labels = zip(self.headers, self.labels[series], strict=True)
        return " / ".join(label for header, label in labels if header != self.store_header) or "all"

    def store(self, series: int) -> str | None:
        header = self.store_header
        return None if header is None else self.labels[series][self.headers.index(header)]

    def stores(self) -> Int[np.ndarray, " series"]:
        if self.store_header is None:
            return np.zeros(len(self.labels), int)
        place = self.headers.index(self.store_header)
        return np.unique([labels[place] for labels in self.labels], return_inverse=True)[1]


def named_products(columns: Columns) -> list[str]:
    """The columns that the user or the headers say identify a series."""
    if (given := columns.given("product")) is not None:
        _fill_in_codes(columns, meaning_any(given, "product code"))
        return given
    table = columns.table
    items, stores = (next(iter(columns.ranked(role)), []) for role in ("item", "store"))
    if has_codes := bool(meaning_any(items, "product code")):
        items = _fullest(table, items)
        _fill_in_codes(columns, items)
    items = _finest(table, items)
    for header in _variations(columns) if items and not has_codes else []:
        items += [header] * (_count_groups(table, [*items, header]) > _count_groups(table, items))
    return columns.claim("product", [*_finest(table, stores), *items])


def _fullest(table: Table, headers: list[str]) -> list[str]:
    """Of several codes with gaps, such as a SKU and a barcode, the one that most rows have."""
    gaps = {header: table.column(header).null_count() for header in headers}
    whole = [header for header in headers if not gaps[header]]
    return headers if whole else [min(headers, key=gaps.__getitem__)]


def _variations(columns: Columns) -> list[str]:
    return [
        one for one in meaning_any(columns.free, "variation") if not columns.table.is_empty(one)
    ]


def _fill_in_codes(columns: Columns, headers: list[str]) -> None:
    """Give a row with no code the code that its name has elsewhere, or else the name itself."""
    table = columns.table
    if len(headers) != 1 or not _unlabelled(table, headers[0]).any():
        return
    names = [one for one in columns.fitting("item") if one not in headers]
    names = meaning_any(names, *ITEMS[1:])[:1]
    if not names:
        return
    parts = [cleaned_labels(table.text(one)) for one in (*names, *_variations(columns))]
    frame = pl.DataFrame({str(place): part for place, part in enumerate(parts)})
    name = pl.concat_str(pl.all(), separator=" ", ignore_nulls=True)
    frame = frame.select(name=pl.when(pl.first().is_not_null()).then(name))
    frame = frame.with_columns(code=cleaned_labels(table.text(headers[0])))
    known = pl.col("code").drop_nulls()
    usual = pl.when(known.n_unique() == 1).then(known.first()).over("name")
    named = pl.when(pl.col("name").is_not_null()).then(pl.coalesce(usual, "name"))
    codes = frame.select(pl.coalesce("code", named)).to_series()
    if filled := frame["code"].null_count() - codes.null_count():
        table.put(headers[0], codes)
        table.notes.append(
            f"Told the product by {quoted(names[0])} in {counted(filled, 'row')} with nothing "
            f"under {quoted(headers[0])}. To choose, give {option('product')}."
        )


def _unlabelled(table: Table, header: str) -> np.ndarray:
    column = table.column(header)
    if column.dtype == pl.String and column.str.starts_with("#").any():
        column = cleaned_labels(column)
    return holds(column.is_null())


def _finest(table: Table, headers: list[str]) -> list[str]:
    """The fewest of some columns that tell apart all that they do together."""
    kept = list(headers)
    for header in reversed(headers if len(headers) > 1 else []):
        others = [other for other in kept if other != header]
        if others and _count_groups(table, others) == _count_groups(table, kept):
            kept = others
    return kept


def _count_groups(table: Table, headers: Sequence[str]) -> int:
    return int((~repeats(*map(table.column, headers))).sum())


def leave_out_unnamed(table: Table, headers: Sequence[str]) -> np.ndarray:
    """Remove the rows that name no product, and return which rows were kept."""
    unnamed = np.full(len(table), bool(headers))
    for header in headers:
        unnamed &= _unlabelled(table, header)
    if unnamed.sum() > max(3, 0.2 * len(table)) or unnamed.all():
        raise InputError(
            f"{unnamed.sum():,} rows have nothing under {listed(headers)} "
            f"({table.where(np.flatnonzero(unnamed))}). Fill it in on every row, or name other "
            f"columns with {option('product')}."
        )
    table.leave_out(unnamed, "row", "with no product")
    return ~unnamed


def identify(table: Table, headers: Sequence[str]) -> Products:
    series = np.zeros(len(table), np.int64)
    columns = []
    for header in headers:
        written, places = distinct_cells(table.text(header))
        labels, merged = distinct_cells(cleaned_labels(written).fill_null("(blank)"))
        columns.append((labels, merged[places]))
        series = distinct_cells(pl.Series(series * len(labels) + merged[places]))[1]
    first = pl.Series(series).arg_unique().to_numpy()
    _limits.require_at_most(
        len(first), _limits.SERIES, "series", f"Check {option('product')}, or split the file."
    )
    labels = [labels.gather(places[first]).to_list() for labels, places in columns]
    return Products(tuple(headers), list(zip(*labels, strict=True)) or [()], series)


def settle_series(
    columns: Columns, products: Products, rows: Rows, dated: bool, kind: str | None, has_units: bool
) -> tuple[Products, bool]:
    """The series, once the rows have had their say, and whether the rows are invoice lines."""
    rows = rows.take(np.isfinite(rows.time))
    if kind != "lines" and has_units and (further := _further_products(columns, products, rows)):
        headers = [*products.headers, *further]
        headers.sort(key=lambda header: not means_any(header, "store", "place"))
        products = identify(columns.table, headers)
        rows = replace(rows, series=products.series[rows.position])
    _note_suspect_labels(columns.table, products)
    if kind is None and columns.given("units") != []:
        return products, _are_invoice_lines(columns, products, rows, dated, has_units)
    return products, kind != "totals"


def _note_suspect_labels(table: Table, products: Products) -> None:
    for place, header in enumerate(products.headers):
        labels = pl.Series(sorted({labels[place] for labels in products.labels}))
        rounded = labels.filter(labels.str.contains(r"^\d(?:[.,]\d+)?E\+\d\d$"))
        if len(rounded):
            raise InputError(
                f"The code {quoted(rounded[0])} under {quoted(header)} has lost its digits in a "
                "spreadsheet, so products may have run together. Export the column as text, or "
                f"name another with {option('product')}."
            )
        alike = labels.filter(labels.str.to_lowercase().str.strip_chars_start("0").is_duplicated())
        if len(alike):
            table.notes.append(
                f"Kept {listed(alike, most=4)} apart, though some differ only in case or in "
                "leading zeros."
            )


def _further_products(columns: Columns, products: Products, rows: Rows) -> list[str]:
    """Columns with unfamiliar headers that split shared periods into whole histories."""
    table = columns.table
    if columns.given("product") is not None or order_column(table, columns.free):
        return []
    if not repeats(rows.series, np.floor(rows.time)).any():
        return []
    rows = rows.take(~repeats(rows.series, np.floor(rows.time), rows.price, rows.units))
    day = np.floor(rows.time)
    shared = int(repeats(rows.series, day).sum())
    if shared <= 0.02 * len(rows):
        return []
    cells = {h: table.column(h).gather(rows.position) for h in _label_columns(columns)}
    periods = len(np.unique(day))
    for size in (1, 2, 3):
        splits = {}
        for headers in itertools.combinations(list(cells)[:_MOST_CANDIDATES], size):
            keys = [rows.series, *(cells[header] for header in headers)]
            starts = ~repeats(*keys)
            is_dense = len(rows) >= 0.5 * starts.sum() * periods
            if is_dense and repeats(*keys, day).sum() <= 0.01 * shared:
                splits.setdefault(starts.tobytes(), headers)
        if len(splits) > 1:
            choices = [",".join([*products.headers, *one]) for one in splits.values()]
            raise Question(
                f"Several rows share each period, and {listed(choices, 'or')} could tell the "
                f"series apart. Choose with {option('product')}.",
                either("product", choices),
            )
        if splits:
            return columns.claim("product", next(iter(splits.values())))
    return []


def _label_columns(columns: Columns) -> list[str]:
    """Unused columns whose few values could be labels, with those of text first."""
    table, found = columns.table, {}
    for header in columns.free:
        column = table.column(header)
        is_other = meaning_any([header], *_NEVER_A_PRODUCT) or column.null_count() > len(table) / 5
        if is_other or not 1 < column.n_unique() <= len(table) / 2:
            continue
        numeric = looks_numeric(column)
        text = table.text(header)
        if not (numeric and text.str.contains("[.,]").any()) and read_flags(text) is None:
            found[header] = numeric
    return sorted(found, key=found.__getitem__)


def _are_invoice_lines(
    columns: Columns, products: Products, rows: Rows, dated: bool, has_units: bool
) -> bool:
    """Whether rows are single sales. A few clashes among period totals are faults instead."""
    day = np.floor(rows.time)
    shared = repeats(rows.series, day)
    has_orders = order_column(columns.table, columns.free) is not None
    daily = (
        (has_orders or bool(shared.any())) and dated and bool((np.diff(np.unique(day)) < 7).any())
    )
    if has_orders:
        lines = daily or bool(shared.any())
    elif has_units:
        lines = bool(shared.any()) and _share_periods_like_lines(columns, rows, daily)
    else:
        has_clock = dated and len(np.unique((rows.time - day)[:1_000])) > 5
        lines = has_clock or (daily and _changes_in_number(rows))
    if lines and columns.given("product") is None:
        _require_products(columns, products)
    return lines


def _require_products(columns: Columns, products: Products) -> None:
    """Lines of several products would add up to one series with no sign of it, so ask."""
    stores = list(products.headers)
    if stores and meaning_any(stores, "store") != stores:
        return
    labels = [one for one in _label_columns(columns) if not means_any(one, "place")]
    labels = [one for one in labels if not looks_numeric(columns.table.column(one))]
    hinted = meaning_any(labels, "of a product")
    if (
        labels := hinted
        if stores
        else sorted(labels, key=lambda one: (one not in hinted, "name" not in words(one)))
    ):
        merged = ",".join(stores) or "none"
        choices = [",".join([*stores, label]) for label in labels[:3]]
        raise Question(
            f"No product column was found, though {listed(labels, 'or')} could be one. Name "
            f"it with {option('product', 'COLUMN')}, or give --product {merged}.",
            either("product", [*choices, merged]),
        )


def _share_periods_like_lines(columns: Columns, rows: Rows, daily: bool) -> bool:
    rows = rows.take(~repeats(rows.series, rows.time, rows.price, rows.units))
    day = np.floor(rows.time)
    shared = repeats(rows.series, day)
    doubled_days = is_few(len(np.unique(day[shared])), len(np.unique(day)), share=0)
    if shared.sum() <= max(2, 0.05 * len(rows)) or doubled_days:
        return False
    if repeats(rows.series, rows.time).sum() < 0.9 * shared.sum():
        return True  # Times of day tell the rows apart.
    if daily and _changes_in_number(rows):
        return True
    if len(np.unique(rows.series[shared])) <= len(np.unique(rows.series)) / 2:
        return False
    place = int(shared.argmax())
    twins = rows.position[(rows.series == rows.series[place]) & (day == day[place])]
    unused = f" The unused columns are {listed(columns.free)}." if columns.free else ""
    raise Question(
        f"Several rows have the same product and time ({columns.table.where(twins)}). If other "
        f"columns tell them apart, name them all with {option('product')}, or with --time if one "
        f"holds the year. If they are single sales to add up, give {option('rows', 'lines')}."
        f"{unused}",
        either("rows", ["lines"]),
    )


def _changes_in_number(rows: Rows) -> bool:
    """Customers come in changing numbers, whereas rows for stores or years repeat evenly."""
    days = pl.DataFrame({"series": rows.series, "day": np.floor(rows.time)})
    series, _, count = days.group_by("series", "day").len().sort("series", "day").to_numpy().T
    changes = (np.diff(count) != 0)[np.diff(series) == 0]
    return bool(changes.sum() > 0.25 * len(changes))
