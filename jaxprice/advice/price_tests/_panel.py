"""Some series of a sales history, side by side on its calendar."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ...calibration.history._arrays import held
from ...calibration.history._prices import observed_periods, usable_prices
from ...sales._sales import Sales
from ...sales._timeline import end_of_sales

Cells = Float[np.ndarray, "series periods"]


@dataclass(frozen=True, eq=False)
class Panel:
    """Units are 0 where not `observed`. Prices and costs are held through gaps.

    Attributes:
        places: Each row's place in `sales.series`.
        course: Rows with the same number rise and fall together: each product that most stores
            sell, and all the rest. It never decreases.
        cost: NaN for a series that has none.
    """

    sales: Sales
    places: Int[np.ndarray, " series"]
    stores: tuple[str, ...]
    store: Int[np.ndarray, " series"]
    course: Int[np.ndarray, " series"]
    observed: Bool[np.ndarray, "series periods"]
    units: Cells
    price: Cells
    cost: Cells

    @staticmethod
    def of(sales: Sales, wanted: Any) -> "Panel":
        """The wanted series that have sales and no `problem`."""
        sound = [one.problem is None and observed_periods(one).any() for one in sales.series]
        places = np.flatnonzero(wanted & np.array(sound))
        products = [sales.series[place].product for place in places]
        _, product, counts = np.unique(products, return_inverse=True, return_counts=True)
        # Products that share few stores could not tell those stores' changes from their own course.
        everywhere = len({sales.series[place].store for place in places})
        course = np.where(2 * counts[product] > everywhere, product, -1)
        order = np.argsort(course, kind="stable")
        places, course = places[order], np.unique(course[order], return_inverse=True)[1]
        stores, store = np.unique(
            [sales.series[at].store or "" for at in places], return_inverse=True
        )

        shape = (len(places), end_of_sales(sales))
        observed, units, price, cost = np.zeros(shape, bool), *np.zeros((3, *shape))
        for row, place in enumerate(places):
            series = sales.series[place]
            own = np.arange(shape[1]) - series.first_period
            nearest = np.clip(own, 0, len(series.price) - 1)
            # A period in which nothing sold often has no price, and counts all the same.
            known = observed_periods(series) | (series.units == 0)
            observed[row] = known[nearest] & (own == nearest)
            units[row] = np.where(observed[row], series.units[nearest], 0)
            price[row] = held(series.price, usable_prices(series))[nearest]
            cost[row] = held(series.cost, np.isfinite(series.cost))[nearest]
        names = tuple(stores.tolist())
        return Panel(sales, places, names, store, course, observed, units, price, cost)

    def periods_in(self, weeks: float) -> int:
        return max(round(weeks * self.sales.periods_per_year / 52.18), 1)

    def by_store(self, values: Float[np.ndarray, " series"]) -> Float[np.ndarray, " stores"]:
        return np.bincount(self.store, values, len(self.stores))

    def by_course(self, values: Cells) -> Cells:
        """For each row, the sum over the rows of its course."""
        return np.add.reduceat(values, self._course_starts)[self.course]

    @cached_property
    def _course_starts(self) -> Int[np.ndarray, " courses"]:
        return np.flatnonzero(np.diff(self.course, prepend=-1))

    @cached_property
    def lift(self) -> Cells:
        """The factor by which covariates and the day of the week move each series' units.

        It comes from a regression of log units that also holds the log price.
        """
        lift, calendar = np.ones(self.units.shape), np.arange(self.units.shape[1])
        weekdays = calendar[:, None] % 7 == np.arange(7 * (self.sales.period == "day"))
        for row, place in enumerate(self.places):
            series, seen = self.sales.series[place], self.observed[row]
            own = np.clip(calendar - series.first_period, 0, len(series.price) - 1)
            columns = np.column_stack([np.log(self.price[row]), weekdays, series.covariates[own]])
            known = np.isfinite(columns) & seen[:, None]
            centre = np.where(known, columns, 0).sum(0) / np.maximum(known.sum(0), 1)
            columns = np.where(known, columns - centre, 0)
            columns /= np.sqrt((columns**2).sum(0) / seen.sum()) + 1e-9 * (1 + np.abs(centre))
            # The offset keeps a period without sales finite, and the ridge is worth one period.
            response = np.log(self.units[row] + 0.05 * self.units[row, seen].mean() + 1e-300)
            gram = columns.T @ columns + np.eye(columns.shape[1])
            effects = np.linalg.solve(gram, columns.T @ (response - response[seen].mean()))
            lift[row] = np.exp(columns[:, 1:] @ effects[1:])
        return lift


def ratio(top: np.ndarray, bottom: np.ndarray, *, otherwise: float = 0.0) -> np.ndarray:
    """top / bottom, where the bottom is positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
