"""Why a series gets no advice, or deserves caution, in words that name the remedy."""

import numpy as np
from jaxtyping import Int

from ...sales._sales import Series
from ._backtest import Backtest
from ._design import Design, observed_periods, usable_prices
from ._model import Model

_LEAST_TO_FIT = 6
_LEAST_TO_ADVISE = 12
# Below this many units, ties at the top are chance.
_LEAST_STOCK = 20
# Prices closer than this share differ only by rounding.
SAME_PRICE = 0.005

BROKE_DOWN = (
    "The fit broke down numerically. Look for absurdly large or small units or covariates, and "
    "correct or empty those cells."
)


def refusal_before_fit(series: Series) -> str | None:
    """Why the series cannot even be forecast."""
    if series.problem is not None:
        return series.problem
    units = series.units[observed_periods(series)]
    if len(units) < _LEAST_TO_FIT:
        return _too_short(len(units))
    if not units.any():
        return (
            "Nothing was sold in any period. Check the units column, or wait until there are sales."
        )
    return None


def refusal_after_fit(model: Model) -> str | None:
    """Why the fit cannot support a price."""
    design = model.design
    if design.observed.sum() < _LEAST_TO_ADVISE:
        return _too_short(int(design.observed.sum()))
    if not price_moved(design):
        return (
            "The price never moved, so its effect on sales is unknown. Try a price about 10% "
            "higher or lower for a few periods, then run this again."
        )
    if model.posterior.rises:
        return (
            "Demand rises with price in this history, usually because prices went up when demand "
            "was high. Add what drove demand as a covariate, or run a price test."
        )
    if not model.posterior.falls:
        return (
            "Demand does not clearly fall with price: the price changes were too small or too few "
            "to stand out from the noise. Run a price test with larger changes."
        )
    return None


def price_moved(design: Design) -> bool:
    return bool(np.ptp(design.price[: design.end][design.observed[: design.end]]) > SAME_PRICE)


def find_warnings(
    model: Model, outliers: Int[np.ndarray, " outliers"], backtest: Backtest | None
) -> tuple[str, ...]:
    design, series = model.design, model.design.series
    units = series.units[design.observed]
    warnings = []
    strays = np.flatnonzero(np.isfinite(series.price) & ~usable_prices(series))
    if len(strays):
        warnings.append(
            f"Left out {_periods(len(strays))} with a price far from all others, such as "
            f"{series.price[strays[0]]:g} in {series.times[strays[0]]}. Check for a typing slip."
        )
    empty = int(np.sum(series.units[outliers] == 0))
    if empty:
        warnings.append(
            f"Set aside {_periods(empty)} with no sales that price cannot explain, as if out of "
            "stock. Where stock ran out, leave the units empty."
        )
    if len(outliers) - empty > max(0.05 * len(units), 2):
        warnings.append(
            f"Set aside {_periods(len(outliers) - empty)} of {len(units)} whose sales price cannot "
            "explain. If they were promotions or holidays, add those as a covariate."
        )
    capped = int(np.sum(units == units.max()))
    if units.max() >= _LEAST_STOCK and max(3, 0.04 * len(units)) < capped < len(units):
        warnings.append(
            f"Sales stop at exactly {units.max():g} in {_periods(capped)}, as if stock ran out. "
            "That hides demand at low prices, so the advice may be too high. Leave those "
            "units empty."
        )
    if np.mean(units == 0) > 0.3:
        warnings.append(
            f"{np.mean(units == 0):.0%} of periods sold nothing, so the fit is rough. Add sales up "
            "over longer periods."
        )
    changes = int(np.sum(np.abs(np.diff(design.price[design.observed])) > SAME_PRICE))
    if 0 < changes < 4:
        warnings.append(
            f"The price changed only {('once', 'twice', 'three times')[changes - 1]}, so anything "
            "else that happened then looks like its effect. A price test would settle it."
        )
    log_price, extras = np.log(design.price[design.observed]), design.extras[design.observed]
    log_price -= log_price.mean()
    left = log_price - extras @ np.linalg.lstsq(extras, log_price)[0]
    if changes and left @ left < 0.05 * (log_price @ log_price):
        warnings.append(
            "The price moved almost in step with the covariates, so its effect cannot be told from "
            "theirs. Leave out any covariate that only restates the price, such as a discount."
        )
    form, kind = model.reported
    if kind == 2 and model.posterior.weight[form, 2] @ model.posterior.mean[form, 2, :, 2] < 0:
        warnings.append(
            "Sales jump after a price cut by more than they fall after a rise, which favours "
            "promotions. Advertising that is not in the file, or customers stocking up, looks the "
            "same, and then promotions earn less than predicted."
        )
    if backtest is not None and backtest.error > 1.5 * backtest.baseline_error + 0.02:
        warnings.append(
            f"A plain regression predicted the last {_periods(len(backtest.periods))} better "
            f"(error {backtest.baseline_error:.2f} against {backtest.error:.2f} in log units). "
            "Something may have changed lately: move the price in small steps."
        )
    return tuple(warnings)


def _too_short(count: int) -> str:
    return (
        f"The history is too short: {_periods(count)} with a price and sales, where "
        f"{_LEAST_TO_ADVISE} are needed. Add earlier sales, or wait for more."
    )


def _periods(count: int) -> str:
    return f"{count} period{'s' * (count != 1)}"
