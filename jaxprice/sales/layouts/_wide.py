"""Wide tables, with a column for each period or product, to long ones."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .. import _limits
from .._headers import (
    CATEGORIES,
    ITEMS,
    MEASURES,
    PLACES,
    PRICES,
    REVENUES,
    TIMES,
    UNITS,
    meaning_any,
    means_any,
    squashed,
    words,
)
from .._table import TOTAL_WORDS, Table, holds, without_mark
from .._wording import counted, listed, option
from ..cells._numbers import looks_numeric
from ..cells._periods import period_columns, splits

_MOST_MEASURES = 60
_LABELS = (*ITEMS, *PLACES, *CATEGORIES)


@dataclass(frozen=True)
class _Spread:
    """The columns that are spread out: each one's measure, if it names one, and its key."""

    key_header: str
    columns: Mapping[str, tuple[str | None, str]]


def lengthen(table: Table, named: tuple[str, ...], expected: str | None) -> Table:
    """A table with a row for each product and period, and a column for each measure.

    `expected` is what the numbers are if nothing in the table says so.
    """
    wanted = {squashed(name) for name in named}
    caption = next((one for one in table.captions[::-1] if _measure_in(one)), None)
    default = _measure_in(caption) if caption else expected
    spread = _by_period(table) or _by_product(table, default)
    if spread and any(squashed(header) in wanted for header in spread.columns):
        spread = None
    if spread is None and not meaning_any(table.headers, "value"):
        return table
    rest = [one for one in table.headers if not (spread and one in spread.columns)]
    measure = _measure_column(table, rest) or (spread and _from_blocks(table, spread, default))
    if spread is None:
        values = meaning_any(rest, "value")
        if not (values and measure):
            return table
        spread, rest = _Spread("", {values[0]: (None, "")}), [h for h in rest if h != values[0]]
    rest = [one for one in rest if one != measure and not _summarises(table, one, measure)]
    if measure:
        rest = [
            h for h in rest if means_any(h, *_LABELS, *TIMES) or not looks_numeric(table.column(h))
        ]
    long, measures = _stack(table, spread, rest, measure, default or "units")
    if spread.key_header:
        keys = len({key for _, key in spread.columns.values()})
        long.notes.append(
            f"Took {counted(keys, spread.key_header)} from the headers, and read their cells as "
            f"{listed(measures)}. To name the columns yourself, give {option('time')} and --units."
        )
    return long


def _measure_in(caption: str) -> str | None:
    """The measure that a title or a sheet's name speaks of."""
    if means_any(caption, *MEASURES):
        return caption
    found = meaning_any(words(caption[:80]), *PRICES[:3], *UNITS[:3], "revenue")
    return min(found, key=lambda word: means_any(word, "sales"), default=None)


def _by_period(table: Table) -> _Spread | None:
    headers = table.headers
    periods = period_columns(headers)
    times = meaning_any([one for place, one in enumerate(headers) if place not in periods], *TIMES)
    # "Week" in the corner may head the row of periods, and not its own column.
    if not periods or any(table.sample(one).str.contains(r"\d").any() for one in times):
        return None
    return _Spread("period", {headers[place]: split for place, split in periods.items()})


def _by_product(table: Table, default: str | None) -> _Spread | None:
    """Columns such as "Tea price" and "Tea units"; or just "Tea", where the measure is known."""
    headers = table.headers
    if meaning_any(headers, *UNITS, *PRICES, *REVENUES) or not meaning_any(headers, *TIMES):
        return None
    numeric = [
        header
        for header in headers
        if not means_any(header, *_LABELS, *TIMES, "index") and looks_numeric(table.column(header))
    ]
    key_header = "store" if meaning_any(headers, *ITEMS) else "product"
    pairs = {
        header: pair
        for header in numeric
        for pair in splits(header)
        if means_any(pair[0], *UNITS, *PRICES, *REVENUES, "cost")
    }
    keys = [key for _, key in pairs.values()]
    if len({key for key in keys if keys.count(key) > 1}) > 1:
        return _Spread(key_header, pairs)
    if default and key_header == "product" and len(numeric) > 1:
        return _Spread(key_header, {header: (None, header) for header in numeric})
    return None


