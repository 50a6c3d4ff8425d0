"""The one way in which a column is found for a role: by its header, checked by its cells.

A role lists the meanings that a header may have, best first. A column whose cells do not suit the
role comes after all those that do, whatever its name.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from .._headers import CATEGORIES, DISCOUNTS, ITEMS, PRICES, REVENUES, means, means_any
from .._table import Table
from ..cells._numbers import looks_numeric

# An order has fewer lines than this on average, and a history that is of any use has more rows.
_ROWS_IN_AN_ORDER = 5


def _holds_numbers(table: Table, header: str) -> bool:
    return looks_numeric(table.column(header))


def _holds_anything(table: Table, header: str) -> bool:
    return not table.is_empty(header)


def _holds_order_numbers(table: Table, header: str) -> bool:
    """A header such as Shopify's "Name" says little, so its cells must look the part."""
    sample = table.sample(header)
    if means(header, "invoice"):
        return sample.n_unique() > 1 or table.column(header).drop_nulls().n_unique() > 1
    coded = sample.str.contains(r"^[#A-Za-z][^\d\s]{0,7}\d{3,}\S{0,6}$")
    if len(sample) < 20 or coded.sum() < 0.9 * len(sample):
        return False
    column = table.column(header).drop_nulls()
    return len(column) < _ROWS_IN_AN_ORDER * column.n_unique()


def _holds_labels(table: Table, header: str) -> bool:
    """Whether a column could name products, and does not number the orders or their lines."""
    if table.is_empty(header):
        return False
    if means(header, "reference") and _holds_order_numbers(table, header):
        return False
    if not (orders := fitting(table, "order", table.headers)):
        return True
    column = table.column(header)
    if len(column) > 20 and column.n_unique() > 0.9 * len(column):
        return False
    opening = table.text(header).filter(table.column(orders[0]).is_first_distinct())
    return not (opening == "1").all()


@dataclass(frozen=True)
class Role:
    meanings: tuple[str, ...]
    suits: Callable[[Table, str], bool] = _holds_numbers


ROLES = {
    "price": Role(PRICES),
    "revenue": Role((*REVENUES, "order total")),
    "discount": Role(DISCOUNTS),
    "units": Role(("kept units", "units", "line units", "periodic sales", "sales", "count")),
    "cost_column": Role(("cost", "total cost")),
    "rival_price": Role(("rival price",)),
    "order": Role(("invoice", "reference"), _holds_order_numbers),
    # Codes come before names, which shops edit, and which would then split a history in two.
    "item": Role(ITEMS, _holds_labels),
    "store": Role(("store",), _holds_anything),
    "category": Role(CATEGORIES, _holds_anything),
}


def ranked(
    table: Table, role: str, headers: Iterable[str], suiting: bool = True
) -> list[list[str]]:
    """The columns that could have a role, best first, with equally good ones together."""
    if (wanted := ROLES.get(role)) is None:
        return []
    ranks: dict[int, list[str]] = {}
    for header in headers:
        if means_any(header, *wanted.meanings) and wanted.suits(table, header) == suiting:
            rank = next(place for place, one in enumerate(wanted.meanings) if means(header, one))
            ranks.setdefault(rank, []).append(header)
    return [ranks[rank] for rank in sorted(ranks)]


def fitting(table: Table, role: str, headers: Iterable[str]) -> list[str]:
    return [header for rank in ranked(table, role, headers) for header in rank]


def order_column(table: Table, headers: Iterable[str]) -> str | None:
    """The column of order numbers. Of several, the one that is filled in most often."""
    orders = fitting(table, "order", headers)
    return min(orders, key=lambda header: table.column(header).null_count(), default=None)
