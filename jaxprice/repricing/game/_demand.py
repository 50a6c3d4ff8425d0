from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._errors import InputError

Demand = Callable[[Float[Array, ""], Float[Array, " others"]], Any]


class LogitDemand(eqx.Module):
    """Expected sales per period, as a logit in five features of the market.

    With our price a and the K other sellers' prices p:

        sales    = market_size / (1 + exp(−coefficients · features))
        features = (1, rank, a − min p, K, (a + Σ p) / (K + 1))
        rank     = 1 + #{p < a} + ½ #{p = a}

    Args:
        coefficients: The intercept, then the effects of our rank, of our gap to the cheapest
            other seller, of the number of other sellers, and of the average price.
        market_size: Shoppers per period, which is the most that a seller can expect to sell.
    """

    coefficients: Float[Array, "5"]
    market_size: Float[Array, ""]

    def __init__(self, coefficients: Any, *, market_size: Any = 1.0) -> None:
        self.coefficients = jnp.asarray(coefficients, dtype=float)
        self.market_size = jnp.asarray(market_size, dtype=float)
        if self.coefficients.shape[-1:] != (5,):
            raise InputError(
                "LogitDemand takes five coefficients (intercept, rank, gap, number of other "
                f"sellers, average price), not an array of shape {self.coefficients.shape}."
            )

    def __call__(self, price: Any, others: Any) -> Float[Array, ""]:
        """Expected sales per period at `price`, when the other sellers charge `others`."""
        others = jnp.atleast_1d(jnp.asarray(others, dtype=float))
        intercept, rank, gap, sellers, level = self.coefficients
        count = len(others)
        # A passive seller's 19.99 must tie with a grid's 19.990000000000002.
        rounding = 4 * jnp.finfo(others.dtype).eps * jnp.abs(others)
        tied = jnp.where(price < others - rounding, 0, rank / 2)
        behind = jnp.where(price > others + rounding, rank, tied).sum()
        # Grouped by price, so that a table of all pairs computes each group once a row or column.
        average = level / (count + 1)
        theirs = intercept + rank + sellers * count - gap * others.min() + average * others.sum()
        utility = (gap + average) * price + theirs + behind
        return self.market_size * jax.nn.sigmoid(utility)
