"""Tell a row's total from an amount for one unit, and turn the first into the second."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..histories._rows import Rows

# Neighbours from this many rows tell as much as all of them.
_ENOUGH_ROWS = 20_000
_ENOUGH_PAIRS = 8

_Column = Float[np.ndarray, " rows"]


class Neighbours:
    """Rows that follow each other in one series. Prices differ less between them than units do."""

    def __init__(self, rows: Rows) -> None:
        step = 1 + len(rows) // _ENOUGH_ROWS
        sample = np.flatnonzero((rows.series % step == 0) & (rows.units > 0))[: 2 * _ENOUGH_ROWS]
        self._order = sample[np.lexsort((rows.time[sample], rows.series[sample]))]
        self._rows = rows

    def changes(self, *columns: _Column) -> Float[np.ndarray, "columns pairs"]:
        """The steps in the logarithm of some columns, over the rows where all are above zero."""
        values = np.array([column[self._order] for column in columns])
        known = (values > 0).all(axis=0)
        same_series = np.diff(self._rows.series[self._order[known]]) == 0
        return np.diff(np.log(values[:, known]))[:, same_series]

    def weigh(self, money: _Column) -> "Evidence":
        amount, units = self.changes(money, self._rows.units)
        amount, units = amount[units != 0], units[units != 0]
        per_unit = np.abs(amount - units)
        # A total divides into whole cents, which a price does for few large quantities.
        many = self._order[(self._rows.units[self._order] > 6) & (money[self._order] > 0)]
        cents = 100 * money[many] / self._rows.units[many]
        divides = len(many) >= _ENOUGH_PAIRS and (np.abs(cents - cents.round()) < 1e-6).mean() > 0.9
        share = lambda votes: votes.sum() / max(len(units), 1)
        steadier = share(per_unit < np.abs(amount))
        return Evidence(len(units), max(steadier, float(divides)), share(per_unit < 1e-9))


@dataclass(frozen=True)
class Evidence:
    """From the neighbours whose units differ.

    Attributes:
        steadier: The share in which money ÷ units moves less than money does.
        exact: The share in which it does not move at all.
    """

    pairs: int
    steadier: float
    exact: float

    @property
    def is_total(self) -> bool:
        return self.pairs >= _ENOUGH_PAIRS and self.steadier >= 0.7

    @property
    def is_per_unit(self) -> bool:
        return self.pairs >= _ENOUGH_PAIRS and self.steadier <= 0.15


def rounding(money: _Column) -> float:
    """The most by which amounts can have been rounded."""
    return 0.5001 if (np.nan_to_num(money[:_ENOUGH_ROWS]) % 1 == 0).all() else 0.005001


def per_unit(total: _Column, units: _Column, in_cents: bool = True) -> _Column:
    """Total ÷ units. A price in whole cents that explains the total is taken to be the true one."""
    price = np.divide(total, units, out=np.full(len(total), np.nan), where=np.abs(units) > 1e-9)
    if not in_cents:
        return price.round(10)
    rounded = price.round(2)
    explains = np.abs(rounded * units - total) <= rounding(total)
    return np.where(explains & np.isclose(rounded, price, rtol=0.005), rounded, price.round(10))


def agrees(total: _Column, expected: _Column) -> Bool[np.ndarray, " rows"]:
    return np.abs(total - expected) <= rounding(total) + 0.005 * np.abs(expected)


def is_for_whole_orders(
    values: _Column,
    orders: Int[np.ndarray, " rows"] | None,
    series: Int[np.ndarray, " rows"] | None = None,
) -> bool:
    """Whether the later lines of an order only repeat its first line's amount, or leave it out."""
    if orders is None:
        return False
    first = np.full(orders.max() + 1, len(orders))
    np.minimum.at(first, orders, np.arange(len(orders)))
    opening = np.nan_to_num(values[first[orders]])
    later = (first[orders] != np.arange(len(orders))) & ((opening != 0) | (np.abs(values) > 0))
    if series is not None:
        # A product that is rung up twice has the same amount twice, whatever the amount is for.
        later &= (series != series[first[orders]]) | (values != opening)
    repeats = (values == opening) | np.isnan(values)
    return bool(later.sum() >= 3 and repeats[later].mean() > 0.95)