def _measure_column(table: Table, headers: list[str]) -> str | None:
    """The column that says of each row whether it holds prices, units or something else."""
    for header in headers:
        if table.column(header).dtype == pl.String and not means_any(header, *_LABELS, *MEASURES):
            distinct = table.column(header).head(100_000).drop_nulls().unique()
            found = meaning_any(distinct.head(_MOST_MEASURES), *MEASURES)
            if len(found) >= min(2, len(distinct)) and 0 < len(distinct) <= _MOST_MEASURES:
                return header
    return None


def _from_blocks(table: Table, spread: _Spread, first: str | None) -> str | None:
    """Where blocks lie one below the other, each under a title, make a column of their measures."""
    is_title = np.all([holds(table.column(one).is_null()) for one in spread.columns], axis=0)
    titles = table.text(table.headers[0]).filter(is_title).fill_null("").head(_MOST_MEASURES)
    measures = [_measure_in(title) for title in titles]
    if not measures or not all(measures):
        return None
    block = np.minimum(np.cumsum(is_title), len(measures))
    table.put("(measure)", pl.Series([first or "units", *measures]).gather(block))
    table.keep(~is_title)
    return "(measure)"


def _summarises(table: Table, header: str, measure: str | None) -> bool:
    """Whether a column is the total of its row, or only describes the measure, as "EUR" does."""
    if re.fullmatch(f"(?i)(?:{TOTAL_WORDS}|average)\\b.*|.* (?:{TOTAL_WORDS})", header):
        return True
    if measure is None or table.column(header).n_unique() == 1:
        return False
    pairs = pl.DataFrame({"own": table.column(header), "measure": table.column(measure)})
    return pairs.n_unique() == pairs["measure"].n_unique()


def _stack(
    table: Table, spread: _Spread, rest: list[str], measure: str | None, default: str
) -> tuple[Table, list[str]]:
    groups, rows_of = _rows_by_measure(table, rest, measure, default)
    keys = list(dict.fromkeys(key for _, key in spread.columns.values()))
    sources: dict[str, dict[str, pl.Series]] = {}
    for header, (own, key) in spread.columns.items():
        column = table.column(header)
        for name, rows in ({own: rows_of[default]} if own and not measure else rows_of).items():
            sources.setdefault(name, {})[key] = column if rows is None else column.gather(rows)
    _limits.require_shape(len(groups) * len(keys), len(rest) + len(sources) + 1)

    repeated = np.tile(groups, len(keys))
    cells = {header: table.column(header).gather(repeated) for header in rest}
    if spread.key_header:
        cells[spread.key_header] = pl.Series(keys).gather(np.arange(len(repeated)) // len(groups))
    nothing = pl.Series([None] * len(groups), dtype=pl.String)
    for name, by_key in sources.items():
        cells[name] = pl.concat([_as_text(by_key.get(key, nothing)) for key in keys], rechunk=True)
    long = replace(
        table, cells=pl.DataFrame(cells), row_numbers=table.row_numbers[repeated], is_reshaped=True
    )
    long.has_exact_numbers |= any(dtype.is_float() for dtype in table.cells.dtypes)
    empty = np.all([holds(long.column(name).is_null()) for name in sources], axis=0)
    long.leave_out(empty, "empty cell", "of the wide table, as absent periods")
    return long, list(sources)


def _rows_by_measure(
    table: Table, rest: list[str], measure: str | None, default: str
) -> tuple[np.ndarray, dict[str, pl.Series | None]]:
    """Each group's first row, and by measure the row that each group has for it."""
    if measure is None:
        return np.arange(len(table)), {default: None}
    keys = {str(place): table.column(header) for place, header in enumerate(rest)}
    frame = pl.DataFrame({**keys, "measure": table.text(measure)}).with_row_index("row")
    frame = frame.drop_nulls("measure")
    spellings = frame["measure"].unique(maintain_order=True)
    first = {squashed(one): one for one in spellings.reverse()}
    frame = frame.with_columns(
        pl.col("measure").replace({h: first[squashed(h)] for h in spellings})
    )
    frame = frame.with_columns(copy=pl.int_range(pl.len()).over(*keys, "measure"))
    frame = frame.with_columns(group=pl.col("row").min().over(*keys, "copy"))
    groups = frame.select("group").unique(maintain_order=True)
    return groups["group"].to_numpy(), {
        str(name): groups.join(rows, on="group", how="left", maintain_order="left")["row"]
        for (name,), rows in frame.group_by("measure", maintain_order=True)
    }


def _as_text(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String)
    if not column.dtype.is_float():
        return text
    return text.str.strip_suffix(".0").to_frame().select(without_mark(pl.first())).to_series()
