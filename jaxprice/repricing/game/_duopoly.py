from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._errors import InputError
from ._demand import Demand


class RandomMoves(eqx.Module):
    """Moves at random times, in place of a fixed reaction time.

    In each step we move, or the rival moves, or neither does. Sales follow the move. The
    fixed reaction time that comes closest is `own / (own + rival)`.

    Args:
        own: The probability that we move in a step.
        rival: The probability that the rival moves in a step. At most `1 − own`.
        step: The length of a step, in periods. With seasons, a horizon or a simulation, a
            period must be a whole number of steps.
    """

    own: Float[Array, ""]
    rival: Float[Array, ""]
    step: float = eqx.field(static=True)

    def __init__(self, own: Any, rival: Any, step: float = 0.1) -> None:
        self.own = jnp.asarray(own, dtype=float)
        self.rival = jnp.asarray(rival, dtype=float)
        self.step = float(step)
        if not 0 < self.step < float("inf"):
            raise InputError(f"The step of RandomMoves must be a positive length, not {step}.")


class Duopoly(eqx.Module):
    """Two sellers who take turns to choose prices from a grid, with unlimited stock.

    We move at the start of each period and the rival answers `reaction_time` into it. Both have
    the same demand, cost and discount factor. A seller who charges a while the other charges p
    earns, per period,

        R(a, p) = (a − cost) × demand(a, [p, *passive])

    Args:
        prices: The grid, in ascending order. It need not be even.
        demand: Expected sales per period: a `LogitDemand`, or any JAX function
            `demand(price, others)`, where `others` holds the active rival's price and then the
            passive ones. A list of demands is a cycle of seasons, one period each.
        cost: The cost of a unit.
        discount_factor: What a unit of money is worth one period earlier. Nothing is discounted
            within a period. It may be 1 only with a horizon.
        reaction_time: The share of a period, from 0 to 1, that passes before the rival answers;
            or `RandomMoves`.
        passive: The prices of other sellers, who never move.
    """

    prices: Float[Array, " prices"]
    demand: Demand | tuple[Demand, ...]
    cost: Float[Array, ""]
    discount_factor: Float[Array, ""]
    reaction_time: Float[Array, ""] | RandomMoves
    passive: Float[Array, " passive"]

    def __init__(
        self,
        prices: Any,
        demand: Demand | Sequence[Demand],
        cost: Any = 0.0,
        discount_factor: Any = 0.99,
        reaction_time: Any = 0.5,
        passive: Any = (),
    ) -> None:
        self.prices = jnp.asarray(prices, dtype=float)
        self.demand = tuple(demand) if isinstance(demand, Sequence) else demand
        self.cost = jnp.asarray(cost, dtype=float)
        self.discount_factor = jnp.asarray(discount_factor, dtype=float)
        self.reaction_time = (
            reaction_time
            if isinstance(reaction_time, RandomMoves)
            else jnp.asarray(reaction_time, dtype=float)
        )
        self.passive = jnp.atleast_1d(jnp.asarray(passive, dtype=float))
        if not seasons(self) or not all(map(callable, seasons(self))):
            raise InputError(
                "The demand must be a LogitDemand, a function demand(price, others), or a list "
                "of these with one for each season."
            )


def seasons(game: Duopoly) -> tuple[Demand, ...]:
    return game.demand if isinstance(game.demand, tuple) else (game.demand,)


def moves_per_period(game: Duopoly) -> int:
    """How many chances to move a firm has in a period."""
    if not isinstance(game.reaction_time, RandomMoves):
        return 1
    step = game.reaction_time.step
    count = round(1 / step)
    if abs(count * step - 1) > 1e-6:
        raise InputError(
            "With seasons, a horizon or a simulation, a period must be a whole number of steps. "
            f"Change the step from {step:g} to {1 / max(count, 1):.7g}."
        )
    return count


def stage_count(game: Duopoly, horizon: int | None) -> int:
    """How many rows a strategy needs: the chances to move before the game ends or repeats."""
    if horizon is None and len(seasons(game)) == 1:
        return 1
    return (horizon or len(seasons(game))) * moves_per_period(game)


def intensity(game: Duopoly, period: ArrayLike, price: Array, rival_price: Array) -> Array:
    """Expected sales per period, for prices that broadcast against each other."""

    def everywhere(demand: Demand) -> Array:
        def at(own: Array, other: Array) -> Array:
            sales = jnp.asarray(demand(own, jnp.concatenate([other[None], game.passive])))
            if sales.size != 1:
                raise InputError(
                    f"The demand must return one number, but it returned shape {sales.shape}. "
                    "Its second argument is an array: the rival's price, then the passive ones."
                )
            return sales.reshape(()).astype(own.dtype)

        return jnp.vectorize(at)(*jnp.broadcast_arrays(price, rival_price))

    demands = seasons(game)
    if len(demands) == 1:
        return everywhere(demands[0])
    season = jnp.asarray(period) % len(demands)
    numbers, forms = zip(*(eqx.partition(demand, eqx.is_array) for demand in demands), strict=True)
    layouts = [jax.tree.map(jnp.shape, part) for part in numbers]
    if not (eqx.tree_equal(*forms) and eqx.tree_equal(*layouts)):
        return jax.lax.switch(season, [partial(everywhere, demand) for demand in demands])
    # Seasons of one form are traced once, so that a week of hours compiles as fast as a day.
    chosen = jax.tree.map(lambda *leaves: jnp.stack(leaves)[season], *numbers)
    return everywhere(eqx.combine(chosen, forms[0]))


def profit(game: Duopoly, period: ArrayLike, price: Array, rival_price: Array) -> Array:
    """Expected profit per period. Unusable demand gives +∞, which no maximum can hide."""
    sales = intensity(game, period, price, rival_price)
    return jnp.where((sales >= 0) & (sales < jnp.inf), (price - game.cost) * sales, jnp.inf)


def profit_tables(game: Duopoly) -> Float[Array, "seasons rival own"]:
    """The profit of every price against every price."""
    table = lambda season: profit(game, season, game.prices, game.prices[:, None])
    return jax.vmap(table)(jnp.arange(len(seasons(game))))
