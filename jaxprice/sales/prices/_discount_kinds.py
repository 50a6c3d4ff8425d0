"""The ways in which a column of discounts can be meant."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from .._headers import means, means_any
from .._questions import Question, either
from .._wording import listed, option, quoted
from ._totals import agrees, is_for_whole_orders

KINDS = {
    "share": "a share of the price",
    "percent": "a percentage of the price",
    "total": "an amount off the whole row",
    "unit": "an amount off each unit",
    "order": "an amount off the whole order",
    "paid": "the share of the price that was paid",
}
# Shops rarely give less than the first or more than the second.
_USUAL_SHARES = (0.01, 0.8)

_Column = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class Discount:
    """One reading of a column, as the share of each row's price that it takes off."""

    header: str
    kind: str
    share: _Column


@dataclass(frozen=True)
class Basis:
    """What discounts are taken from. `orders` numbers each row's order, if the file has any."""

    price: _Column
    units: _Column
    orders: Int[np.ndarray, " rows"] | None

    def read(self, header: str, values: _Column, kind: str) -> Discount:
        # Some tills write what comes off as a negative number.
        amount = np.abs(np.nan_to_num(values))
        worth = np.abs(np.nan_to_num(self.price * self.units))
        if kind == "order" and self.orders is not None:
            largest = np.zeros(self.orders.max() + 1)
            np.maximum.at(largest, self.orders, amount)
            amount, worth = largest[self.orders], np.bincount(self.orders, worth)[self.orders]
        if kind == "paid":
            return Discount(header, kind, 1 - np.nan_to_num(values, nan=1))
        whole = {"share": 1.0, "percent": 100.0, "unit": self.price}.get(kind, worth)
        share = np.divide(amount, whole, out=np.zeros(len(amount)), where=whole > 0)
        return Discount(header, kind, share)

    def readings(self, header: str, values: _Column, is_money: bool) -> list[Discount]:
        """The readings that a column's header and its sizes allow, likeliest first."""
        shares = ["share" if np.nanmax(np.abs(values)) <= 1 else "percent"]
        amounts = ["total", "unit"]
        if means(header, "unit discount"):
            amounts = ["unit"]
        elif not means(header, "of a line") and is_for_whole_orders(values, self.orders):
            amounts = ["order"]
        if means(header, "discount share"):
            kinds = shares
        elif means(header, "order discount"):
            kinds = ["order"]
        elif is_money or means_any(header, "discount amount", "unit discount"):
            kinds = amounts
        else:
            kinds = [*shares, *amounts]
        if "share" in kinds and np.nanmin(values) > 0 and np.nanmax(values) == 1:
            kinds = ["paid"]
        readings = [self.read(header, values, kind) for kind in kinds]
        possible = [one for one in readings if (one.share > 1.001).mean() <= 0.01]
        return [one for one in possible if _is_usual(one.share)] or possible

    def explains(self, discount: Discount, revenue: _Column) -> bool:
        rows = (discount.share > 0) & (self.units > 0) & np.isfinite(revenue * self.price)
        full = self.price * self.units
        matches = agrees(revenue, full * (1 - discount.share)) & ~agrees(revenue, full)
        return bool(rows.any() and matches[rows].mean() > 0.8)

    def with_rest_of_order(self, line: Discount, order: Discount) -> _Column:
        """An order's discount includes those of its lines. The rest is shared among them."""
        worth = np.abs(np.nan_to_num(self.price * self.units))
        orders = np.arange(len(worth)) if self.orders is None else self.orders
        summed = lambda column: np.bincount(orders, column)[orders]
        rest = np.maximum(summed(worth * (order.share - line.share)), 0)
        left = summed(worth * (1 - line.share))
        further = np.divide(rest, left, out=np.zeros(len(left)), where=left > 0)
        return 1 - (1 - line.share) * (1 - further)


def _is_usual(share: _Column) -> bool:
    return bool(share.any() and _USUAL_SHARES[0] <= np.median(share[share > 0]) <= _USUAL_SHARES[1])


def likeliest(readings: list[Discount], units: _Column) -> Discount:
    """Shops give discounts in steps of 5%, or else in amounts that do not depend on the basket."""
    first = readings[0]
    given = first.share > 0
    kinds = {one.kind for one in readings}
    if len(readings) == 1 or not given.any():
        return first
    roundness = [
        (np.abs(20 * one.share[given] - np.round(20 * one.share[given])) < 0.04).mean()
        for one in readings
    ]
    roundest = readings[int(np.argmax(roundness))]
    # Round numbers are round as percentages, so that says nothing against an amount. Nor does
    # it for a share that is larger than shops usually give.
    is_doubtful = roundest.kind == "percent" or (
        roundest.kind == "share" and first.share.max() > 0.5
    )
    if max(roundness) > 0.8 and not is_doubtful:
        return roundest
    if kinds == {"total", "unit"}:
        # An amount off each unit leaves the line's share the same whatever its units.
        cut, sold = readings[1].share[given], np.abs(units[given])
        is_for_unit = (sold > 0).all() and np.log(sold).var() > 0 and (cut > 0).all()
        is_for_unit = is_for_unit and not means(first.header, "of a line")
        is_for_unit = is_for_unit and np.log(cut).var() < 0.5 * np.log(cut / sold).var()
        return readings[1] if is_for_unit else first
    meanings = listed((KINDS[one.kind] for one in readings), "or").replace('"', "")
    raise Question(
        f"The column {quoted(first.header)} could be {meanings}. Say which with "
        f"{option('discount_kind')}, or give --discount none if the price is what was paid.",
        [*either("discount_kind", [one.kind for one in readings][:3]), {"discount": "none"}],
    )
