"""Forecasts of units, at the file's own prices or at others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from .._tabular import Tabular
from ..sales._timeline import later_times
from ._calibrate import calibrate, last_recorded
from ._fit import Fit
from ._product import ProductFit
from ._storage import is_fit_file, load_fit
from .category._groups import Group
from .category._offsets import Surroundings, surroundings
from .history._arrays import held
from .history._prices import SAME_PRICE
from .series._design import Design
from .series._diagnosis import assumptions, failure, price_moved
from .series._model import Model
from .series._prediction import predict_coming, predict_gaps

_DEFAULT_PERIODS = 13
_MOST_PERIODS = 10_000
# A mean above this many times the most ever sold at such a price is withheld. Such a price is any
# that is not lower by more than a fifth.
_BEYOND_HISTORY = 10.0
_SUCH_A_PRICE = 0.8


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

    Each product is answered for on its own: its rivals keep the prices in their own rows, and then
    their regular prices.

    Args:
        sales: A `Fit`, the path of a saved one, or anything that `calibrate` takes.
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
    sales = load_fit(sales) if is_fit_file(sales) else sales
    if isinstance(sales, Fit) and options:
        raise InputError(
            f"{', '.join(options)} cannot change a finished fit. Pass options to calibrate instead."
        )
    fit = sales if isinstance(sales, Fit) else calibrate(sales, **{"backtest": False, **options})
    indices = sorted(map(fit._index, asked)) if by_name else range(len(fit))

    rows, skipped, warnings, file_end = [], {}, {}, last_recorded(fit.sales)
    wanted = {index: asked.get(fit.products[index].name, common) for index in indices}
    shelves: dict[int, Surroundings | str] = {}
    for group in filter(Group.has_effects, fit._groups):
        try:
            shelves |= _shelves(fit, group, wanted, periods)
        except Exception as error:
            shelves |= dict.fromkeys(group.members, failure(error))
    for index in indices:
        product = fit.products[index]
        try:
            own = shelves.get(index)
            if not isinstance(own, str):
                own = _forecast_one(fit, index, wanted[index], periods, own)
        except Exception as error:
            own = failure(error)
        if isinstance(own, str):
            skipped[product.name] = own
            continue
        rows += own
        if cautions := _cautions(fit._fitted[index][0], product, own, file_end):
            warnings[product.name] = cautions
    return Forecasts(tuple(rows), skipped, warnings)


def _shelves(
    fit: Fit, group: Group, wanted: dict[int, np.ndarray | None], periods: int | None
) -> dict[int, Surroundings]:
    """The shelves of a group's series, for as long as any of them is wanted."""
    members = [index for index in group.members if index in fit._fitted]
    designs = {index: fit._fitted[index][0].design for index in members}
    stops = [
        design.series.first_period + len(_requested(design, wanted[index], periods)[1])
        for index, design in designs.items()
        if index in wanted
    ]
    if not stops:
        return {}
    resting = [fit.products[at].regular_price if fit._is_on_sale(at) else np.nan for at in members]
    own = replace(group, product=group.product[np.isin(group.members, members)])
    histories = [design.history for design in designs.values()]
    return dict(zip(members, surroundings(own, histories, max(stops), resting), strict=True))


def _forecast_one(
    fit: Fit, index: int, prices: np.ndarray | None, periods: int | None, shelf: Surroundings | None
) -> list[Forecast] | str:
    """One product's rows, or the reason why it has none."""
    product = fit.products[index]
    if index not in fit._fitted:
        return str(product.reason)
    model, run = fit._fitted[index]
    design = model.design
    places, path = _requested(design, prices, periods)
    reason = _refusal(product, path[places], len(places))
    if reason is not None:
        return reason
    past, coming = places[places < design.end], places[places >= design.end] - design.end
    offset = 0.0
    if shelf is not None:
        offsets, _ = shelf.at(design.history.in_todays_money(path, np.arange(len(path))))
        offset = offsets[design.end : len(path)]
    later = predict_coming(model, run, path[design.end :], offset)[:, coming]
    summary = np.hstack([predict_gaps(model, run, past), later])
    reason = _beyond_history(design, design.history.in_todays_money(path[places], places), summary)
    if reason is not None:
        return reason
    times = later_times(design.series.times, fit.sales.period, len(path))
    return [
        Forecast(product.name, times[place], float(path[place]), mean, median, (low, high))
        for place, (mean, median, low, high) in zip(places, summary.T.tolist(), strict=True)
    ]


def _beyond_history(design: Design, prices: np.ndarray, summary: np.ndarray) -> str | None:
    """The last guard, which knows nothing of the model: why these forecasts cannot be shown."""
    history = design.history
    sold = np.flatnonzero(history.seen.units[: design.end] > 0)
    order = sold[np.argsort(history.price[sold])]
    most_from = np.maximum.accumulate(history.seen.units[order][::-1])[::-1]
    lowest = _SUCH_A_PRICE * np.minimum(prices, history.price[order[-1]])
    most = most_from[np.searchsorted(history.price[order], lowest)]
    wild = ~(np.isfinite(summary).all(axis=0) & (summary[0] <= _BEYOND_HISTORY * most))
    if not wild.any():
        return None
    return (
        f"The forecast is withheld: it is over {_BEYOND_HISTORY:g} times the most that ever sold "
        f"at such a price ({most[wild.argmax()]:g}). Try prices nearer to those charged so far, or "
        "fewer periods."
    )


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


def _refusal(product: ProductFit, prices: np.ndarray, rows: int) -> str | None:
    if rows == 0:
        return (
            "No row has a price and no units. Add such rows for the coming periods, or give the "
            "prices to try."
        )
    if np.ptp(product.price_range) <= SAME_PRICE * product.current_price and _beyond(
        product, prices, 2 * SAME_PRICE
    ):
        return (
            f"The price never moved from {product.current_price:g}, so sales at another price "
            "cannot be predicted. Forecast at that price, or try another for a few periods."
        )
    return None


def _cautions(
    model: Model, product: ProductFit, rows: list[Forecast], file_end: int
) -> tuple[str, ...]:
    history, prices = model.design.history, np.array([row.price for row in rows])
    cautions = []
    if _beyond(product, prices, 0.02):
        low, high = product.price_range
        cautions.append(
            f"Sales were only seen at prices from {low:g} to {high:g}. Beyond them the forecast "
            "rests on the shape of the demand curve alone."
        )
    moved = np.abs(prices / product.current_price - 1).max() > 2 * SAME_PRICE
    if (price_moved(model.design) or moved) and not model.posterior.falls:
        cautions.append(
            "Demand does not clearly fall with price in this history, so do not read the forecast "
            "as the effect of a price change."
        )
    if history.extras.doubt[history.end :].any():
        cautions.append(
            "A covariate goes well beyond its past values. Its effect is not carried that far, "
            "and the interval is wider."
        )
    if history.price_blind:
        cautions.append(
            "The price is known in too few periods to learn its effect, so the forecast ignores it."
        )
    return (*cautions, *assumptions(history, file_end))


def _beyond(product: ProductFit, prices: np.ndarray, slack: float) -> bool:
    low, high = product.price_range[0], max(product.price_range[1], product.supported_range[1])
    return bool(prices.min() < low * (1 - slack) or prices.max() > high * (1 + slack))
