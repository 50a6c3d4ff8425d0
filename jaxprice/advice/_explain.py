"""From a planner's outcome to advice in the user's units and in plain words."""

import math

import numpy as np

from ..calibration._product import ProductFit
from ..control.periodic._plan_limits import SLACK
from ..sales._sales import Series
from ._advice import Gain, GainSources, PriceTest, ProductAdvice
from ._figures import as_gain, bands, interval
from ._outcomes import Outcome, ProductOutcome
from ._plans import is_cycle
from ._rules import Rules
from ._shelves import SETTLING, Shelf
from ._suggested_test import TEST_PERIODS

# A price test is suggested where doubt about demand costs this share of profit.
_WORTH_TESTING = 0.01
_LARGE_GAIN = 0.25
_AT_HIGHEST = "At the highest price that the history supports. A higher one may be better: test it."
_RIVALS_NAMED = 5
# Each round of replies shrinks by the share of sales that come from rivals, which is about half.
_REPLIES = 8
# A plan may promise this many times the best period ever, to allow for growth.
_BEYOND_HISTORY = 3.0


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
    fit: ProductFit,
    series: Series,
    shelf: Shelf,
    outcomes: Outcome,
    place: int,
    rules: Rules,
    names: list[str],
) -> ProductAdvice:
    """The advice for the product in one place on a shelf, whose products have these names."""
    outcome = ProductOutcome(*(np.asarray(field[place], float) for field in outcomes.products))  # pyright: ignore
    if reason := _beyond_history(fit, series, outcome, rules):
        return decline(fit, reason, rules)
    allowed = lambda price: rules.exact(fit, float(price), fit.current_price)
    plan = [fit.current_price]
    for price in shelf.plan[: rules.periods, place].tolist():
        plan.append(rules.exact(fit, price, plan[-1]))
    plan = plan[1:]
    constant, cycles = allowed(shelf.constant[place]), is_cycle(np.array(plan))

    # The draws disagree about the next price as they do about the constant one. In a cycle either
    # end may be the best start.
    doubt = np.array(interval(outcome.own_best_price)) - shelf.constant[place]
    doubt = doubt if len(set(plan)) == 1 else doubt - np.median(doubt)
    ends = np.array([min(plan), max(plan)] if cycles else plan[:1] * 2) + doubt
    low, high = min(allowed(ends[0]), plan[0]), max(allowed(ends[1]), plan[0])
    baseline = np.asarray(outcome.baseline_profit)
    gain = as_gain(outcome.gain, baseline)
    reason = _binding(fit, plan[0], rules)
    if reason == _AT_HIGHEST:
        # An odd high price is no ground for advice, but the best price may lie as far out.
        high = max(high, fit.price_range[1])
    curve = baseline + np.asarray(outcome.curve_gain)
    test_low, test_high, block = outcome.test.tolist()
    test = PriceTest(allowed(test_low), allowed(test_high), round(block), TEST_PERIODS)
    in_doubt = outcome.worth_of_knowing > _WORTH_TESTING
    at_regular = np.interp(fit.regular_price, outcome.curve_prices, outcome.curve_gain.mean(1))
    settled = shelf.plan[-SETTLING // 2 :, place]
    return ProductAdvice(
        product=fit.name,
        status="ok" if reason is None else "at_bound",
        reason=reason,
        warnings=(*fit.warnings, *_cautions(fit, plan, gain, cycles)),
        fit=fit,
        price_test=test if in_doubt and test.low < test.high else None,
        price=plan[0],
        price_interval=(low, high),
        plan=tuple(plan),
        is_cycle=cycles,
        steady_price=float(settled.mean()) if np.ptp(shelf.plan[:, place]) else plan[0],
        profit_gain=gain,
        extra_profit=float(np.mean(outcome.gain)),
        gain_sources=GainSources(*outcome.sources.tolist()),
        takes_from=_takes_from(shelf, outcomes, place, names),
        constant_price=constant,
        constant_gain=as_gain(outcome.constant_gain, baseline),
        reference_bands=bands(outcomes.reference[place]),
        profit_bands=bands(outcomes.profit[place]),
        profit_curve=np.insert(bands(curve)[::2], [0, 1], [outcome.curve_prices, curve.mean(1)], 0),
        _importance=max(float(outcome.gain.mean() - at_regular), 0.0),
    )


def with_joint_doubt(shelf: Shelf, outcomes: Outcome) -> Outcome:
    """Each draw's best prices once its rivals' prices have moved to their best too.

    A product's best margin is its own markup plus the margins on the sales that it would lose to
    the others, so their errors add to its own.
    """
    count, limits = len(shelf.regular), shelf.limits
    substitution, weights = (field[:, None] for field in _diversion(shelf, outcomes))
    alone = outcomes.products.own_best_price[:count] - shelf.constant[:, None]
    room = [(bound - shelf.constant)[:, None] for bound in (limits.low, limits.high)]
    moves, lost = alone, substitution / (1 - substitution * weights + 1e-9)
    for _ in range(_REPLIES):
        others = np.sum(weights * moves, axis=0) - weights * moves
        moves = np.clip(alone + lost * others, *room)
    best = shelf.constant[:, None] + moves
    return outcomes._replace(products=outcomes.products._replace(own_best_price=best))


def _diversion(shelf: Shelf, outcomes: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Product i takes the share substitution[i] · weights[j] of its extra demand from product j."""
    substitution = shelf.markets.rivalry.substitution.mean(axis=0)
    weights = substitution * np.maximum(outcomes.units[: len(substitution)], 0)
    return substitution, weights / (weights.sum() + 1e-300)


def _takes_from(shelf: Shelf, outcomes: Outcome, place: int, names: list[str]) -> dict[str, float]:
    substitution, weights = _diversion(shelf, outcomes)
    shares = substitution[place] * weights
    closest = [at for at in np.argsort(-shares)[: _RIVALS_NAMED + 1] if at != place]
    return {names[at]: float(shares[at]) for at in closest[:_RIVALS_NAMED] if shares[at] > 0}


def is_overclaimed(outcomes: Outcome, place: int) -> bool:
    """Whether a gain is a large part of the product's profit, and yet may well be next to none."""
    gain, profit = outcomes.products.gain[place], outcomes.products.own_profit[place]
    return bool(gain.mean() > _LARGE_GAIN * abs(profit) and interval(gain)[0] < gain.mean() / 10)


def _beyond_history(
    fit: ProductFit, series: Series, outcome: ProductOutcome, rules: Rules
) -> str | None:
    """The last guard, which knows nothing of the model: why this gain cannot be shown."""
    if not all(np.isfinite(field).all() for field in outcome):
        return "The fitted demand gives no finite profit over these prices. Narrow the bounds."
    # The most that it ever sold in a period, at the widest margin allowed.
    most = rules.periods * np.nanmax(series.units) * (rules.price_range(fit)[1] - fit.cost)
    if outcome.own_profit > _BEYOND_HISTORY * most:
        return (
            "The fit promises far more profit than this product has ever made, so the advice is "
            "withheld. Check its history for slips, or run a price test."
        )
    return None


def _binding(fit: ProductFit, price: float, rules: Rules) -> str | None:
    """The bound or rule that the first price rests on."""
    low, high = rules.on_step(*rules.bounds(fit))
    near = lambda bound: math.isclose(price, bound, rel_tol=2 * SLACK)
    if near(high) and (rules.max_price is not None or not near(low) or rules.min_price is None):
        if rules.max_price is not None:
            return "Held down by --max-price."
        return _AT_HIGHEST
    if near(low):
        if rules.min_price is not None:
            return "Held up by --min-price."
        return "At the lowest price that the history supports. A lower one may be better: test it."
    if any(map(near, rules.on_step(*rules.price_range(fit)))):
        return "Moves as far as --max-move allows."
    if any(map(near, rules.window(fit, fit.current_price))):
        return "Moves as far as --max-change allows."
    return None


def _cautions(fit: ProductFit, plan: list[float], gain: Gain | None, cycles: bool) -> list[str]:
    cautions = []
    low, high = fit.price_range[0], max(fit.price_range[1], fit.supported_range[1])
    if min(plan) < low * 0.995 or max(plan) > high * 1.005:
        cautions.append("The plan leaves the prices tried so far, so its gain is an extrapolation.")
    if gain is None:
        cautions.append("The current price earns no profit, so the gain is given only in money.")
    elif fit.current_price < fit.regular_price:
        cautions.append(
            "The current price is a promotion. This product's gain is against keeping it that low, "
            "and the totals are against the regular price."
        )
    elif gain.mean > _LARGE_GAIN:
        cautions.append("Try so large a gain on a small scale first. Other shops may answer.")
    if cycles:
        cautions.append(
            "A high-low cycle earns less than stated if customers learn to wait for the low "
            "price, or stock up at it."
        )
    return cautions
