"""Which column holds the units sold, and what stands in for it where none does."""

import re

import numpy as np
from jaxtyping import Float

from .._headers import DISCOUNTS, PLACES, PRICES, REVENUES, TIMES, means, means_any, words
from .._questions import Question, either
from .._wording import flag, listed, option, quoted
from ..cells._numbers import NumberReader
from ._columns import Columns

_UNSURE = ("periodic sales", "sales")
_NO_QUANTITY = (*PRICES, *DISCOUNTS, *TIMES, *PLACES, "cost", "invoice", "customer", "index")
_NUMBERS_SOMETHING = re.compile("id|no|nr|number|till|register|terminal|table|hour|.*sort")


def choose_units(columns: Columns) -> str | None:
    """The column of units, if there is one. "Sales" is money where no other column is."""
    if columns.given("units") is None:
        ranks = columns.ranked("units")
        is_sure = [not means_any(rank[0], *_UNSURE) for rank in ranks]
        money = [*columns.fitting("price"), *columns.fitting("revenue")]
        has_money = any(not means_any(one, *_UNSURE) for one in money)
        if ranks and not is_sure[0] and not (has_money or columns.named("price", "revenue")):
            sure = [rank for rank, one in zip(ranks, is_sure, strict=True) if one]
            return columns.only("units", sure[0]) if sure else None
    return columns.optional("units")


def require_units_not_money(
    columns: Columns,
    reader: NumberReader,
    header: str,
    price: Float[np.ndarray, " rows"],
    can_be_revenue: bool = True,
) -> None:
    """Ask about a column called "sales", unless the numbers show that it counts units."""
    if columns.given("units") or not means_any(header, *_UNSURE) or means(header, "units"):
        return
    numbers = reader.read(header)
    remedy = f"give {flag('revenue', header)}" if can_be_revenue else "add a column of units"
    known = (numbers.values > 0) & (price > 0)
    sales, price = numbers.values[known], price[known]
    for other in columns.table.headers:
        revenue = None if other == header else reader.values_if_plain(other)
        if revenue is not None and known.any() and (revenue[known] != price).any():
            matches = np.isclose(revenue[known], sales * price, rtol=0.01).mean() > 0.9
            if matches and (other in columns.free or (sales % 1 == 0).all()):
                return
    has_currency = numbers.units is not None and numbers.units.any()
    in_cents = np.allclose(100 * sales, np.round(100 * sales), rtol=0, atol=1e-4)
    whole = (sales == np.round(sales)).all()
    is_money = has_currency or (in_cents and not whole)
    # Sales that a shop keeps apart from its prices, or by the week, are more often units.
    if (
        (means(header, "periodic sales") or columns.table.is_reshaped)
        and known.any()
        and not is_money
    ):
        # Takings lie on multiples of the price, to within their rounding, more often than chance.
        rounding = 0.5 if whole else 0.005
        on_multiple = np.abs(sales - price * np.round(sales / price)) <= rounding + 1e-9
        chance = np.minimum(np.where(price % 1 == 0, 1, 2 * rounding) / price, 1).mean()
        if on_multiple.mean() <= (1 + chance) / 2:
            columns.table.notes.append(
                f"Took {quoted(header)} as units, not money: it does not follow the prices' cents. "
                f"If it is money, {remedy}."
            )
            return
    roles = ("units", "revenue") if can_be_revenue else ("units",)
    raise Question(
        f"The column {quoted(header)} could be money or units. If it counts units, give "
        f"{flag('units', header)}. If it is money, {remedy}.",
        [{role: header} for role in roles[:: -1 if is_money else 1]],
    )


def implied_units(
    columns: Columns, reader: NumberReader, price_header: str
) -> tuple[str, Float[np.ndarray, " rows"]] | None:
    """Revenue ÷ price and its name, if the user says so or if it comes out in whole numbers."""
    if columns.given("units") is not None or means_any(price_header, *REVENUES):
        return None
    price, named = reader.read(price_header).values, columns.named("revenue")
    for header in named or columns.fitting("revenue"):
        if header == price_header:
            continue
        if named:
            reader.read_required(header, "revenue")
        if (revenue := reader.values_if_plain(header)) is None:
            continue
        units = np.divide(revenue, price, out=np.where(revenue == 0, 0, np.nan), where=price > 0)
        is_whole = np.abs(revenue - price * np.round(units)) <= 0.0051
        if named or is_whole.sum() > 0.9 * np.isfinite(units).sum():
            name = f"{(named or columns.claim('revenue', [header]))[0]} / {price_header}"
            columns.table.notes.append(
                f"Took the units as {quoted(header)} divided by {quoted(price_header)}. If a "
                f"column holds them, give {option('units', 'COLUMN')}."
            )
            return name, np.where(is_whole, np.round(units), units)
    return None


def require_countable(columns: Columns, reader: NumberReader, money: str, lines: bool) -> None:
    """With no column of units, lines can be counted. Ask first about any that looks like one."""
    if columns.given("units") is not None and lines:
        return
    suspects = []
    for header in columns.free:
        is_known = header == money or means_any(header, *_NO_QUANTITY)
        if is_known or any(map(_NUMBERS_SOMETHING.fullmatch, words(header))):
            continue
        if (values := reader.values_if_plain(header)) is not None:
            counts = values[values > 0]
            is_whole = (counts > 1).any() and (counts % 1 == 0).all()
            if is_whole and (not lines or (counts == 1).mean() > 0.1):
                suspects.append(header)
    if suspects:
        counting = ", or give --units none if each line is one unit" * lines
        raise Question(
            f"No units column was found, though {listed(suspects, 'or')} could be one. Name it "
            f"with {option('units', 'COLUMN')}{counting}.",
            either("units", [*suspects[:3], *["none"] * lines]),
        )
    if not lines:
        raise columns.missing("units")
