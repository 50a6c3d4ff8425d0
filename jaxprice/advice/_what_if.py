"""How a product's best constant price and its profit move if the fit is off."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..control.periodic._plan_limits import Limits
from ..control.periodic._plan_parts import split, totals
from ..markets._demand import GainLoss, price_as_seen
from ..markets._outlook import OneProduct
from ._advice import Advice
from ._outcomes import grid_peak
from ._plans import SEARCH_DRAWS
from ._recommend import planned_shelves
from ._shelves import Shelf, map_shelves

BUMP = 0.1
INPUTS = ("cost", "slope", "reference_effect", "adaptation")
_PRICES = 17


class Response(NamedTuple):
    """The relative changes in the best constant price and in its profit."""

    price: float
    profit: float


def responses(advice: Advice) -> dict[str, dict[str, Response]]:
    """By product and by input: the result of solving again with that input `BUMP` higher."""
    found = {}
    for groups, shelves in planned_shelves(advice):
        for members, changes in zip(groups, map_shelves(_changes, shelves), strict=True):
            for index, rows in zip(members, changes.tolist(), strict=False):
                if advice.products[index].price is not None:
                    named = zip(INPUTS, rows, strict=True)
                    found[advice.products[index].product] = {n: Response(*row) for n, row in named}
    return found


def _changes(shelf: Shelf) -> Float[Array, "n inputs 2"]:
    horizon = len(shelf.plan)
    alone = split(*shelf.markets.some(SEARCH_DRAWS).outlooks(horizon, shelf.constant), shelf.plan)

    def solve(product: OneProduct, limits: Limits, bumps: Array) -> Array:
        low, high = limits.window(limits.last, 0)
        prices = low + (high - low) * np.linspace(0, 1, _PRICES, dtype=low.dtype)
        earned = totals(_bumped(product, limits.last, bumps), jnp.tile(prices, (horizon, 1)).T)
        return jnp.stack(grid_peak(prices, earned.mean(1)))

    bumps = 1 + BUMP * jnp.eye(len(INPUTS) + 1, len(INPUTS), k=-1)
    solved = jax.vmap(jax.vmap(solve, (None, None, 0)), (0, 0, None))(alone, shelf.limits, bumps)
    return (solved[:, 1:] - solved[:, :1]) / (jnp.abs(solved[:, :1]) + 1e-30)


def _bumped(product: OneProduct, price: Array, bumps: Float[Array, " inputs"]) -> OneProduct:
    market, demand = product.market, product.market.demand
    cost, slope, effect, adaptation = bumps
    # The curve turns about the current price, where sales are known.
    pivot = price_as_seen(demand.form, price)
    intercept = demand.intercept + (slope - 1) * demand.slope * pivot
    effects = GainLoss(effect * demand.gain, effect * demand.loss)
    demand = type(demand)(demand.form, intercept, slope * demand.slope, effects)
    return eqx.tree_at(
        lambda own: (own.market.demand, own.market.cost, own.market.adaptation),
        product,
        (demand, cost * market.cost, adaptation * market.adaptation),
    )
