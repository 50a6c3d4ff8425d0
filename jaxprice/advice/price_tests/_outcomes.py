"""What each store or block of time charged, sold and earned, over what was expected of it.

Nothing here knows the arms. So randomisation alone justifies comparing them, whether or not the
expectations are good, and one set of outcomes serves any number of fake tests.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._panel import Cells, Panel, ratio

PRICE, UNITS, PROFIT = range(3)

# Fewer periods than this say too little about a store's usual level.
FEWEST_EARLIER_PERIODS = 4
# The usual level is that of the last year, and the recent one that of the last two months.
_USUAL_WEEKS, _RECENT_WEEKS = 52, 8
# Alternating fits converge at once on a full table, and by a factor of 4 or more a round otherwise.
_ROUNDS = 8
# Each adjustment costs a degree of freedom, and must have this many to pay with.
_STORES_PER_COVARIATE = 5


class Tally(NamedTuple):
    """Price, units and profit as `actual / expected`, which can be summed over any cells.

    Prices are weighted by expected units. Profit is measured in expected revenue, since expected
    profit can be near zero.
    """

    actual: Float[np.ndarray, "3 series periods"]
    expected: Float[np.ndarray, "3 series periods"]

    def by_unit(self, unit: Int[np.ndarray, "series periods"], count: int) -> np.ndarray:
        """Both sums for each unit, as [2, unit, 3]. Cells of unit −1 are left out."""
        unit = np.broadcast_to(unit, self.actual.shape[1:]).ravel() + 1
        total = lambda cells: np.bincount(unit, cells.ravel(), count + 1)[1:]
        return np.array([[total(cells) for cells in part] for part in self]).swapaxes(1, 2)


class Outcomes(NamedTuple):
    """One row for each randomised unit.

    Attributes:
        values: Actual over expected; NaN where nothing was expected.
        revenue: The expected revenue in which profit is measured.
        weight: In the comparison.
        covariates: What the comparison adjusts for.
    """

    values: Float[np.ndarray, "units outcomes"]
    revenue: Float[np.ndarray, " units"]
    weight: Float[np.ndarray, " units"]
    covariates: Float[np.ndarray, "units covariates"]

    @property
    def measured(self) -> Bool[np.ndarray, " units"]:
        return np.isfinite(self.values[:, UNITS])

    def only_measured(self) -> "Outcomes":
        return Outcomes(*(field[self.measured] for field in self))


class Baseline:
    """Each series' usual units and price before a period, against the other stores'."""

    def __init__(self, panel: Panel, start: int) -> None:
        self.panel, self.start = panel, start
        length = max(panel.periods_in(_USUAL_WEEKS), FEWEST_EARLIER_PERIODS)
        self.window = window = slice(max(start - length, 0), start)
        rows, seen = np.arange(len(panel.store)), 1.0 * panel.observed[:, window]
        self.units, course = self._two_way(panel.units[:, window], seen, rows)
        weight = self.units[:, None] * course * seen
        self.price, _ = self._two_way(weight * panel.price[:, window], weight, rows)
        revenue = ratio((panel.units * panel.price)[:, window].sum(1), seen.sum(1))
        self.size = panel.by_store(revenue)
        usual = ratio(*(panel.by_course((self.units * x)[:, None])[:, 0] for x in (self.price, 1)))
        relative = panel.by_store(revenue * ratio(self.price, usual))
        self.price_level = ratio(relative, self.size, otherwise=1.0)

    def _two_way(self, values: Cells, base: Cells, owner: np.ndarray) -> tuple[np.ndarray, Cells]:
        """Fit values ≈ base × the owner's level × the course of the product, by matching totals."""
        level, totals = np.ones(owner.max() + 1), self.panel.by_course(values)
        course = base
        for _ in range(_ROUNDS):
            course = ratio(totals, self.panel.by_course(base * level[owner, None]))
            level = ratio(*(np.bincount(owner, x.sum(1)) for x in (values, base * course)))
        return level, course

    def tally(self, window: slice) -> Tally:
        """Against what each store would do in these periods if it moved as the stores do."""
        panel = self.panel
        seen = panel.observed[:, window] & (self.units > 0)[:, None]
        units, price, cost = (
            seen * panel.units[:, window],
            panel.price[:, window],
            panel.cost[:, window],
        )
        base = self.units[:, None] * seen
        expected = base * self._two_way(units, base, panel.store)[1]
        relative = expected * ratio(price, self.price[:, None])
        price_course = self._two_way(relative, expected, panel.store)[1]
        usual_price = self.price[:, None] * price_course

        has_cost = np.isfinite(cost)
        revenue = expected * usual_price * has_cost
        profit, due = (
            np.where(has_cost, sold * (charged - cost), 0)
            for sold, charged in ((units, price), (expected, usual_price))
        )
        # Every store gets the common margin in place of its own, which the arms did not cause.
        profit += revenue * ratio(due.sum(), revenue.sum()) - due
        return Tally(
            np.stack([relative, units, profit]),
            np.stack([expected * price_course, expected, revenue]),
        )

    def outcomes(self, window: slice, arms: int) -> Outcomes:
        """Each store's difference from its baseline, less the difference that all stores share."""
        panel = self.panel
        sums = lambda window: self.tally(window).by_unit(panel.store[:, None], len(panel.stores))
        actual, expected = sums(window)
        values = ratio(actual, expected, otherwise=np.nan)
        length = max(panel.periods_in(_RECENT_WEEKS), 2)
        recent = ratio(*sums(slice(max(self.start - length, 0), self.start)), otherwise=1.0)
        log_size = np.log(self.size + 1e-300)
        covariates = np.stack([recent[:, UNITS], recent[:, PRICE], log_size, self.price_level], 1)
        measured = np.isfinite(values[:, UNITS])
        affordable = max(measured.sum() - arms, 0) // _STORES_PER_COVARIATE
        return Outcomes(values, expected[:, PROFIT], _weights(expected), covariates[:, :affordable])


