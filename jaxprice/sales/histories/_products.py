"""Which rows form a series, and whether they are period totals or invoice lines."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Int

from ..._errors import InputError
from .. import _limits
from .._headers import meaning_any
from .._table import Table, holds
from .._wording import listed, option, quoted
from ..cells._numbers import distinct_cells, looks_numeric, read_flags
from ..columns._columns import Columns
from ._rows import Rows, repeats

_NEVER_A_PRODUCT = ("invoice", "customer", "date", "day", "week", "month", "quarter", "year")
_NEVER_A_PRODUCT += ("period", "cost", "listed price", "rival price", "units", "sales")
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
        return given
    table = columns.table
    free = [h for h in columns.free if table.column(h).null_count() < len(table)]
    # Codes come before names, which shops edit, and which would then split a history in two.
    items = (
        meaning_any(free, "product code")
        or meaning_any(free, "product name")
        or meaning_any(free, "description")
    )
    stores = meaning_any(free, "store")
    return columns.claim("product", [*_finest(table, stores), *_finest(table, items)])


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
        unnamed &= holds(table.column(header).is_null())
    if unnamed.sum() > max(3, 0.2 * len(table)) or unnamed.all():
        raise InputError(
            f"{unnamed.sum():,} rows have nothing under {listed(headers)} "
            f"({table.where(np.flatnonzero(unnamed))}). Fill it in on every row, or name other "
            f"columns with {option('product')}."
        )
    table.leave_out(unnamed, "row", "with no product")
    return ~unnamed


def cleaned_labels(written: pl.Series) -> pl.Series:
    cleaned = written.str.normalize("NFC").str.replace_all("[\u00a0\u202f]", " ")
    # ="007" is how exports stop a spreadsheet from dropping leading zeros.
    return cleaned.str.replace(r'^="(.+)"$', "$1")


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


def note_suspect_labels(table: Table, products: Products) -> None:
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


def further_products(columns: Columns, products: Products, rows: Rows) -> list[str]:
    """Columns with unfamiliar headers that split shared periods into whole histories."""
    table = columns.table
    if columns.given("product") is not None or _invoice_headers(columns):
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
            choices = (",".join([*products.headers, *one]) for one in splits.values())
            raise InputError(
                f"Several rows share each period, and {listed(choices, 'or')} could tell the "
                f"series apart. Choose with {option('product')}."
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


def _invoice_headers(columns: Columns) -> list[str]:
    headers = meaning_any(columns.free, "invoice")
    return [header for header in headers if columns.table.column(header).n_unique() > 1]


def are_invoice_lines(columns: Columns, products: Products, rows: Rows, dated: bool) -> bool:
    """Whether rows are single sales. A few clashes among period totals are faults instead."""
    day = np.floor(rows.time)
    daily = dated and bool((np.diff(np.unique(day)) < 7).any())
    shared = bool(repeats(rows.series, day).any())
    if _invoice_headers(columns):
        lines = daily or shared
    else:
        lines = shared and _share_periods_like_lines(columns, rows, daily)
    if lines and not products.headers and columns.given("product") is None:
        table = columns.table
        labels = [h for h in _label_columns(columns) if not meaning_any([h], "place")]
        if labels := [header for header in labels if not looks_numeric(table.column(header))]:
            raise InputError(
                f"No product column was found, though {listed(labels, 'or')} could be one. Name "
                f"it with {option('product', 'COLUMN')}, or give --product none."
            )
    return lines


def _share_periods_like_lines(columns: Columns, rows: Rows, daily: bool) -> bool:
    rows = rows.take(~repeats(rows.series, rows.time, rows.price, rows.units))
    day = np.floor(rows.time)
    shared = repeats(rows.series, day)
    if shared.sum() <= max(2, 0.05 * len(rows)):
        return False
    if repeats(rows.series, rows.time).sum() < 0.9 * shared.sum():
        return True  # Times of day tell the rows apart.
    counts = pl.DataFrame({"series": rows.series, "day": day}).group_by("series", "day").len()
    series, _, count = counts.sort("series", "day").to_numpy().T
    # Customers come in changing numbers, whereas rows for stores or years repeat evenly.
    changes = (np.diff(count) != 0)[np.diff(series) == 0]
    if daily and changes.sum() > 0.25 * len(changes):
        return True
    if len(np.unique(rows.series[shared])) <= len(np.unique(rows.series)) / 2:
        return False
    place = int(shared.argmax())
    twins = rows.position[(rows.series == rows.series[place]) & (day == day[place])]
    unused = f" The unused columns are {listed(columns.free)}." if columns.free else ""
    raise InputError(
        f"Several rows have the same product and time ({columns.table.where(twins)}). If other "
        f"columns tell them apart, name them all with {option('product')}, or with --time if one "
        f"holds the year. If they are single sales to add up, give {option('rows', 'lines')}."
        f"{unused}"
    )
