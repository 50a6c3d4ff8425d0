"""What a shelf's plan earns in each of the markets drawn.

A plan is compared with holding other prices for the same periods. Both then go on as well as they
can, so a gain counts what the reference prices and stocks left behind are worth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar
from .._numerics._loops import scan
from ..control._solution import TimeDependent
from ..control.periodic._plan_limits import Limits
from ..control.periodic._plan_parts import in_float32, over_problems, split, totals
from ..markets._demand import Form
from ..markets._outlook import OneProduct, Outlook
from ..simulation._simulate import simulate
from ._shelves import SETTLING, Shelf
from ._suggested_test import best_test

PerDraw = Float[Array, " draws"]

_CURVE_PRICES = 21


class ProductOutcome(NamedTuple):
    """One product's part, in the whole shelf's discounted profit, with the others on their plans.

    Attributes:
        baseline_profit: From holding the current price for the plan's periods.
        own_profit: The product's own, under the plan, on average.
        gain: Of the plan over the baseline.
        constant_gain: Of the best constant price.
        sources: The mean gain in three parts: own profit, the other products', and later periods'.
        own_best_price: Each draw's own best constant price.
        worth_of_knowing: The mean gain from knowing which draw is true, over the product's profit.
        curve_prices: Constant prices over the whole range, from the cost up.
        curve_gain: Their gains.
        test: The low price, high price and block length of the price test that teaches the most.
    """

    baseline_profit: PerDraw
    own_profit: Scalar
    gain: PerDraw
    constant_gain: PerDraw
    sources: Float[Array, " 3"]
    own_best_price: PerDraw
    worth_of_knowing: Scalar
    curve_prices: Float[Array, " prices"]
    curve_gain: Float[Array, "prices draws"]
    test: Float[Array, " 3"]


class ShelfOutcome(NamedTuple):
    """Sums over a shelf's products, which add up over shelves. The baseline is the regular prices.

    Attributes:
        units: Expected, over the plan's periods.
        priced_units: The baseline's units, each times its planned price over its regular one.
        lasting_units: In a period, once shoppers have settled to the regular prices.
        lasting_response: The derivative of that in the log of all prices together.
    """

    baseline_profit: PerDraw
    gain: PerDraw
    baseline_units: Scalar
    units: Scalar
    priced_units: Scalar
    lasting_units: PerDraw
    lasting_response: PerDraw


class Outcome(NamedTuple):
    """What a plan comes to.

    Attributes:
        products: With a first axis of products.
        reference: The reference prices in each period of the plan.
        profit: Each period's profit, undiscounted, with the noise in sales.
        units: Each product's expected units over the plan's periods at the regular prices.
    """

    shelf: ShelfOutcome
    products: ProductOutcome
    reference: Float[Array, "n periods draws"]
    profit: Float[Array, "n periods draws"]
    units: Float[Array, " n"]


def assess(shelf: Shelf) -> Outcome:
    horizon, markets = len(shelf.plan), shelf.markets
    periods = horizon - SETTLING
    alone = split(*markets.outlooks(horizon, shelf.constant), shelf.plan)
    noise = jnp.asarray(markets.products.noise).T
    products = jax.vmap(_assess_product)(
        alone, shelf.limits, shelf.plan.T, shelf.sequel.T, shelf.constant, noise
    )

    def play(market: Outlook, start: Array, key: Array, plan: Array) -> tuple[Array, ...]:
        policy = TimeDependent(lambda _, time: plan[jnp.round(time).astype(int)])
        times = np.arange(periods + 1)
        run = simulate(market, policy, start, horizon, paths=1, key=key, save_at=times, throw=False)
        sold = lambda time, state, prices: market.at(time).units(state, prices)
        states = run.states[0, :-1]
        units = jax.vmap(sold)(times[:-1], states, plan[:periods])
        return run.reward[0], run.rewards[0, -1], states[:, :-1], units

    noisy, starts = markets.outlooks(horizon, shelf.constant, noisy=True)
    path_key, sales_key = jax.random.split(jax.random.key(shelf.seed))
    keys = jax.random.split(path_key, len(starts))
    plans = jnp.stack([shelf.plan, *_followed(shelf.regular, shelf.plan, shelf.sequel)])
    run_all = lambda plan: jax.vmap(play, (0, 0, 0, None), -1)(noisy, starts, keys, plan)
    whole, within, reference, units = jax.vmap(run_all)(plans)

    # Opposite shocks in the two halves of the draws steady the bands.
    shocks = jax.random.normal(sales_key, (periods, 1, len(starts) // 2), units.dtype)
    surprise = noise * jnp.concatenate([shocks, -shocks], axis=-1)
    is_linear = Form.linear == markets.products.form.T
    sold = jnp.where(is_linear, units[0] + surprise, units[0] * jnp.exp(surprise - noise**2 / 2))
    profit = (shelf.plan[:periods] - markets.cost)[..., None] * jnp.maximum(sold, 0)
    reference, profit = reference[0].swapaxes(0, 1), profit.swapaxes(0, 1)
    planned, held = units[0].mean(-1), units[1].mean(-1)
    total = ShelfOutcome(
        within[1],
        whole[0] - _best_sequel(whole[1:, None])[0],
        held.sum(),
        planned.sum(),
        jnp.sum(held * shelf.plan[:periods] / shelf.regular),
        *_lasting(shelf),
    )
    return Outcome(total, products, reference, profit, held.sum(0))


def _lasting(shelf: Shelf) -> tuple[PerDraw, PerDraw]:
    def units(log_factor: Scalar) -> PerDraw:
        prices = shelf.regular * jnp.exp(log_factor)
        sold = lambda market, start: market.at(0).units(start, prices).sum()
        return jax.vmap(sold)(*shelf.markets.settled().outlooks(1, shelf.regular))

    zero = jnp.zeros((), shelf.regular.dtype)
    return jax.jvp(units, (zero,), (zero + 1,))


def _assess_product(
    alone: OneProduct, limits: Limits, plan: Array, sequel: Array, constant: Scalar, noise: PerDraw
) -> ProductOutcome:
    periods = len(plan) - SETTLING

    parts = lambda prices: over_problems(lambda one: _parts(one, prices, periods), alone)
    sequences = [plan, *_followed(limits.last, plan, sequel), *_followed(constant, plan, sequel)]
    earned = jax.vmap(parts)(jnp.stack(sequences))
    planned, held, steady = earned[0], *map(_best_sequel, jnp.split(earned[1:], 2))

    spread = np.linspace(0, 1, _CURVE_PRICES, dtype=plan.dtype)
    cheapest = jnp.clip(alone.market.cost[0], limits.low, limits.high)
    prices = cheapest + (limits.high - cheapest) * spread
    constants = jnp.append(prices, constant)[:, None] * jnp.ones(periods, plan.dtype)
    earned = totals(*in_float32((alone, constants))).astype(plan.dtype)
    curve, at_constant = earned[:-1], earned[-1]
    own_best, own_most = jax.vmap(grid_peak, (None, 1))(prices, curve)
    constant_gain = (steady - held).sum(0)
    return ProductOutcome(
        baseline_profit=held[:2].sum(0),
        own_profit=planned[0].mean(),
        gain=(planned - held).sum(0),
        constant_gain=constant_gain,
        sources=(planned - held).mean(-1),
        own_best_price=own_best,
        worth_of_knowing=(own_most.mean() - grid_peak(prices, curve.mean(1))[1])
        / (jnp.abs(planned[0].mean()) + jnp.finfo(plan.dtype).tiny),
        curve_prices=prices,
        curve_gain=curve - at_constant + constant_gain,
        test=best_test(alone, limits, own_best, noise),
    )


def _followed(price: Array, plan: Array, sequel: Array) -> list[Array]:
    """`price` for the user's periods, followed by the rest of the plan or by `sequel`."""
    held = jnp.broadcast_to(price, plan[:-SETTLING].shape)
    return [jnp.concatenate([held, rest]) for rest in (plan[-SETTLING:], sequel)]


