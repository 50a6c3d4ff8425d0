"""A series as the model sees it: scaled prices and units, and the columns that it controls for."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ...sales._sales import Sales, Series

Periods = Float[np.ndarray, " periods"]

_WAVES = 3
_MOST_RIVALS = 10
_STRAY_PRICE = 8.0
_FEW_UNITS = 10.0


@dataclass(frozen=True)
class Controls:
    """The columns besides price, in order: a constant, yearly waves, weekdays, and the rest.

    The rest are the covariates and the rivals' prices.
    """

    periods_per_year: float
    waves: int
    weekdays: bool
    covariates: int
    rivals: int

    @staticmethod
    def of(sales: Sales, rivals: int) -> "Controls":
        waves = int(np.clip(np.ceil(sales.periods_per_year / 2) - 1, 0, _WAVES))
        covariates = len(sales.covariate_names)
        return Controls(sales.periods_per_year, waves, sales.period == "day", covariates, rivals)

    @property
    def spread(self) -> Float[np.ndarray, " controls"]:
        """Each coefficient's prior standard deviation; for waves, as a share of the first's."""
        waves = np.repeat(1 / np.arange(1, self.waves + 1), 2)
        rivals = [1.0, *[0.3] * (self.rivals - 1)][: self.rivals]
        weekdays = [0.5] * 7 * self.weekdays
        return np.array([3.0, *waves, *weekdays, *[0.5] * self.covariates, *rivals])

    @property
    def is_yearly(self) -> Bool[np.ndarray, " controls"]:
        column = np.arange(len(self.spread))
        return (column >= 1) & (column <= 2 * self.waves)

    def calendar(
        self, periods: Int[np.ndarray, " periods"], yearly: bool
    ) -> Float[np.ndarray, "periods columns"]:
        """The columns that depend on the date alone."""
        angle = np.outer(periods * (2 * np.pi / self.periods_per_year), np.arange(self.waves) + 1)
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(periods), -1)
        weekdays = (periods[:, None] % 7 == np.arange(7 * self.weekdays)) - 1 / 7
        return np.hstack([np.ones((len(periods), 1)), waves * yearly, weekdays])


@dataclass(frozen=True, eq=False)
class Design:
    """One series, with scales taken from the periods before `end` alone.

    Attributes:
        end: One past the last period that is fitted.
        observed: Periods with a usable price and units, also beyond `end`.
        price: Over `price_scale`, and held through gaps.
        extras: Centred covariates and rivals' log prices; 0 where not `known`.
        offset: Added to units before the logarithm, where they are counts of a few.
        floor: What a period with no sales counts as in the logarithm.
        stretch: How far the mean of that logarithm moves with the log of mean units.
    """

    series: Series
    layout: Controls
    end: int
    observed: Bool[np.ndarray, " periods"]
    price: Periods
    extras: Float[np.ndarray, "periods extras"]
    known: Bool[np.ndarray, "periods extras"]
    yearly: bool
    price_scale: float
    units_scale: float
    typical_units: float
    offset: float
    floor: float
    stretch: float

    def controls(self, periods: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n controls"]:
        """All control columns; beyond the series' last row the extras take their usual values."""
        inside = periods < len(self.extras)
        extras = self.extras[np.where(inside, periods, 0)] * inside[:, None]
        calendar = self.layout.calendar(self.series.first_period + periods, self.yearly)
        return np.hstack([calendar, extras])

    def unknown_variance(
        self, periods: Int[np.ndarray, " n"], coefficients: Float[np.ndarray, " controls"]
    ) -> Float[np.ndarray, " n"]:
        """The variance that the extras add where the file does not give them."""
        inside = periods < len(self.extras)
        unknown = ~(self.known[np.where(inside, periods, 0)] & inside[:, None])
        effects = unknown * coefficients[len(coefficients) - unknown.shape[1] :]
        past = self.extras[self.observed]
        return np.maximum(np.sum(effects @ (past.T @ past / len(past)) * effects, axis=1), 0)

    def _positive_units(self) -> Periods:
        units = np.where(self.observed, self.series.units, self.units_scale)
        return np.where(units > 0, units + self.offset, self.floor)

    def responses(self) -> Float[np.ndarray, "form periods"]:
        """Units on each form's scale; 0 where not observed."""
        linear = np.where(self.observed, self.series.units / self.units_scale - 1, 0)
        log = np.log(self._positive_units() / (self.units_scale + self.offset)) / self.stretch
        return np.stack([linear, log, log])

    def units(self, response: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
        """The inverse of `responses`, floored at zero."""
        log = (self.units_scale + self.offset) * np.exp(np.minimum(self.stretch * response, 50))
        return np.maximum(
            np.where(is_linear, self.units_scale * (1 + response), log - self.offset), 0
        )

    def log_odds(self) -> Float[np.ndarray, "form periods"]:
        """The log of each response's Jacobian over an outlier's density, Cauchy in log units."""
        units = self._positive_units()
        distance = np.log(units / max(self.typical_units, self.floor)) / 1.5
        rarity = np.log(1.5 * np.pi * (1 + distance**2))
        log = rarity - np.log(self.stretch)
        return np.stack([rarity + np.log(units / self.units_scale), log, log])

    def trusted(self) -> Bool[np.ndarray, " periods"]:
        """Periods that the search starts with. Many stock-outs would otherwise mask each other."""
        sells_many = self.typical_units >= 2 * _FEW_UNITS * self.floor
        return self.observed & ~(sells_many & (self.series.units == 0))


def usable_prices(series: Series) -> Bool[np.ndarray, " periods"]:
    """Periods whose price is known, and not so far from the others that it must be a slip."""
    known = np.isfinite(series.price) & (series.price > 0)
    if not known.any():
        return known
    ratio = series.price / median(series.price[known])
    return known & (ratio < _STRAY_PRICE) & (ratio > 1 / _STRAY_PRICE)


def observed_periods(series: Series) -> Bool[np.ndarray, " periods"]:
    return usable_prices(series) & np.isfinite(series.units) & (series.units >= 0)


def median(values: np.ndarray) -> float:
    """The upper median, at a tenth of the cost of `np.median`."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def held(values: Periods, known: Bool[np.ndarray, " periods"]) -> Periods:
    """Carry the last known value through gaps, and the first one back to the start."""
    return values[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]


def make_design(
    series: Series, layout: Controls, rivals: Float[np.ndarray, "periods rivals"], end: int
) -> Design:
    """Scale a series for a fit to the periods before `end`, which must have sold something."""
    observed = observed_periods(series)
    fitted = np.flatnonzero(observed[:end])
    units = series.units[fitted]
    price_scale = float(np.exp(np.log(series.price[fitted]).mean()))

    sold = units[units > 0]
    counted = bool(np.all(units == np.round(units)))
    typical = median(units)
    few = counted and typical < _FEW_UNITS
    floor = 0.5 if counted else min(float(sold.min()) / 2, typical / 100 or np.inf)
    stretch = 1.0
    if few:
        # For Poisson counts of any mean μ, d E f(u) / d log μ = E u (f(u) − f(u − 1)).
        stretch = float(np.sum(sold * np.log((sold + 0.5) / (sold - 0.5))) / len(units))

    extras = np.hstack([series.covariates, rivals])
    known = np.isfinite(extras)
    counts = np.maximum(known[fitted].sum(axis=0), 1)
    centre = np.where(known, extras, 0)[fitted].sum(axis=0) / counts
    extras = np.where(known, extras - centre, 0)
    size = np.sqrt((extras[fitted] ** 2).sum(axis=0) / counts)
    varies = size > 1e-9 * np.abs(centre)
    size[layout.covariates :] = 1
    return Design(
        series=series,
        layout=layout,
        end=end,
        observed=observed,
        price=held(series.price, usable_prices(series)) / price_scale,
        extras=extras * varies / np.where(varies, size, 1),
        known=known,
        yearly=bool(end - fitted[0] >= layout.periods_per_year - 1),
        price_scale=price_scale,
        units_scale=float(np.minimum(units, 10 * median(sold)).mean()),
        typical_units=typical,
        offset=0.5 * few,
        floor=floor,
        stretch=stretch,
    )


def store_and_product(sales: Sales, series: Series) -> tuple[str, tuple[str, ...]]:
    """A series' store, which is "" in a file without stores, and its other labels."""
    if sales.store_column not in sales.product_columns:
        return "", series.labels
    place = sales.product_columns.index(sales.store_column)
    return series.labels[place], series.labels[:place] + series.labels[place + 1 :]


def rival_columns(sales: Sales) -> list[Float[np.ndarray, "periods rivals"]]:
    """For each series, the mean log price of its store's other products, then their own.

    Only the products with the longest records get a column of their own.
    """
    stores: dict[str, list[int]] = {}
    for index, series in enumerate(sales.series):
        if series.problem is None and usable_prices(series).any():
            stores.setdefault(store_and_product(sales, series)[0], []).append(index)
    others = min(max(map(len, stores.values()), default=1) - 1, _MOST_RIVALS)
    width = others + (others > 1)
    columns = [np.full((len(series.price), width), np.nan) for series in sales.series]
    for members in stores.values():
        if len(members) == 1:
            continue
        shelf = [sales.series[index] for index in members]
        first = min(series.first_period for series in shelf)
        spans = [
            slice(s.first_period - first, s.first_period - first + len(s.price)) for s in shelf
        ]
        prices = np.full((len(shelf), max(span.stop for span in spans)), np.nan)
        for row, series, span in zip(prices, shelf, spans, strict=True):
            log_price = np.log(held(series.price, usable_prices(series)))
            row[span] = log_price - median(log_price)
        known = np.isfinite(prices)
        total, count = np.nansum(prices, axis=0), known.sum(axis=0)
        longest = np.argsort(-known.sum(axis=1), kind="stable")[: others + 1]
        for own, (index, span) in enumerate(zip(members, spans, strict=True)):
            rest = np.where(count[span] > 1, count[span] - 1, np.nan)
            columns[index][:, 0] = (total[span] - prices[own, span]) / rest
            named = longest[longest != own][: width - 1]
            columns[index][:, 1 : 1 + len(named)] = prices[named, span].T
    return columns
