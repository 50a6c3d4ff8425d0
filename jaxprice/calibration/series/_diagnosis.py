"""Why a series gets no advice, or deserves caution, in words that name the remedy."""

import numpy as np
from jaxtyping import Int

from ...sales._sales import Series
from ..history._history import History, recorded_periods
from ..history._prices import SAME_PRICE, usable_prices
from ._backtest import Backtest
from ._design import Design
from ._model import Model

_LEAST_TO_FIT = 6
_LEAST_TO_ADVISE = 12
# Below this many units, ties at the top are chance.
_LEAST_STOCK = 20
_LEAST_SALES = 8
# With more of the periods sold out than this, the level of demand is a guess.
_MOST_SOLD_OUT = 0.8
# The usual bar for a first stage's F statistic (Staiger and Stock, 1997).
_STRONG_INSTRUMENTS = 10.0

BROKE_DOWN = (
    "The fit broke down numerically. Look for absurdly large or small units or covariates, and "
    "correct or empty those cells."
)


def refusal_before_fit(series: Series) -> str | None:
    """Why the series cannot even be forecast."""
    if series.problem is not None:
        return series.problem
    units = series.units[recorded_periods(series)]
    if len(units) < _LEAST_TO_FIT:
        return _too_short(len(units))
    if not units.any():
        return (
            "Nothing was sold in any period. Check the units column, or wait until there are sales."
        )
    return None


def failure(error: Exception) -> str:
    """The reason for a product on which something unforeseen went wrong."""
    return (
        f"This product could not be handled ({type(error).__name__}: {error}). Look for odd values "
        "in its rows. If there are none, please report this as a fault in jaxprice."
    )


def refusal_of_history(history: History) -> str | None:
    """Why what is left of a history, without the periods not on sale, cannot be fitted."""
    periods = history.learned_from
    if len(periods) < _LEAST_TO_FIT:
        return " ".join([_too_short(len(periods)), *history.availability.notes])
    if history.seen.censored[periods].mean() > _MOST_SOLD_OUT:
        return (
            "The shelf was empty in nearly every period, so sales say little about demand. Stock "
            "more for a while, or check that the out-of-stock column is 0 for a full shelf."
        )
    return None


def staleness(history: History, file_end: int) -> tuple[str | None, bool]:
    """A sentence if the records stop well before the file's, and whether that rules out advice."""
    series, year = history.series, history.layout.periods_per_year
    silent = file_end - series.first_period - history.end
    sold = np.flatnonzero(history.seen.units[: history.end] > 0)
    # A slow seller's records often stop early, at its last sale.
    usual_wait = (sold[-1] - sold[0] + 1) / len(sold)
    if silent < max(min(year / 6, 28), 3, 4 * usual_wait):
        return None, False
    return (
        f"Its last sale was in {series.times[sold[-1]]}, and its records stop {_periods(silent)} "
        "before the file's. If it is still on sale, add its later rows.",
        silent > max(year / 2, 6 * usual_wait),
    )


def refusal_after_fit(model: Model, file_end: int) -> str | None:
    """Why the fit cannot support a price."""
    design, history = model.design, model.design.history
    stale, too_stale = staleness(history, file_end)
    if too_stale and design.observed.sum() >= _LEAST_TO_ADVISE:
        return stale
    if history.availability.withdrawn:
        return f"{history.availability.notes[-1]} If it is back on sale, add those sales."
    if history.availability.season[:3].max() < 0.5:
        return (
            "It is out of season: next to nothing sold at this time in past years. Run this again "
            "when the season starts."
        )
    if history.price_blind:
        return (
            "Too few sales: the price is only known in periods with a sale, and too few of those "
            "repeat a price. Give the shelf price for every period, or use longer periods."
        )
    if design.observed.sum() < _LEAST_TO_ADVISE:
        return _too_short(int(design.observed.sum()))
    if (sales := int(np.sum(history.seen.units[history.learned_from] > 0))) < _LEAST_SALES:
        return (
            f"Too few sales: {_periods(sales)} sold anything, where {_LEAST_SALES} are needed. "
            "Wait for more, or add up the sales of several stores."
        )
    low, high = history.supported_range
    if high <= low * (1 + SAME_PRICE) and (price_moved(design) or history.inflation):
        moved = "with inflation" if history.inflation else "in an odd period or two"
        return (
            f"The price moved only {moved}, which does not show its effect on sales. Try a price "
            "about 10% higher or lower for a few periods, then run this again."
        )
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


