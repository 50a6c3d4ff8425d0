"""From a planner's outcome to advice in the user's units and in plain words."""

import math

import numpy as np
from jaxtyping import ArrayLike, Float

from ..calibration._product import ProductFit
from ..control.periodic._plan_limits import SLACK
from ..sales._sales import Series
from ._advice import Gain, PriceTest, ProductAdvice
from ._outcomes import Outcome, ProductOutcome
from ._plans import is_cycle
from ._rules import Rules
from ._shelves import SETTLING, Shelf
from ._suggested_test import TEST_PERIODS

# A price test is suggested where doubt about demand costs this share of profit.
_WORTH_TESTING = 0.01
_LARGE_GAIN = 0.25


def decline(fit: ProductFit, reason: str, rules: Rules) -> ProductAdvice:
    """No advice. Where the prices tried are too close together, a test of wider ones."""
    test = None
    low, high = fit.price_range
    if fit.reason is not None and fit.form is not None and high < 1.2 * low:
        change = 0.1 if rules.max_change is None else rules.max_change / (2 + rules.max_change)
        swing = min(change, 0.1) * fit.current_price
        low = max(fit.current_price - swing, rules.min_price or 0, np.nan_to_num(fit.cost))
        high = min(fit.current_price + swing, rules.max_price or math.inf)
        low, high = rules.on_step(low, high)
        test = PriceTest(float(low), float(high), 3, TEST_PERIODS) if low < high else None
    return ProductAdvice(
        product=fit.name,
        status="no_advice",
        reason=reason,
        warnings=fit.warnings,
        fit=fit,
        price_test=test,
    )


def explain(
    fit: ProductFit, series: Series, shelf: Shelf, outcomes: Outcome, place: int, rules: Rules
) -> ProductAdvice:
    """The advice for the product in one place on a shelf."""
    outcome = ProductOutcome(*(np.asarray(field[place], float) for field in outcomes.products))  # pyright: ignore
    if not all(np.isfinite(field).all() for field in outcome):
        reason = "The fitted demand gives no finite profit over these prices. Narrow the bounds."
        return decline(fit, reason, rules)
    allowed = lambda price: rules.exact(fit, float(price), fit.current_price)
    plan = [fit.current_price]
    for price in shelf.plan[: rules.periods, place].tolist():
        plan.append(rules.exact(fit, price, plan[-1]))
    plan = plan[1:]
    constant, cycles = allowed(shelf.constant[place]), is_cycle(np.array(plan))

    # The draws disagree about the next price as they do about the constant one. In a cycle either
    # end may be the best start.
    doubt = np.array(_interval(outcome.own_best_price)) - shelf.constant[place]
    doubt = doubt if len(set(plan)) == 1 else doubt - np.median(doubt)
    ends = np.array([min(plan), max(plan)] if cycles else plan[:1] * 2) + doubt
    baseline = np.asarray(outcome.baseline_profit)
    gain = _as_share(np.asarray(outcome.gain), baseline)
    reason = _binding(fit, plan[0], rules)
    curve = baseline + np.asarray(outcome.curve_gain)
    test_low, test_high, block = outcome.test.tolist()
    test = PriceTest(allowed(test_low), allowed(test_high), round(block), TEST_PERIODS)
    in_doubt = outcome.worth_of_knowing > _WORTH_TESTING
    settled = shelf.plan[-SETTLING // 2 :, place]
    return ProductAdvice(
        product=fit.name,
        status="ok" if reason is None else "at_bound",
        reason=reason,
        warnings=(*fit.warnings, *_cautions(fit, series, plan, gain, cycles)),
        fit=fit,
        price_test=test if in_doubt and test.low < test.high else None,
        price=plan[0],
        price_interval=(min(allowed(ends[0]), plan[0]), max(allowed(ends[1]), plan[0])),
        plan=tuple(plan),
        is_cycle=cycles,
        steady_price=float(settled.mean()) if np.ptp(shelf.plan[:, place]) else plan[0],
        profit_gain=gain,
        extra_profit=float(np.mean(outcome.gain)),
        constant_price=constant,
        constant_gain=_as_share(np.asarray(outcome.constant_gain), baseline),
        reference_bands=_bands(outcomes.reference[place]),
        profit_bands=_bands(outcomes.profit[place]),
        profit_curve=np.insert(
            _bands(curve)[::2], [0, 1], [outcome.curve_prices, curve.mean(1)], 0
        ),
    )


def _bands(draws: Float[ArrayLike, "*batch draws"]) -> Float[np.ndarray, "3 *batch"]:
    # With few draws, NumPy's default quantiles would hold less than 90%.
    return np.quantile(np.asarray(draws), [0.05, 0.5, 0.95], axis=-1, method="hazen")


def _interval(draws: Float[ArrayLike, " draws"]) -> tuple[float, float]:
    low, _, high = _bands(draws).tolist()
    return low, high


def _as_share(
    gain: Float[np.ndarray, " draws"], profit: Float[np.ndarray, " draws"]
) -> Gain | None:
    if profit.mean() <= 0:
        return None
    # A draw that earns next to nothing would make any gain look enormous.
    shares = gain / np.maximum(profit, profit.mean() / 4)
    shares = np.where(np.abs(shares) < 1e-6, 0, shares)
    mean = float(gain.mean() / profit.mean()) if shares.any() else 0.0
    low, high = _interval(shares)
    return Gain(mean, (min(low, mean), max(high, mean)), float(np.mean(shares < 0)))


def _binding(fit: ProductFit, price: float, rules: Rules) -> str | None:
    """The bound or rule that the first price rests on."""
    low, high = rules.on_step(*rules.price_range(fit))
    near = lambda bound: math.isclose(price, bound, rel_tol=2 * SLACK)
    if near(high) and (rules.max_price is not None or not near(low) or rules.min_price is None):
        if rules.max_price is not None:
            return "Held down by --max-price."
        return "At the highest price tried so far. A higher one may be better: test it."
    if near(low):
        if rules.min_price is not None:
            return "Held up by --min-price."
        return "At the lowest price tried so far. A lower one may be better: test it."
    if any(map(near, rules.window(fit, fit.current_price))):
        return "Moves as far as --max-change allows."
    return None


def _cautions(
    fit: ProductFit, series: Series, plan: list[float], gain: Gain | None, cycles: bool
) -> list[str]:
    cautions = []
    low, high = fit.price_range
    if min(plan) < low * 0.995 or max(plan) > high * 1.005:
        cautions.append("The plan leaves the prices tried so far, so its gain is an extrapolation.")
    usual = float(np.median(series.price[np.isfinite(series.price + series.units)][-13:]))
    if gain is None:
        cautions.append("The current price earns no profit, so the gain is given only in money.")
    elif fit.current_price < 0.9 * usual:
        cautions.append(
            "The current price is well below the usual one, as in a promotion. The gain is against "
            "keeping it that low."
        )
    elif gain.mean > _LARGE_GAIN:
        cautions.append(
            "Try so large a gain on a small scale first. Part of it may be sales taken from your "
            "other products, and rivals may answer."
        )
    if cycles:
        cautions.append(
            "A high-low cycle earns less than stated if customers learn to wait for the low "
            "price, or stock up at it."
        )
    return cautions
