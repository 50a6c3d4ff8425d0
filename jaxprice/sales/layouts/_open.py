"""From a source to a long table of sales, with its prices in it."""

from dataclasses import replace
from typing import Any

from ..._errors import InputError
from .._headers import PRICES, REVENUES, meaning_any, means_any, squashed
from .._questions import Question, either
from .._table import Format, Table
from .._wording import listed, option
from ..columns._columns import Names
from ..files._sheets import Book, find_sheet
from ..files._source import load_book, load_table
from ._orders import Where, fill_within_orders, keep_sales, parse_where
from ._pivots import fill_groups
from ._price_list import join_prices
from ._wide import lengthen


def open_sales(
    source: Any,
    form: Format,
    *,
    labels: tuple[str, ...],
    time: Names,
    prices: Any,
    money: tuple[str, ...],
    where: Where,
    blanks: str | None,
    date_order: str | None,
) -> tuple[Table, bool]:
    """The table, and whether its prices came from a list.

    Args:
        labels: The headers that the user named as the time or the product.
        money: The headers that the user named as the price or the revenue.
    """
    filters = parse_where(where)
    book = load_book(source, replace(form, avoided=prices if isinstance(prices, str) else None))
    has_list = prices is not None or any(sheet.lists_prices for sheet in book.others)
    table = book.table = _long(book.table, form, labels, blanks, "units" if has_list else None)
    fill_within_orders(table, (*labels, *(name for name, *_ in filters)))
    own = meaning_any(table.headers, *PRICES, *REVENUES)
    if not meaning_any(table.headers, "units", "line units"):
        own = [one for one in own if not means_any(one, "sales", "periodic sales")]
    own = own or {squashed(one) for one in table.headers} & {squashed(name) for name in money}
    price_list = _price_list(book, form, prices, wanted=not own)
    book.note_sheets()
    if price_list is not None:
        price_list = _long(price_list, form, labels, blanks, "price")
        join_prices(table, price_list, time, form.named, date_order)
    keep_sales(table, filters)
    return table, price_list is not None


def _long(
    table: Table, form: Format, labels: tuple[str, ...], blanks: str | None, expected: str | None
) -> Table:
    fill_groups(table, labels, blanks)
    return lengthen(table, form.named, expected)


def _price_list(book: Book, form: Format, prices: Any, wanted: bool) -> Table | None:
    if prices is None:
        sheets = [sheet for sheet in book.others if sheet.lists_prices and sheet.visible and wanted]
        if len(sheets) > 1:
            names = [sheet.name for sheet in sheets]
            raise Question(
                f"The sheets {listed(names)} could each hold the prices. Choose one with "
                f"{option('prices', 'NAME')}.",
                either("prices", names),
            )
        return book.open(sheets[0]) if sheets else None
    if isinstance(prices, str) and (sheet := find_sheet(book.others, prices)):
        return book.open(sheet)
    try:
        return load_table(
            prices, Format(encoding=form.encoding, named=form.named, lists_prices=True)
        )
    except Question:
        raise
    except InputError as error:
        sheets = f" The other sheets are {listed(book.unread)}." if book.unread else ""
        raise InputError(f"In {option('prices')}: {error}{sheets}") from None