def _best_sequel(earned: Float[Array, "sequels parts draws"]) -> Float[Array, "parts draws"]:
    return earned[jnp.argmax(earned.sum((1, 2)))]


def _parts(product: OneProduct, prices: Array, periods: int) -> Float[Array, " 3"]:
    """Discounted profit: the product's own, the others', and everyone's after `periods`."""

    def period(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (state, sums), (price, time) = carry, inputs
        state, units, others = product.sell(state, price, time)
        own, others = (product.discount(time) * x for x in ((price - cost) * units, others))
        added = jnp.where(time < periods, own, 0), jnp.where(time < periods, others, 0)
        added += (jnp.where(time < periods, 0, own + others),)
        return (state, jax.tree.map(jnp.add, sums, added)), None

    cost, first = product.market.cost, (product.start, (jnp.zeros((), prices.dtype),) * 3)
    (left, (own, others, later)), _ = scan(period, first, (prices, jnp.arange(len(prices))))
    return jnp.stack([own, others, later + product.worth(left, jnp.asarray(len(prices)))])


def grid_peak(
    prices: Float[Array, " grid"], earned: Float[Array, " grid"]
) -> tuple[Scalar, Scalar]:
    """The place and height of the peak on an even grid, by a parabola through three points."""
    middle = jnp.clip(jnp.argmax(earned), 1, len(prices) - 2)
    left, centre, right = earned[middle + np.arange(-1, 2)]
    rise, sag = (right - left) / 2, 2 * centre - left - right
    is_inside = jnp.abs(rise) < sag
    shift = jnp.where(is_inside, rise / jnp.where(is_inside, sag, 1), jnp.sign(rise))
    return prices[middle] + shift * (prices[1] - prices[0]), centre + shift * (
        rise - sag * shift / 2
    )
