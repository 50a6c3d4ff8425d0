"""Strategies as users write them: prices."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._errors import InputError
from ._duopoly import Duopoly


class Mixed(eqx.Module):
    """A firm that draws one of several strategies afresh for every reply.

    Args:
        strategies: The pure strategies, all of one shape.
        probabilities: One for each strategy, summing to 1. With shape `(strategies, prices)`
            they depend on the price that is being answered, and each column sums to 1.
    """

    strategies: Float[Array, "strategies *stages prices"]
    probabilities: Float[Array, " strategies"] | Float[Array, "strategies prices"]

    def __init__(self, strategies: Any, probabilities: Any) -> None:
        if isinstance(strategies, list | tuple) and len(set(map(_shape, strategies))) != 1:
            raise InputError("Mixed needs one or more strategies, all of the same shape.")
        self.strategies = jnp.asarray(strategies, dtype=float)
        self.probabilities = jnp.asarray(probabilities, dtype=float)


def _shape(strategy: Any) -> tuple[int, ...]:
    return jnp.asarray(strategy).shape


def undercut(game: Duopoly, step: Any = None, floor: Any = None) -> Float[Array, " prices"]:
    """The strategy that answers a price a with max(a − step, floor).

    Args:
        game: The game, for its grid.
        step: How far to undercut; 0 matches the price. By default, to the next price on the
            grid. A reply between two grid prices goes to the lower.
        floor: The lowest reply; by default the cost. A floor between two grid prices goes to
            the higher.

    Returns:
        The reply to each price on the grid.
    """
    floor = game.cost if floor is None else jnp.asarray(floor, dtype=float)
    return _undercut(game.prices, None if step is None else jnp.asarray(step, dtype=float), floor)


@eqx.filter_jit
def _undercut(prices: Array, step: Array | None, floor: Array) -> Array:
    slack = matching_tolerance(prices)
    if step is None:
        below = jnp.arange(len(prices)) - 1
    else:
        below = jnp.searchsorted(prices - slack, prices - step, side="right") - 1
    lowest = jnp.searchsorted(prices + slack, floor)
    replies = prices[jnp.minimum(jnp.maximum(below, lowest), len(prices) - 1)]
    return jnp.where(jnp.isnan(floor + (0 if step is None else step)), jnp.nan, replies)


def matching_tolerance(prices: Float[Array, " prices"]) -> Float[Array, " prices"]:
    """How far a number may lie from each grid price and still mean it.

    This forgives a trip through float32, but never reaches towards a neighbour.
    """
    gaps = jnp.diff(prices, prepend=-jnp.inf, append=jnp.inf)
    return jnp.minimum(1e-6 * (jnp.abs(prices) + 1e-3), jnp.minimum(gaps[:-1], gaps[1:]) / 4)
