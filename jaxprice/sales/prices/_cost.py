"""The cost of one unit."""

import numpy as np

from .._headers import meaning_any, means
from .._questions import Question
from .._wording import flag, quoted
from ._money import Column, Money, mostly
from ._totals import per_unit


def unit_cost(money: Money, price: Column) -> Column:
    columns = money.columns
    is_named = columns.given("cost_column") is not None
    for header in meaning_any(columns.fitting("cost_column"), "item cost"):
        if money.orders is not None and mostly(money.values(header) >= price - 0.005, price > 0):
            # WooCommerce's name for the price.
            money.take(header, "price")
    if not (is_named or columns.fitting("cost_column") or meaning_any(columns.free, "cost")):
        return np.full(len(price), np.nan)
    if (header := columns.optional("cost_column")) is None:
        return np.full(len(price), np.nan)
    money.headers["cost"], cost = header, money.take(header, "cost_column")
    says_total = not means(header, "cost")
    if is_named or not (says_total or (cost > price).mean() > 0.2):
        return cost
    evidence = money.weigh(header)
    if not (evidence.is_total or (says_total and not evidence.is_per_unit)):
        return cost
    # Beside revenue a total is to be expected, and beside a price it is not.
    if not says_total and money.headers["price"] in columns.table.headers:
        raise Question(
            f"The column {quoted(header)} grows in step with the units, like a total for the "
            f"row. If it is for one unit, give {flag('cost_column', header)}. If not, call it "
            '"total cost".',
            [{"cost_column": header}],
        )
    money.note(
        f"Took the cost as {quoted(header)} divided by the units. If it is for one unit, give "
        f"{flag('cost_column', header)}."
    )
    return per_unit(cost, money.rows.units, in_cents=False)
