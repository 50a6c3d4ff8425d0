"""The plan with the highest profit expected over the draws, and its simulated outcomes."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._catalogue import map_chunks, on_cpu
from ._case import SETTLING, ByDraw, Case, PerDraw, Scalar
from ._price_test import best_test
from ._rules import Rules
from ._worth import Worth, future_worth

_CPU_CHUNK = 4
_ACCELERATOR_CHUNK = 128
_FINE_PRICES = 129
_SEARCH_PRICES = 21
# A changing plan must beat the constant one by this share of profit to be worth the trouble.
_WORTH_CHANGING = 2e-4


class Outcome(NamedTuple):
    """Profits are discounted sums over the plan's periods, with the worth of what is left behind.

    Attributes:
        plan: The advised prices.
        steady_price: The mean price once the plan has settled.
        constant_price: The best single price.
        best_first_price: Each draw's own best price for the first period.
        baseline_profit: Of the baseline, without what it leaves behind.
        gain: Of the plan over the baseline.
        constant_gain: Of the constant price over the baseline.
        worth_of_knowing: The mean gain in constant-price profit from knowing which draw is true.
        curve_prices: Constant prices over the whole range, from the cost up.
        curve_gain: Their gains over the baseline.
        reference: The reference price in each period of the plan.
        profit: Each period's profit, undiscounted, with the noise in sales.
        test: The low price, high price and block length of the price test that teaches the most.
    """

    plan: Float[Array, " periods"]
    steady_price: Scalar
    constant_price: Scalar
    best_first_price: PerDraw
    baseline_profit: PerDraw
    gain: PerDraw
    constant_gain: PerDraw
    worth_of_knowing: Scalar
    curve_prices: Float[Array, " prices"]
    curve_gain: Float[Array, "prices draws"]
    reference: Float[Array, "periods draws"]
    profit: Float[Array, "periods draws"]
    test: Float[Array, " 3"]


def decide(
    make_case: Callable[[int], Case], count: int, rules: Rules, mesh: Mesh | None = None
) -> Iterator[Outcome]:
    """The outcomes of `count` cases in order, as NumPy arrays, a chunk in memory at a time."""
    size = (_CPU_CHUNK if on_cpu(mesh) else _ACCELERATOR_CHUNK) * (1 if mesh is None else mesh.size)
    chunks = [range(first, min(first + size, count)) for first in range(0, count, size)]

    def load(chunk: range) -> Case:
        cases = [make_case(index) for index in chunk]
        cases += cases[-1:] * (size - len(cases))
        return Case(*map(np.stack, zip(*cases, strict=True)))  # pyright: ignore[reportArgumentType]

    program = _program(not rules.constant, not rules.constant and rules.max_change is not None)
    for chunk, outcomes in zip(chunks, map_chunks(program, load, chunks, mesh), strict=True):
        for row in range(len(chunk)):
            yield Outcome(*(field[row] for field in outcomes))


@cache
def _program(dynamic: bool, limited: bool) -> Callable[[Case], Outcome]:
    return jax.vmap(partial(_decide, dynamic=dynamic, limited=limited))


def _decide(case: Case, *, dynamic: bool, limited: bool) -> Outcome:
    periods = len(case.shift)
    held_worth, own_worth, pooled_worth = future_worth(case, dynamic=dynamic, limited=limited)
    one = jnp.ones_like(case.cost)
    low, high = case.window(one)
    spread = lambda count: np.linspace(0, 1, count, dtype=one.dtype)
    prices = case.allowed(jnp.append(low + (high - low) * spread(_FINE_PRICES), one), low, high)
    cheapest = jnp.maximum(case.low, case.cost)
    curve_prices = cheapest + (case.high - cheapest) * spread(_SEARCH_PRICES)
    # Under the log forms a season scales the future along with the present.
    scales = case.discount_factor * jnp.where(case.form == 0, 1, jnp.exp(case.shift))
    last_weight = case.discount_factor ** (periods - 1) * scales[-1]

    constants = jnp.tile(jnp.concatenate([prices, curve_prices]), (periods, 1))
    earned, left = _simulate(case, jnp.column_stack([constants, case.baseline]))[:2]
    totals = earned + last_weight * held_worth.at(one, left)
    options = totals[: prices.size]
    best = jnp.argmax(options.mean(1))
    constant = prices[best]

    plans = jnp.full((1, periods + SETTLING), constant)
    best_first = own_constant = prices[jnp.argmax(options, axis=0)]
    if dynamic:
        plans = jnp.concatenate([plans, _roll_out(case, own_worth, pooled_worth, scales)])
        first, now = prices[:, None], case.reference_price
        ahead = own_worth.at(first, now + case.learned * (first - now))
        worth = case.profit(first, now, case.shift[0]) + scales[min(1, periods - 1)] * ahead
        best_first = prices[jnp.argmax(worth, axis=0)]

    plan_earned, plan_left, reference, units = _simulate(case, plans[:, :periods].T)
    last = plans[:, periods - 1, None]
    plan_worth = last_weight * own_worth.at(last, plan_left)
    # Both sides end on the plan's last price, so only their reference prices are compared.
    gains = plan_earned - earned[-1] + plan_worth - last_weight * own_worth.at(last, left[-1])
    handicap = _WORTH_CHANGING * jnp.abs(plan_earned[0].mean()) * (np.arange(len(plans)) > 0)
    chosen = jnp.argmax((plan_earned + plan_worth).mean(1) - handicap)
    plan, units = plans[chosen], units[:, chosen]

    surprise = case.noise * case.sales_shock
    sold = jnp.where(
        case.form == 0, units + surprise, units * jnp.exp(surprise - case.noise**2 / 2)
    )
    return Outcome(
        plan=plan[:periods],
        steady_price=plan[-SETTLING // 2 :].mean(),
        constant_price=constant,
        best_first_price=best_first,
        baseline_profit=earned[-1],
        gain=gains[chosen],
        constant_gain=gains[0],
        worth_of_knowing=options.max(0).mean() - options[best].mean(),
        curve_prices=curve_prices,
        curve_gain=totals[prices.size : -1] - totals[-1],
        reference=reference[:, chosen],
        profit=(plan[:periods, None] - case.cost) * jnp.maximum(sold, 0),
        test=best_test(case, own_constant),
    )


def _next_reference(case: Case, reference: ByDraw, price: ByDraw, shock: PerDraw) -> ByDraw:
    """One period on, with the periodic market's exact mean and variance."""
    mean = reference + case.learned * (price - reference)
    variance = case.learned * (mean - case.learned * price / 2) / case.adaptation
    return jnp.maximum(mean + case.volatility * jnp.sqrt(variance) * shock, 1e-3)