def tally_over_time(panel: Panel, window: slice) -> Tally:
    """Against each series' own average in these periods, allowing for its covariates."""
    units, price, cost = (cells[:, window] for cells in (panel.units, panel.price, panel.cost))
    lift = (panel.lift * panel.observed)[:, window]
    expected = lift * ratio(units.sum(1), lift.sum(1))[:, None]
    usual_price = ratio((expected * price).sum(1), expected.sum(1))[:, None]
    has_cost = np.isfinite(cost)
    profit = np.where(has_cost, units * (price - cost), 0)
    return Tally(
        np.stack([expected * ratio(price, usual_price), units, profit]),
        np.stack([expected, expected, expected * usual_price * has_cost]),
    )


def block_outcomes(tally: Tally, block: Int[np.ndarray, " periods"], drift: np.ndarray) -> Outcomes:
    """`drift` holds the covariates that allow for the passing of time, a row for each block."""
    actual, expected = tally.by_unit(block, len(drift))
    return Outcomes(
        ratio(actual, expected, otherwise=np.nan), expected[:, PROFIT], _weights(expected), drift
    )


def rounds(blocks: int, arms: int) -> Float[np.ndarray, "blocks rounds"]:
    """A column for each round of consecutive blocks, in which every arm has one turn."""
    return 1.0 * (np.arange(blocks)[:, None] // arms == np.arange(-(-blocks // arms)))


def after_washout(block: Int[np.ndarray, " periods"], washout: int) -> Int[np.ndarray, " periods"]:
    """The blocks, with −1 for the first periods of each."""
    period = np.arange(len(block))
    opened = np.maximum.accumulate(np.where(np.diff(block, prepend=-2) != 0, period, 0))
    return np.where(period - opened >= washout, block, -1)


def _weights(expected: Float[np.ndarray, "units 3"]) -> Float[np.ndarray, " units"]:
    """Equal, but less for the smaller half, whose sales are noisier."""
    size = expected[:, UNITS]
    return np.minimum(size / np.median(size[size > 0]), 1) if size.any() else size
