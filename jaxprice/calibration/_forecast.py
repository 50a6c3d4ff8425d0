"""Forecasts of units, at the file's own prices or at others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from .._tabular import Tabular
from ..markets._demand import Form, demand_index
from ..markets._reference_step import reference_path
from ..sales._timeline import later_times
from ._calibrate import calibrate
from ._fit import Fit
from ._product import ProductFit
from .series._design import Design, held
from .series._diagnosis import SAME_PRICE, price_moved
from .series._gaussians import normal_cdf
from .series._level_filter import noise_size, price_index
from .series._model import Model, Sample
from .series._replay import Replay
from .series._scenarios import Units

_DRAWS = 1024
_DEFAULT_PERIODS = 13
_MOST_PERIODS = 10_000
# The normal law counts for this many periods beside the shape of past surprises.
_NORMAL_PERIODS = 40

# The mean, the median and the two ends of the interval.
_Summary = Float[np.ndarray, "4 periods"]


class Forecast(NamedTuple):
    """One product in one period. `units` is the mean, and `interval` holds 90% of outcomes."""

    product: str
    time: str | int
    price: float
    units: float
    median: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Tabular):
    """The result of `forecast`. Iterating gives its rows.

    Attributes:
        rows: In time order within each product.
        skipped: By product, why it has no forecast, with the remedy.
        warnings: By product, reasons for caution.
    """

    rows: tuple[Forecast, ...]
    skipped: dict[str, str]
    warnings: dict[str, tuple[str, ...]]

    def __iter__(self) -> Iterator[Forecast]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Forecasts({len(self)} rows, {len(self.skipped)} series skipped)"

    def _columns(self) -> dict[str, list[Any]]:
        columns = {name: [getattr(row, name) for row in self] for name in Forecast._fields[:-1]}
        ends = {"low": 0, "high": 1}
        return columns | {name: [row.interval[end] for row in self] for name, end in ends.items()}


def forecast(
    sales: Any, *, prices: Any = None, periods: int | None = None, **options: Any
) -> Forecasts:
    """Predict units sold, with 90% intervals.

    By default this predicts the rows that have a price and no units. With `prices` it answers
    "what if I charge this?" for the periods after the last recorded sales. Each price moves the
    reference price for the periods after it. Covariates come from the file's rows where it has
    them, and are otherwise at their usual values, with wider intervals.

    Args:
        sales: A `Fit`, or anything that `calibrate` takes.
        prices: One price to hold, a sequence with one price per coming period, or a dict of
            either by product. A dict leaves the other products out.
        periods: How many coming periods to predict. The last price is held to fill them. By
            default the length of the sequence, or for one price the file's own coming periods,
            or 13. Without `prices`, the file's coming prices are used, then the last is held.
        **options: Passed to `calibrate`.

    Raises:
        InputError: If a price is not positive or a product is unknown.
    """
    if periods is not None and not (isinstance(periods, Integral) and 0 < periods <= _MOST_PERIODS):
        raise InputError(f"periods={periods!r} must be a whole number from 1 to {_MOST_PERIODS:,}.")
    by_name = isinstance(prices, Mapping)
    asked = {name: _checked(own) for name, own in prices.items()} if by_name else {}
    common = None if by_name or prices is None else _checked(prices)
    if isinstance(sales, Fit) and options:
        raise InputError(
            f"{', '.join(options)} cannot change a finished fit. Pass options to calibrate instead."
        )
    fit = sales if isinstance(sales, Fit) else calibrate(sales, **{"backtest": False, **options})
    indices = sorted(map(fit._index, asked)) if by_name else range(len(fit))

    rows, skipped, warnings = [], {}, {}
    for index in indices:
        product = fit.products[index]
        if index not in fit._fitted:
            skipped[product.name] = product.reason
            continue
        model, run = fit._fitted[index]
        design = model.design
        places, path = _requested(design, asked.get(product.name, common), periods)
        reason = _refusal(model, product, path[places], len(places))
        if reason is not None:
            skipped[product.name] = reason
            continue
        past, coming = places[places < design.end], places[places >= design.end] - design.end
        summary = np.hstack(
            [_gaps(model, run, past), _coming(model, run, path[design.end :])[:, coming]]
        )
        times = later_times(design.series.times, fit.sales.period, len(path))
        for place, (mean, median, low, high) in zip(places, summary.T.tolist(), strict=True):
            price = float(path[place])
            rows.append(Forecast(product.name, times[place], price, mean, median, (low, high)))
        if cautions := _cautions(model, product, path[places]):
            warnings[product.name] = cautions
    return Forecasts(tuple(rows), skipped, warnings)


def _checked(prices: Any) -> np.ndarray:
    try:
        values = np.asarray(prices, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    usable = np.all(np.isfinite(values) & (values > 0))
    if values.ndim > 1 or not 0 < values.size <= _MOST_PERIODS or not usable:
        raise InputError(
            f"Cannot forecast at prices {prices!r}. Give a positive number, or a sequence of them "
            "with one for each coming period."
        )
    return values


def _requested(
    design: Design, prices: np.ndarray | None, periods: int | None
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " periods"]]:
    """The periods to predict, and the price in every period up to the last of them."""
    series, end = design.series, design.end
    priced = np.isfinite(series.price) & (series.price > 0)
    path = held(series.price, priced)
    if prices is None and periods is None:
        return np.flatnonzero(priced & np.isnan(series.units)), path
    if prices is not None:
        own = len(prices) if prices.ndim else len(path) - end
        periods = periods or own or _DEFAULT_PERIODS
        path = np.append(path[:end], prices)
    places = np.arange(end + (periods or 0))
    return places[end:], path[np.minimum(places, len(path) - 1)]


def _refusal(model: Model, product: ProductFit, prices: np.ndarray, rows: int) -> str | None:
    if rows == 0:
        return (
            "No row has a price and no units. Add such rows for the coming periods, or give the "
            "prices to try."
        )
    if not price_moved(model.design) and _beyond(product, prices, 2 * SAME_PRICE):
        return (
            f"The price never moved from {product.current_price:g}, so sales at another price "
            "cannot be predicted. Forecast at that price, or try another for a few periods."
        )
    return None


def _cautions(model: Model, product: ProductFit, prices: np.ndarray) -> tuple[str, ...]:
    cautions = []
    if _beyond(product, prices, 0.02):
        low, high = product.price_range
        cautions.append(
            f"Sales were only seen at prices from {low:g} to {high:g}. Beyond them the forecast "
            "rests on the shape of the demand curve alone."
        )
    if price_moved(model.design) and not model.posterior.falls:
        cautions.append(
            "Demand does not clearly fall with price in this history, so do not read the forecast "
            "as the effect of a price change."
        )
    return tuple(cautions)


def _beyond(product: ProductFit, prices: np.ndarray, slack: float) -> bool:
    low, high = product.price_range
    return bool(prices.min() < low * (1 - slack) or prices.max() > high * (1 + slack))


def _coming(model: Model, run: Replay, prices: Float[np.ndarray, " periods"]) -> _Summary:
    """The periods after the last recorded sales."""
    if len(prices) == 0:
        return np.empty((4, 0))
    design, sample = model.design, model.sample(_DRAWS, (0,))
    form, price = sample.form, prices[:, None] / design.price_scale
    reference = reference_path(sample.reference, price, sample.adaptation)[:-1]

    size = noise_size(price, model.evidence.tilt)[:, form]
    loading = np.where(form == Form.linear, size, 1)
    level, drift = (part.T for part in sample.coming_level(len(price), loading.T))
    periods = design.end + np.arange(len(price))
    base = design.controls(periods) @ sample.controls.T + level
    seen = price_index(form, price), price_index(form, reference)
    centre = demand_index(*seen, base, sample.slope, sample.gain, sample.loss)
    unknown = design.unknown_variance(periods, sample.controls.mean(axis=0))[:, None]
    spread = np.sqrt(sample.white_variance * size**2 + drift + unknown)
    return _summary(model, run, sample, centre, spread, (drift - sample.level_doubt) / 2)


def _gaps(model: Model, run: Replay, periods: Int[np.ndarray, " periods"]) -> _Summary:
    """Periods inside the history, each from the sales before it."""
    if len(periods) == 0:
        return np.empty((4, 0))
    sample = model.sample(_DRAWS, (0,))
    centre, spread = (part[:, periods][sample.form].T for part in (run.prediction, run.spread))
    return _summary(model, run, sample, centre, spread, 0.0)


def _summary(
    model: Model,
    run: Replay,
    sample: Sample,
    centre: Float[np.ndarray, "periods draws"],
    spread: Float[np.ndarray, "periods draws"],
    convexity: Float[np.ndarray, "periods draws"] | float,
) -> _Summary:
    """`convexity` is what a log mean needs besides the smearing of one whole one-step surprise."""
    design, is_linear = model.design, sample.form == Form.linear
    log_mean = np.minimum(Units.of(model).origin[sample.form] + centre + convexity, 300)
    # Linear demand can go below zero and sales cannot, so its mean is that of the outcomes.
    floored = np.maximum(design.units_scale * (1 + centre + spread * sample.surprise), 0)
    mean = np.where(is_linear, floored, np.exp(log_mean)).mean(axis=1)
    outcomes = design.units(centre + spread * _surprises(design, run, sample), is_linear)
    return np.vstack([mean, np.quantile(outcomes, [0.5, 0.05, 0.95], axis=1)])


def _surprises(design: Design, run: Replay, sample: Sample) -> Float[np.ndarray, " draws"]:
    """Standard surprises with the skew and tails of the past ones, outliers included."""
    past = np.sort(((design.responses() - run.prediction) / run.spread)[:, design.observed])
    count = past.shape[1]
    rank = np.minimum(normal_cdf(sample.surprise) * count, count - 1).astype(int)
    # Surprises in the fitted periods are a little smaller than those to come.
    own = past[sample.form, rank] * (1 + 3 / count)
    return (count * own + _NORMAL_PERIODS * sample.surprise) / (count + _NORMAL_PERIODS)