def _simulate(
    case: Case, plans: Float[Array, "periods plans"]
) -> tuple[Array, Array, Array, Array]:
    """Discounted profit and last reference price; then reference prices and units by period."""

    def period(carry: tuple[Array, Array, Scalar], inputs: tuple[Array, ...]) -> tuple:
        (earned, reference, discount), (prices, shift, shock) = carry, inputs
        price = prices[:, None]
        earned += discount * case.profit(price, reference, shift)
        following = _next_reference(case, reference, price, shock)
        seen = reference, case.units(price, reference, shift)
        return (earned, following, discount * case.discount_factor), seen

    reference = jnp.broadcast_to(case.reference_price, (plans.shape[1], case.form.size))
    start = jnp.zeros_like(reference), reference, jnp.ones_like(case.cost)
    (earned, left, _), seen = jax.lax.scan(period, start, (plans, case.shift, case.reference_shock))
    return earned, left, *seen


def _roll_out(
    case: Case, own: Worth, pooled: Worth, scales: Float[Array, "periods draws"]
) -> Float[Array, "2 periods+settling"]:
    """Two plans, each greedy for one view of the future, with every draw's own reference price."""
    spread = np.linspace(0, 1, _SEARCH_PRICES, dtype=case.cost.dtype)
    # The pooled market follows the mean reference price of the draws in which it matters.
    weights = case.gain + case.loss
    weights = weights * jnp.where(case.form == 0, 1, case.units(case.low, case.low)) + 1e-20
    weights /= weights.sum()

    def period(carry: tuple[Array, Array], inputs: tuple[PerDraw, ...]) -> tuple:
        (last, reference), (shift, scale, shock) = carry, inputs
        low, high = case.window(last)

        def zoom(_: int, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best, start, end = found
            kept = jnp.stack([last, best, reference @ weights])
            prices = case.allowed(
                jnp.concatenate([kept, start + (end - start) * spread[:, None]]), low, high
            )
            price = prices[..., None]
            following = reference + case.learned * (price - reference)
            own_view = (scale * own.at(price[:, 0], following[:, 0])).mean(-1)
            pooled_view = pooled.at(price[:, 1], (following[:, 1] @ weights)[:, None])[:, 0]
            ahead = jnp.stack([own_view, scale.mean() * pooled_view], axis=1)
            choice = jnp.argmax(case.profit(price, reference, shift).mean(-1) + ahead, axis=0)
            best, reach = prices[choice, np.arange(2)], (end - start) / (_SEARCH_PRICES - 1)
            return best, best - reach, best + reach

        price = jax.lax.fori_loop(0, 2, zoom, (last, low, high))[0]
        return (price, _next_reference(case, reference, price[:, None], shock)), price

    # After the plan's own periods, demand is at its long-run level.
    calm = ((0, SETTLING), (0, 0))
    scales = jnp.concatenate([scales[1:], scales[-1:]])
    scales = jnp.pad(scales, calm, constant_values=case.discount_factor)
    inputs = jnp.pad(case.shift, calm), scales, jnp.pad(case.reference_shock, calm)
    start = jnp.ones(2, case.cost.dtype), jnp.stack([case.reference_price] * 2)
    return jax.lax.scan(period, start, inputs)[1].T
