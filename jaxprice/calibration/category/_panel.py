"""The histories of products that may compete, side by side on one calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...markets._category import draw_on_shoppers, pull
from ..history._controls import Controls
from ..history._history import History
from ._columns import (
    FIRST_COVARIATE,
    PRICE,
    PULL,
    RESPONSE,
    SHELF_PRICE,
    STORED,
    ByPeriod,
    own_columns,
    retentions,
    stored_paths,
)

Labels = Int[np.ndarray, " series"]


def sum_by(labels: Labels, values: np.ndarray) -> np.ndarray:
    """Sums of rows, for labels that take every value from 0 up."""
    order = np.argsort(labels, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(labels[order], prepend=-1)))


def numbered(labels: Sequence | np.ndarray) -> Labels:
    return np.unique(labels, return_inverse=True)[1]


def usual_price(history: History) -> float:
    return float(np.exp(np.log(history.price[history.learned_from]).mean()))


class Appeals(NamedTuple):
    """What the pull is made from.

    Attributes:
        coefficients: Each product's, in the regression.
        closeness: Each product's substitution over the common one.
    """

    coefficients: Float[np.ndarray, "products columns"]
    closeness: Float[np.ndarray, " products"]
    concentration: float


@dataclass(frozen=True, eq=False)
class Panel:
    """Series as rows, with products and stores numbered from 0.

    Attributes:
        columns: As `_columns` lays them out, with those that depend on rivals at 0.
        weight: Each response's relative precision; 0 where there is none.
        size: Units at the usual price, times any events; 0 where the product is not on sale.
    """

    product: Labels
    store: Labels
    columns: Float[np.ndarray, "series periods columns"]
    weight: ByPeriod
    size: ByPeriod
    layout: Controls

    @staticmethod
    def of(
        histories: Sequence[History], first: int, stop: int, resting: Sequence[float] | None = None
    ) -> "Panel":
        """The periods from `first` up to `stop` of the shared calendar.

        After its last row a series stays on sale at its `resting` price, unless that is NaN.
        """
        layout, calendar = histories[0].layout, np.arange(first, stop)
        rows = [
            _row(history, calendar, price)
            for history, price in zip(histories, resting or [np.nan] * len(histories), strict=True)
        ]
        response, log_price, extras, weight, size = map(np.array, zip(*rows, strict=True))
        own = own_columns(log_price, layout.periods_per_year)
        shared = np.zeros((*weight.shape, FIRST_COVARIATE - PULL))
        dates = {yearly: layout.calendar(calendar, yearly) for yearly in (False, True)}
        dates = np.array([dates[history.yearly] for history in histories])
        return Panel(
            numbered([history.series.product or history.series.name for history in histories]),
            numbered([history.series.store or "" for history in histories]),
            np.concatenate([response[..., None], own, shared, extras, dates], axis=-1),
            weight,
            size,
            layout,
        )

    def of_products(self, products: Int[np.ndarray, " products"]) -> "Panel":
        rows: Bool[np.ndarray, " series"] = np.isin(self.product, products)
        labels = numbered(self.product[rows]), numbered(self.store[rows])
        return Panel(*labels, self.columns[rows], self.weight[rows], self.size[rows], self.layout)

    def row(self, row: int) -> "Panel":
        """One series, whose product keeps its number."""
        fields = self.product, self.store, self.columns, self.weight, self.size
        return Panel(*(field[row : row + 1] for field in fields), layout=self.layout)  # pyright: ignore

    def errors(self, coefficients: Float[np.ndarray, "products columns"]) -> ByPeriod:
        return (
            self.columns[..., RESPONSE]
            - (self.columns @ coefficients[self.product, :, None])[..., 0]
        )

    def appeal(self, coefficients: Float[np.ndarray, "products columns"]) -> ByPeriod:
        """Each log demand over that at the usual price, from the product's own doings alone."""
        own = np.r_[RESPONSE + 1 : PULL, FIRST_COVARIATE : FIRST_COVARIATE + self.layout.covariates]
        weights = coefficients[self.product][:, own, None]
        # Beyond a factor of 150 a regression only extrapolates.
        return np.clip((self.columns[..., own] @ weights)[..., 0], -5, 5)

    def terms(self, appeals: Appeals) -> tuple[ByPeriod, ByPeriod]:
        """Each series' weighted term in `CategoryMarket`'s pull, and its weight."""
        weight = self.size * appeals.closeness[self.product, None]
        appeal = np.exp(self.appeal(appeals.coefficients))
        return weight * draw_on_shoppers(appeal, 1.0, appeals.concentration), weight

    def prices_on_sale(self) -> tuple[ByPeriod, ByPeriod]:
        """Each series' part in its shelf's sum of log prices, and in their count."""
        on_sale = 1.0 * (self.size > 0)
        return on_sale * self.columns[..., PRICE], on_sale

    def pull_columns(self, appeals: Appeals) -> Float[np.ndarray, "series periods 4"]:
        """`PULL` and `STORED`, in each series' store."""
        terms, weight = (sum_by(self.store, values) for values in self.terms(appeals))
        drawn = pull(terms, weight, appeals.concentration)
        stored = stored_paths(drawn, retentions(self.layout.periods_per_year))[:, :-1]
        return np.concatenate([drawn[..., None], stored], axis=-1)[self.store]

    def with_pull(self, appeals: Appeals, *others: Appeals) -> "Panel":
        """The `pull_columns` of any `others` follow the last column."""
        columns = np.concatenate([self.columns, *map(self.pull_columns, others)], axis=-1)
        columns[..., PULL : STORED[-1] + 1] = self.pull_columns(appeals)
        prices, count = (sum_by(self.store, values) for values in self.prices_on_sale())
        columns[..., SHELF_PRICE] = (prices / np.maximum(count, 1))[self.store]
        return Panel(self.product, self.store, columns, self.weight, self.size, self.layout)


def _row(
    history: History, calendar: Int[np.ndarray, " periods"], resting: float
) -> tuple[np.ndarray, ...]:
    periods, layout = calendar - history.series.first_period, history.layout
    rows = np.clip(periods, 0, len(history.price) - 1)
    inside, weight = rows == periods, history.weight
    level = np.average(history.response, weights=weight + 1e-12)
    extras = history.extras.values[rows] * inside[:, None]
    extras = np.delete(extras, np.s_[layout.covariates : layout.covariates + layout.rivals], axis=1)
    rests = (periods > rows) & np.isfinite(resting)
    stocked = (inside | rests) * history.availability.chance(history.series, np.maximum(periods, 0))
    return (
        history.response[rows] - level,
        np.log(np.where(rests, resting, history.price[rows]) / usual_price(history)),
        extras,
        weight[rows] * inside,
        stocked * np.exp(level + history.events.at(np.maximum(periods, 0))),
    )