def assumptions(history: History, file_end: int) -> list[str]:
    """What was read into a history, which forecasts and advice both rest on."""
    series, events, year = history.series, history.events, history.layout.periods_per_year
    notes = list(history.availability.notes)
    if stale := staleness(history, file_end)[0]:
        notes.append(stale)
    if history.inflation:
        notes.append(
            f"Prices rose steadily, by {np.expm1(history.inflation * year):.0%} a year. That was "
            "taken as inflation, so past prices are counted in today's money."
        )
    if events.coming_growth:
        notes.append(
            f"Sales are taken to go on {'growing' if events.coming_growth > 0 else 'shrinking'}, "
            f"by {abs(np.expm1(events.coming_growth)):.1%} a period at first."
        )
    steps = [spell for spell in events.spells if spell.stop >= history.end]
    if steps and (last := max(steps)).start >= history.end - year / 2:
        notes.append(
            f"Sales changed by {np.expm1(last.size):+.0%} in {series.times[last.start]}, for no "
            "reason in the file. That is taken to last."
        )
    if history.instrument_strength < _STRONG_INSTRUMENTS:
        notes.append(
            f"The instruments are weak (first-stage F = {history.instrument_strength:.1f}, where "
            f"{_STRONG_INSTRUMENTS:g} is needed), so the price effect may be far off. Find a "
            "column that moves the price more, or run a price test."
        )
    return notes


def find_warnings(
    model: Model, outliers: Int[np.ndarray, " outliers"], backtest: Backtest | None, file_end: int
) -> tuple[str, ...]:
    design, series = model.design, model.design.series
    units = series.units[design.observed]
    warnings = assumptions(design.history, file_end)
    costs = series.cost[np.isfinite(series.cost)]
    if design.history.inflation and len(costs) and np.ptp(costs) == 0:
        warnings.append(
            f"The cost is {costs[-1]:g} throughout, although prices rose. Check that it is today's."
        )
    strays = np.flatnonzero((series.price > 0) & ~usable_prices(series))
    if len(strays):
        warnings.append(
            f"Left out {_periods(len(strays))} with a price far from all others, such as "
            f"{series.price[strays[0]]:g} in {series.times[strays[0]]}. Check for a typing slip."
        )
    empty = int(np.sum(series.units[outliers] == 0))
    if empty:
        warnings.append(
            f"Set aside {_periods(empty)} with no sales that price cannot explain, as if out of "
            "stock. Where stock ran out, say so with --out-of-stock, or leave the units empty."
        )
    if len(outliers) - empty > max(0.05 * len(units), 2):
        warnings.append(
            f"Set aside {_periods(len(outliers) - empty)} of {len(units)} whose sales price cannot "
            "explain. If they were promotions or holidays, add those as a covariate."
        )
    capped = int(np.sum(units == units.max()))
    unflagged = series.out_of_stock is None and design.counts is None
    if (
        unflagged
        and units.max() >= _LEAST_STOCK
        and max(3, 0.04 * len(units)) < capped < len(units)
    ):
        warnings.append(
            f"Sales stop at exactly {units.max():g} in {_periods(capped)}, as if stock ran out. "
            "That hides demand at low prices, so the advice may be too high. Mark those "
            "periods with --out-of-stock."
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
    extras = extras[:, : design.layout.covariates + design.layout.rivals]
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
