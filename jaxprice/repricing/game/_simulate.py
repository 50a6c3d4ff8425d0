"""Price paths and sales."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._checks import as_count
from ..._errors import InputError
from ..._numerics._loops import steps_in_a_turn
from ..._results import RESULTS
from ._checked_call import Inspection, as_strategy, refuse_if_large, run
from ._duopoly import Duopoly, RandomMoves, intensity, moves_per_period
from ._rule import Rule


class Paths(eqx.Module):
    """Simulated prices and sales, phase by phase.

    Prices hold within a phase. A period has two phases, before and after the rival's reply; with
    `RandomMoves` each step is a phase.

    Attributes:
        time: When each phase starts, in periods.
        duration: How long it lasts.
        price: Our price.
        rival_price: The rival's.
        units: Our sales, which are Poisson.
        rival_units: The rival's.
        profit: Our discounted profit on each path. Its mean is `value` at the start.
        rival_profit: The rival's, counted as `rival_value` is: with a fixed reaction time, from
            its first reply on.
        cycle_length: The mean number of periods from one restart of the price war to the next,
            over all paths. A restart is a climb of our price from the lowest third of its range
            to the highest. 0 if no path has two restarts.
        cycle_depth: The mean fall in our price between restarts, from highest to lowest.
        result: A `RESULTS` code.
    """

    time: Float[Array, " phases"]
    duration: Float[Array, " phases"]
    price: Float[Array, "paths phases"]
    rival_price: Float[Array, "paths phases"]
    units: Int[Array, "paths phases"]
    rival_units: Int[Array, "paths phases"]
    profit: Float[Array, " paths"]
    rival_profit: Float[Array, " paths"]
    cycle_length: Float[Array, ""]
    cycle_depth: Float[Array, ""]
    result: RESULTS


def simulate(
    game: Duopoly,
    own: Any,
    rival: Any,
    *,
    start: Any,
    periods: int,
    key: PRNGKeyArray,
    paths: int = 1,
    throw: bool = True,
) -> Paths:
    """Play a pair of strategies and draw the sales.

    Args:
        game: The game.
        own: Our strategy, pure or mixed, for all time or by season or period.
        rival: The rival's strategy.
        start: The rival's price at the start. With `RandomMoves` it is ours too, unless a pair
            `(our price, rival's price)` is given.
        periods: How many periods to play.
        key: The source of randomness.
        paths: How many independent paths to play.
        throw: Whether a failure raises. Otherwise it is left in `result`.
    """
    start = jnp.asarray(start, dtype=float)
    if start.shape not in ((), (2,)):
        raise InputError("`start` must be one price, or a pair: our price and the rival's.")
    sizes = as_count("periods", periods), as_count("paths", paths)
    pair = as_strategy(own), as_strategy(rival)
    return run(_simulate, game, *pair, start, key, *sizes, throw=throw)


def _draw(rule: Rule, stage: Array, answered: Array, chance: Array) -> Array:
    """One reply on each path, from a uniform draw."""
    if rule.is_pure:
        return rule.at(stage)[0, answered]
    passed = (jnp.cumsum(rule.weight, axis=0)[:-1, answered] <= chance).sum(0)
    return rule.at(stage)[passed, answered]


def _simulate(
    inspection: Inspection,
    game: Duopoly,
    own: Any,
    rival: Any,
    start: Array,
    key: PRNGKeyArray,
    periods: int,
    paths: int,
) -> Paths:
    inspection.game(game, endless=False)
    mine = inspection.rule(game, own, periods, "own strategy")
    theirs = inspection.rule(game, rival, periods, "rival's strategy")
    first = inspection.place(game, jnp.broadcast_to(start, (2,)), "start")
    timing = game.reaction_time
    per_period = moves_per_period(game) if isinstance(timing, RandomMoves) else 2
    refuse_if_large(game, 16 * periods * per_period * paths, f"Simulating {paths:,} paths")
    phase = jnp.arange(periods * per_period)
    period = phase // per_period
    moves_key, sales_key = jax.random.split(key)
    mover, chance = jax.random.uniform(moves_key, (2, len(phase), paths))

    if isinstance(timing, RandomMoves):
        stage, time, duration = phase, phase * timing.step, jnp.full(len(phase), timing.step)
        we_move = mover < timing.own
        they_move = ~we_move & (mover < timing.own + timing.rival)
        discount = rival_discount = game.discount_factor**time
    else:
        they_move = phase % 2 == 1
        we_move = ~they_move
        stage, time = period, period + they_move * timing
        duration = jnp.where(they_move, 1 - timing, timing)
        discount = game.discount_factor**period
        # The rival's periods run from one of its replies to the next.
        rival_discount = jnp.concatenate([jnp.zeros(1), discount[:-1]])

    def play(state: tuple[Array, Array], turn: tuple[Array, ...]) -> tuple[Any, Any]:
        (ours, other), (stage, we_move, they_move, chance) = state, turn
        state = (
            jnp.where(we_move, _draw(mine, stage, other, chance), ours),
            jnp.where(they_move, _draw(theirs, stage, ours, chance), other),
        )
        return state, jnp.stack(state)

    state = jnp.full(paths, first[0]), jnp.full(paths, first[1])
    turns, unroll = (stage, we_move, they_move, chance), steps_in_a_turn(8)
    prices = game.prices[lax.scan(play, state, turns, unroll=unroll)[1]]
    rates = jax.vmap(lambda period, both: intensity(game, period, both, both[::-1]))(period, prices)
    inspection.finite_demand(rates, rates >= 0)
    means = jnp.where(inspection.failed, 0, rates * duration[:, None, None])
    units = jax.random.poisson(sales_key, means)
    discounts = jnp.stack([discount, rival_discount], axis=1)[:, :, None]
    profits = inspection.unless_failed((discounts * (prices - game.cost) * units).sum(0))
    prices = inspection.unless_failed(prices)
    length, depth = _measure_cycles(time, prices[:, 0])
    by_path = prices[:, 0].T, prices[:, 1].T, units[:, 0].T, units[:, 1].T
    return Paths(time, duration, *by_path, profits[0], profits[1], length, depth, inspection.result)


def _measure_cycles(time: Array, prices: Float[Array, "phases paths"]) -> tuple[Array, Array]:
    # The range is that of the later half, as the first prices may never come back.
    settled = prices[len(prices) // 2 :]
    low, third = settled.min(0), jnp.ptp(settled, axis=0) / 3

    def watch(state: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[Any, Any]:
        (was_low, began, top, bottom), (time, price) = state, now
        restart = was_low & (price > low + 2 * third) & (third > 0)
        whole = restart & (began >= 0)
        cycle = jnp.where(whole, jnp.stack([jnp.ones_like(top), time - began, top - bottom]), 0)
        return (
            (was_low & ~restart) | (price < low + third),
            jnp.where(restart, time, began),
            jnp.where(restart, price, jnp.maximum(top, price)),
            jnp.where(restart, price, jnp.minimum(bottom, price)),
        ), cycle.sum(1)

    state = jnp.zeros(low.shape, bool), -jnp.ones_like(low), prices[0], prices[0]
    cycles = lax.scan(watch, state, (time, prices), unroll=steps_in_a_turn(8))[1]
    count, length, depth = cycles.sum(0)
    return length / jnp.maximum(count, 1), depth / jnp.maximum(count, 1)
