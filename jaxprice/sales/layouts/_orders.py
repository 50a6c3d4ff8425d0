"""Which rows are sales: the user's filters, and orders that were cancelled, failed or refunded."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..._errors import InputError
from .._headers import (
    CATEGORIES,
    ITEMS,
    MEASURES,
    TIMES,
    meaning_any,
    means,
    means_any,
    plain,
    squashed,
    words,
)
from .._table import Table, holds
from .._wording import flag, listed, option, quoted
from ..cells._numbers import looks_numeric, read_flags
from ..cells._times import holds_dates
from ..columns._columns import find_column
from ..columns._roles import order_column

Where = str | Sequence[str] | Mapping[str, Any] | None
Filter = tuple[str, bool, list[str]]  # The column, whether its values are kept, and the values.

_NO_SALE = re.compile(
    r"\b(?:unpaid|pending payment|"
    r"cancell?(?:ed|ation)?|fail(?:ed|ure)?|refund(?:ed)?|void(?:ed)?|declined|denied|rejected"
    r"|return(?:ed)?|chargeback|reversed|abandoned|trash|checkout draft|storn\w+|fehlgeschlagen"
    r"|(?:ruck)?erstattet|annul\w+|rembourse\w*|echoue\w*|cancelad[oa]|reembolsad[oa]|fallid[oa])\b"
)
_SALE_AFTER_ALL = re.compile(r"\b(?:not?|non|nicht|partial(?:ly)?|teilweise|requested)\b")
_MOST_STATES = 50


def parse_where(where: Where) -> list[Filter]:
    if where is None:
        return []
    if isinstance(where, Mapping):
        is_list = lambda values: isinstance(values, Sequence | set) and not isinstance(values, str)
        return [
            (str(name), True, [str(one) for one in (values if is_list(values) else [values])])
            for name, values in where.items()
        ]
    filters = []
    for text in where if isinstance(where, list | tuple) else [where]:
        name, equals, values = str(text).partition("=")
        if not (name.strip() and equals):
            raise InputError(
                f"{option('where')} needs a column and the values to keep, as in store=2,5, not "
                f"{quoted(text)}."
            )
        filters.append((name.removesuffix("!").strip(), not name.endswith("!"), [values]))
    return filters


def fill_within_orders(table: Table, named: tuple[str, ...]) -> None:
    """Shopify writes what belongs to a whole order on its first line only."""
    gappy = [one for one in table.headers if 0 < table.column(one).null_count() < len(table)]
    if not gappy or (order := order_column(table, table.headers)) is None:
        return
    wanted = {squashed(name) for name in named}
    orders = table.column(order)
    for header in gappy:
        is_shared = means_any(header, *TIMES, "store", "status", "undone", "currency")
        is_shared = is_shared or squashed(header) in wanted or holds_dates(table, header)
        if is_shared and not means_any(header, "of a line", *ITEMS, *CATEGORIES):
            frame = pl.DataFrame({"order": orders, "cell": table.column(header)})
            filled = pl.col("cell").forward_fill().over("order")
            filled = pl.when(pl.col("order").is_null()).then("cell").otherwise(filled)
            column = frame.select(filled).to_series()
            if column.null_count() < frame["cell"].null_count():
                table.put(header, column)


def apply_filters(table: Table, filters: list[Filter], must_match: bool = True) -> list[str]:
    """Leave out the rows that the user does not want, and give the headers that were named."""
    chosen = [find_column(table, "where", name) for name, *_ in filters]
    for header, (_, keeps, values) in zip(chosen, filters, strict=True):
        unwanted = _matching(table, header, values, must_match) != keeps
        table.leave_out(unwanted, "row", f"by --where on {quoted(header)}")
    return chosen


def keep_sales(table: Table, filters: list[Filter]) -> None:
    """Apply the filters. A column that none of them names may still mark rows as no sale."""
    chosen = apply_filters(table, filters)
    free = [header for header in table.headers if header not in chosen]
    are_orders = order_column(table, table.headers) is not None or _has_clock(table)
    for header in free if are_orders else meaning_any(free, "status", "undone"):
        undone, why = _undone(table, header, are_orders)
        if undone.any():
            table.leave_out(undone, "row", why)
            table.notes[-1] += f" To count them as sales, give {flag('where', f'{header}=*')}."
    if not len(table):
        raise InputError(f"No row is left. {table.notes[-1]}")


def _matching(table: Table, header: str, values: list[str], must_match: bool) -> np.ndarray:
    cells = table.text(header).fill_null("").str.to_lowercase()
    present, wanted = set(cells.unique()), []
    for value in values:
        # A value may hold a comma itself.
        wanted += [value] if value.strip().lower() in present else value.split(",")
    folded = [value.strip().lower() for value in wanted]
    if "*" in folded:
        return np.ones(len(table), bool)
    for value, fold in zip(wanted, folded, strict=True):
        if must_match and fold not in present:
            examples = table.text(header).drop_nulls().unique(maintain_order=True).head(100)
            message = f"No row has {quoted(value)} under {quoted(header)}"
            if present.isdisjoint(folded):
                raise InputError(
                    f"{message}. Give {option('where')} one of {listed(examples, 'or')}."
                )
            table.notes.append(f"{message}, which --where names.")
    return holds(cells.is_in(folded))


def _undone(table: Table, header: str, are_orders: bool) -> tuple[np.ndarray, str]:
    """The rows that a column marks as no sale, and how it does."""
    rows, column = np.zeros(len(table), bool), table.column(header)
    if means(header, "undone"):
        text = table.text(header)
        # In period totals, 0 and 1 may count the returns, and do not undo the row.
        is_flag = are_orders or words(header)[0] == "is" or not looks_numeric(column)
        if is_flag and (flags := read_flags(text)) is not None:
            rows = flags == 1
        elif are_orders and holds_dates(table, header, or_numbers=True):
            rows = holds(text.str.contains("[1-9]"))
        return rows, f"marked under {quoted(header)}"
    is_status = means(header, "status")
    if column.dtype != pl.String or not (is_status or _could_be_status(table, header)):
        return rows, ""
    states = column.drop_nulls().unique().sort().head(_MOST_STATES)
    spoken = {state: re.sub(r"[-_]", " ", plain(state)) for state in states}
    # Under any other header, the whole cell must say so, and not just a word in it.
    says = _NO_SALE.search if is_status else _NO_SALE.fullmatch
    undone = [
        state for state, one in spoken.items() if says(one) and not _SALE_AFTER_ALL.search(one)
    ]
    return holds(column.is_in(undone)), f"marked {listed(undone, 'or')} under {quoted(header)}"


def _could_be_status(table: Table, header: str) -> bool:
    if means_any(header, *ITEMS, *CATEGORIES, *MEASURES, *TIMES):
        return False
    sample = table.sample(header)
    return sample.n_unique() <= 10 and not sample.str.contains(r"\d").any()


def _has_clock(table: Table) -> bool:
    samples = (table.sample(header) for header in meaning_any(table.headers, *TIMES))
    return any(one.str.extract(r"(\d:\d\d)").n_unique() > 5 for one in samples)
