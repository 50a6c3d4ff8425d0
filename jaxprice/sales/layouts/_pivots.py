"""Pivot tables, which name a group once."""

import numpy as np
import polars as pl

from .._headers import CATEGORIES, ITEMS, MEASURES, PLACES, TIMES, meaning_any, means_any, squashed
from .._table import TOTAL_WORDS, Table, holds
from .._wording import counted, listed, option, quoted
from ..cells._numbers import distinct_cells, looks_numeric
from ..cells._times import is_time
from ..columns._roles import order_column

_GROUPS = (*ITEMS, *PLACES, *TIMES, *CATEGORIES, "invoice")
# With fewer empty cells than this a column has gaps, not groups.
_EMPTY_SHARE = 0.2


def fill_groups(table: Table, named: tuple[str, ...], blanks: str | None) -> None:
    """Repeat each group's name on the rows under it."""
    _split_row_labels(table)
    is_gappy = lambda one: _EMPTY_SHARE * len(table) < table.column(one).null_count() < len(table)
    if blanks == "unknown" or not any(map(is_gappy, table.headers)):
        return
    labels = _label_columns(table, named)
    if (order := order_column(table, table.headers)) is not None:
        # The order says which lines belong together, so only its own number can need filling.
        labels = [order]
    filled = [
        header
        for header in labels
        if is_gappy(header) and (blanks == "repeat" or _names_groups_once(table, header, labels))
    ]
    if filled:
        cells = sum(table.column(header).null_count() for header in filled)
        for header in filled:
            table.put(header, table.column(header).forward_fill())
        table.notes.append(
            f"Filled {counted(cells, 'empty cell')} under {listed(filled)} from above, as in a "
            f"pivot table. To leave them, give {option('blanks', 'unknown')}."
        )


def _label_columns(table: Table, named: tuple[str, ...]) -> list[str]:
    """The columns that name a row's group: by their headers, or as text that leads the row."""
    wanted, labels, leads = {squashed(name) for name in named}, [], True
    for header in table.headers:
        is_label = means_any(header, *_GROUPS) or squashed(header) in wanted
        leads = leads and (is_label or not looks_numeric(table.column(header)))
        # Groups nest from left to right, so a gap after a product that is always written is a gap.
        written = [one for one in meaning_any(labels, *ITEMS) if not table.column(one).has_nulls()]
        describes = means_any(header, *CATEGORIES, *PLACES) and written
        leads = leads and not means_any(header, *TIMES)
        if (is_label or leads) and not (describes or means_any(header, *MEASURES)):
            labels.append(header)
    return labels


def _names_groups_once(table: Table, header: str, labels: list[str]) -> bool:
    """Whether a group opens at the top, and none opens twice within those around it."""
    opens = table.column(header).is_not_null()
    # A row of units or remarks may come before the first with a figure in it.
    has_figure = [any(c.isdigit() for c in str(row)) for row in table.cells.head(3).rows()]
    if not opens[: 1 + int(np.argmax(has_figure))].any():
        return False
    keys, varies = {"own": table.column(header)}, False
    for place, other in enumerate(labels):
        column = table.column(other).forward_fill()
        changes = column.ne_missing(column.shift()) & ~opens
        varies |= other != header and changes.any()
        is_twin = means_any(header, *ITEMS) and means_any(other, *ITEMS)
        if is_twin and changes.any():
            return False  # Another product, which lacks a code or a name.
        if other != header and not changes.any():
            keys[str(place)] = column
    opened = pl.DataFrame(keys).filter(opens)
    return opened.n_unique() == len(opened) and (varies or len(labels) == 1)


def _split_row_labels(table: Table) -> None:
    """Excel's compact pivot nests products and times in one column. Give each its own."""
    for header in meaning_any(table.headers[:1], "row labels"):
        distinct, places = distinct_cells(table.text(header))
        timed = pl.Series([bool(cell) and is_time(cell) for cell in distinct]).gather(places)
        text = table.text(header)
        is_total = text.str.contains(rf"(?i)(?:^|\s)(?:{TOTAL_WORDS})$").fill_null(False)
        only = lambda rows, text=text: text.set(~rows, None)
        times, products = only(timed), only(~timed & ~is_total)
        table.cells = table.cells.select(table.cells.get_columns()[1:])
        if not timed.any() or not products.count():
            table.put("period" if timed.any() else "product", text)
            return
        outer, inner = (times, products) if timed[0] else (products, times)
        if (outer.is_not_null() & outer.shift().is_not_null()).sum() > outer.count() / 4:
            table.put(header, text)  # Nested more deeply, or not at all.
            return
        table.put("period" if timed[0] else "product", outer.forward_fill())
        table.put("product" if timed[0] else "period", inner)
        table.notes.append(f"Split {quoted(header)} into products and periods.")
        table.leave_out(holds(inner.is_null()), "totals row")
