"""The price that was paid, from whichever columns of money a file has."""

import numpy as np

from ..._errors import InputError
from .._headers import MEASURES, PRICES, REVENUES, meaning_any, means, means_any
from .._questions import Question, either
from .._table import holds
from .._wording import counted, flag, listed, option, quoted
from ..cells._numbers import looks_numeric
from ..columns._columns import Columns
from ..columns._roles import order_column
from ._discounts import discounted
from ._holding import held_prices
from ._money import Column, Money, mostly
from ._totals import agrees, per_unit


def money_candidates(columns: Columns, has_units: bool) -> list[str]:
    """The columns that could give the price, by their headers and kind of cells, best first."""
    if has_units and columns.named("price") and columns.named("revenue"):
        raise InputError(f"Give either {option('price')} or {option('revenue')}, not both.")
    revenues = columns.fitting("revenue")
    has_orders = order_column(columns.table, columns.free) is not None
    return [
        *columns.named("price"),
        *columns.named("revenue") * has_units,
        *columns.fitting("price"),
        *columns.named("revenue"),
        *meaning_any(revenues, *REVENUES),
        *meaning_any(columns.free, "item cost") * has_orders,
        *revenues,
    ] or [_unfit_price(columns)]


def _unfit_price(columns: Columns) -> str:
    if others := _other_prices(columns):
        raise Question(
            f"No price column was found, though {listed(others, 'or')} could be one. Name it "
            f"with {option('price', 'COLUMN')}.",
            either("price", others),
        )
    return columns.required("price")


def _other_prices(columns: Columns) -> list[str]:
    """Columns of numbers whose headers speak of a price, in words that have no known meaning."""
    headers = [
        one for one in meaning_any(columns.free, "other price") if not means_any(one, *MEASURES)
    ]
    return [one for one in headers if looks_numeric(columns.table.column(one))]


def paid_price(money: Money, discount_kind: str | None, blanks: str | None) -> Column:
    columns = money.columns
    header, is_total = _source(money)
    is_named = header in columns.named("price", "revenue")
    if is_total:
        price = _from_total(money, header)
    else:
        money.headers["price"], price = header, money.take(header, "price")
        _question_total(money, header)
        price = price if is_named else _or_list_price(money, header, price)
        empty = holds(columns.table.column(header).is_null()) & np.isnan(price)
        price = held_prices(columns.table, money.rows, price, empty, blanks)
    is_asked = bool(columns.named("discount") or discount_kind)
    if not is_asked and (is_named or columns.given("discount") == []):
        return price
    paid = discounted(money, header, price, discount_kind, is_asked)
    if paid is None and not (is_total or is_asked):
        paid = _from_lower_revenue(money, header, price)
    return price if paid is None else paid


def _source(money: Money) -> tuple[str, bool]:
    """The column to start from, and whether it holds each row's total."""
    columns, has_units = money.columns, money.units_header is not None
    revenues = columns.fitting("revenue")
    candidates = money_candidates(columns, has_units)
    for role in ("price", "revenue"):
        if candidates[0] in columns.named(role):
            return columns.required(role), role == "revenue"
    if ranks := columns.ranked("price"):
        header = _best_price(money, ranks)
        if not (has_units and means(header, "price or total")):
            return header, False
        evidence = money.weigh(header)
        says_total = not means(header, "plain price") and not evidence.is_per_unit
        return header, says_total or evidence.steadier > (0.5 if money.lines else 0.7)
    of_rows = list(money.revenues())
    candidates = [*meaning_any(of_rows, *REVENUES), *(h for h in candidates if h not in revenues)]
    if not (header := next(iter([*candidates, *of_rows]), None)):
        raise InputError(
            f"The column {quoted(revenues[0])} is for whole orders, and none gives a line's price. "
            f"Export the lines with their prices, or give a list with {option('prices')}."
        )
    if header not in of_rows:
        money.note(
            f"Took {quoted(header)} as the price, as WooCommerce means it. If that is wrong, give "
            f"{option('price', 'COLUMN')}."
        )
    elif money.lines and money.weigh(header).is_per_unit:
        raise Question(
            f"The column {quoted(header)} is named like a total, but does not grow with the "
            f"units. Give {flag('price', header)} if it is for one unit, or else "
            f"{flag('revenue', header)}.",
            [{"price": header}, {"revenue": header}],
        )
    return header, header in of_rows


