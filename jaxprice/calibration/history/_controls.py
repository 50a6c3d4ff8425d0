"""The columns besides price: the calendar, covariates, rivals' prices and instruments."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...sales._sales import Sales, Series
from ._arrays import Flags, Periods, Places, held, median
from ._prices import usable_prices

_WAVES = 3
_MOST_RIVALS = 10
# A covariate is measured in standard deviations, but in no less than these shares of its range
# and of its mean: what hardly moved cannot have had a large effect.
_SHARE_OF_RANGE = 1 / 3
_SHARE_OF_MEAN = 0.05
# Effects are trusted this share of a covariate's range beyond it. Each unit further adds this
# doubt to log units, up to a limit.
_REACH = 0.25
_DOUBT_BEYOND = 0.15
_MOST_DOUBT = 0.6
_BLIPS = 3
# Each covariate needs about this many periods. With fewer, all are shrunk harder.
_PERIODS_EACH = 20


@dataclass(frozen=True)
class Controls:
    """The columns in order: a constant, yearly waves, weekdays, and the extras.

    The extras are the covariates, the rivals' prices and, with instruments, two columns for the
    part of the price that they do not explain.
    """

    periods_per_year: float
    waves: int
    weekdays: bool
    covariates: int
    rivals: int
    instrumented: bool

    @staticmethod
    def of(sales: Sales, rivals: int) -> "Controls":
        year, covariates = sales.periods_per_year, len(sales.covariate_names)
        waves = int(np.clip(np.ceil(year / 2) - 1, 0, _WAVES))
        daily = sales.period == "day"
        return Controls(year, waves, daily, covariates, rivals, bool(sales.instrument_names))

    @property
    def spread(self) -> Float[np.ndarray, " controls"]:
        """Each coefficient's prior standard deviation; for waves, as a share of the first's."""
        waves = np.repeat(1 / np.arange(1, self.waves + 1), 2)
        rivals = [1.0, *[0.3] * (self.rivals - 1)][: self.rivals]
        extras = [*[0.5] * self.covariates, *rivals, *[6.0] * 2 * self.instrumented]
        return np.array([3.0, *waves, *[0.5] * 7 * self.weekdays, *extras])

    @property
    def is_yearly(self) -> Bool[np.ndarray, " controls"]:
        column = np.arange(len(self.spread))
        return (column >= 1) & (column <= 2 * self.waves)

    def calendar(self, periods: Places, yearly: bool) -> Float[np.ndarray, "periods columns"]:
        """The columns that depend on the date alone. They are shared, and so cannot be changed."""
        return _calendar(self, np.asarray(periods, np.int64).tobytes(), yearly)


@lru_cache(64)
def _calendar(layout: Controls, dates: bytes, yearly: bool) -> Float[np.ndarray, "periods columns"]:
    periods = np.frombuffer(dates, np.int64)
    angle = np.outer(periods * (2 * np.pi / layout.periods_per_year), np.arange(layout.waves) + 1)
    waves = np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(periods), 2 * layout.waves)
    weekdays = (periods[:, None] % 7 == np.arange(7 * layout.weekdays)) - 1 / 7
    columns = np.hstack([np.ones((len(periods), 1)), waves * yearly, weekdays])
    columns.flags.writeable = False
    return columns


class Extras(NamedTuple):
    """Centred and scaled columns, held near the range that the fit saw.

    Attributes:
        values: 0 where not `known`.
        size: What one unit of each covariate or rival's price is in the file.
        doubt: The variance of log units that values beyond that range add.
    """

    values: Float[np.ndarray, "periods extras"]
    known: Bool[np.ndarray, "periods extras"]
    size: Float[np.ndarray, " columns"]
    doubt: Periods


def scale_extras(
    series: Series, rivals: Float[np.ndarray, "periods rivals"], fitted: Flags
) -> Extras:
    """Scale covariates by the `fitted` periods alone. Rivals' log prices keep their scale."""
    values, covariates = np.hstack([series.covariates, rivals]), series.covariates.shape[1]
    known = np.isfinite(values)
    counts = np.maximum(known[fitted].sum(axis=0), 1)
    centre = np.where(known, values, 0)[fitted].sum(axis=0) / counts
    values = np.where(known, values - centre, 0)
    low, high = values[fitted].min(axis=0), values[fitted].max(axis=0)
    varies = high - low > 1e-9 * np.abs(centre)
    size = np.sqrt((values[fitted] ** 2).sum(axis=0) / counts)
    size = np.maximum(
        size, np.maximum(_SHARE_OF_RANGE * (high - low), _SHARE_OF_MEAN * abs(centre))
    )
    size[covariates:], size[size == 0] = 1, 1
    near = np.clip(values, low - _REACH * (high - low), high + _REACH * (high - low)) * varies
    beyond = np.linalg.norm((values - near) / size, axis=1)
    # A blip or two show only their own periods' noise, and nothing about a far larger move.
    blips = np.sum(np.abs(values[fitted]) > (high - low) / 2, axis=0) <= _BLIPS
    near *= ~(blips & (np.abs(values - near) > 2 * (high - low)))
    size[:covariates] *= max(_PERIODS_EACH * varies[:covariates].sum() / fitted.sum(), 1)
    return Extras(near / size, known, size, np.minimum(_DOUBT_BEYOND * beyond, _MOST_DOUBT) ** 2)


def first_stage(
    price: Periods,
    instruments: Float[np.ndarray, "periods instruments"],
    controls: Float[np.ndarray, "periods controls"],
    fitted: Flags,
) -> tuple[Float[np.ndarray, "periods 2"], float]:
    """What instruments and controls leave of the log price and of the price, and their F statistic.

    With these as controls, only the moves that the instruments explain inform the price effect.
    """
    known = np.isfinite(instruments)
    centre = np.where(known, instruments, 0)[fitted].sum(0) / np.maximum(known[fitted].sum(0), 1)
    centred = np.where(known, instruments - centre, 0)
    centred /= np.abs(centred[fitted]).max(axis=0) + 1e-300
    targets = np.column_stack([np.log(price), price / price[fitted].mean()])

    def left_by(columns: np.ndarray) -> tuple[np.ndarray, float, int]:
        coefficients, _, rank, _ = np.linalg.lstsq(columns[fitted], targets[fitted])
        left = targets - columns @ coefficients
        return left, float(np.sum(left[fitted, 0] ** 2)), int(rank)

    _, before, rank_before = left_by(controls)
    left, after, rank = left_by(np.hstack([controls, centred]))
    explained = (before - after) / max(rank - rank_before, 1)
    return left, explained * max(int(fitted.sum()) - rank, 0) / (after + 1e-12)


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