def _best_price(money: Money, ranks: list[list[str]]) -> str:
    """The best by name, unless it is another times the units, or above one that was paid."""
    columns, candidates = money.columns, ranks[0]
    if columns.named("discount"):
        return (meaning_any(columns.fitting("price"), "list price") or candidates)[0]
    if means(candidates[0], "paid price") and len(ranks) > 1:
        candidates = [*candidates, *meaning_any(ranks[1], "plain price")]

    def loses_to(header: str, rival: str) -> bool:
        one, other, units = money.values(header), money.values(rival), money.rows.units
        is_above = mostly(one >= other, one * other > 0) and bool((one > other).any())
        is_total = mostly(agrees(one, other * units), (one > 0) & (units > 1))
        return is_total or (is_above and means(rival, "paid price"))

    kept = [h for h in candidates if not any(loses_to(h, o) for o in candidates if o != h)]
    if means(candidates[0], "list price"):
        kept = [
            one for one in _other_prices(columns) if _undercuts(money, one, candidates[0])
        ] or kept
    header = columns.only("price", kept or candidates)
    if others := [*columns.fitting("price"), *_other_prices(columns)]:
        money.note(
            f"Took {quoted(header)} as the price paid. For another, give "
            f"{flag('price', others[0])}."
        )
    return header


def _undercuts(money: Money, header: str, listed_as: str) -> bool:
    """Whether a price is at times the list price and otherwise below it, as the one paid is."""
    if (price := money.reader.values_if_plain(header)) is None:
        return False
    full = money.values(listed_as)
    known = price * full > 0
    return mostly(price <= full, known) and 0.1 < (price == full)[known].mean() < 1


def _from_total(money: Money, header: str) -> Column:
    total, units = money.take(header, "revenue"), money.units_header
    money.headers["price"] = header if units is None else f"{header} / {units}"
    if units is not None and not money.columns.named("revenue"):
        money.note(
            f"Took the price as {quoted(header)} divided by the units. If a column holds the "
            f"price of one unit, give {option('price', 'COLUMN')}."
        )
    return per_unit(total, money.rows.units)


def _question_total(money: Money, header: str) -> None:
    """Ask about a price that grows in step with the units, or is named as a row's total is."""
    says_total = means_any(header, *REVENUES, "order total")
    evidence = money.weigh(header)
    if evidence.is_per_unit or not (evidence.is_total or (says_total and evidence.pairs)):
        return
    sign = "grows in step with the units," if evidence.is_total else "is named"
    doubt = (
        f"The column {quoted(header)} {sign} like a total for the row. If it is one, give "
        f"{flag('revenue', header)}."
    )
    as_revenue = {"price": None, "revenue": header}
    if money.lines and not money.columns.named("price"):
        doubt += f" If it is for one unit, give {flag('price', header)}."
        raise Question(doubt, [as_revenue, {"price": header}])
    # Over periods a true price can rise with the units, as both do under inflation and growth.
    if says_total or evidence.exact > 0.5 or (money.lines and not means_any(header, *PRICES)):
        raise Question(f'{doubt} If it is for one unit, call it "unit price".', [as_revenue])
    money.note(doubt)


def _or_list_price(money: Money, header: str, price: Column) -> Column:
    """A shop may write a sale price only while there is one."""
    lacking = ~(price > 0) & ~money.reader.read(header).placeholders
    others = meaning_any(money.columns.fitting("price"), "plain price", "list price")
    if not (others and means(header, "paid price")) or lacking.mean() < 0.1:
        return price
    money.note(
        f"Took the price from {quoted(others[0])} in {counted(lacking.sum(), 'row')} with none "
        f"under {quoted(header)}. To leave them empty, give {flag('price', header)}."
    )
    return np.where(lacking, money.take(others[0], "price"), price)


def _from_lower_revenue(money: Money, source: str, price: Column) -> Column | None:
    """Revenue ÷ units, where it is never above the price and shows discounts that that hides."""
    if money.units_header is None or not (revenues := money.revenues()):
        return None
    (header, revenue), units = next(iter(revenues.items())), money.rows.units
    sold = (units > 0) & (price > 0) & (revenue > 0)
    ratio, same = revenue[sold] / (price * units)[sold], agrees(revenue, price * units)
    # A steady ratio is a tax.
    if (
        not sold.any()
        or same[sold].mean() > 0.98
        or np.ptp(np.quantile(ratio, (0.02, 0.98))) < 0.02
    ):
        return None
    lower = ~same[sold] & (ratio < 1)
    is_listed = same[sold].mean() > 0.2 or means(source, "list price")
    if not is_listed or (same[sold] | lower).mean() <= 0.98:
        money.note(
            f"The column {quoted(header)} is not the price times the units. If it shows what was "
            f"paid, give {flag('revenue', header)}."
        )
        return None
    money.headers["price"] = f"{header} / {money.units_header}"
    money.note(
        f"Took the price as {quoted(header)} divided by the units, which is below {quoted(source)} "
        f"in {counted(lower.sum(), 'row')}. If that is wrong, give {flag('price', source)}."
    )
    return np.where(sold & ~same, per_unit(money.take(header, "revenue"), units), price)
