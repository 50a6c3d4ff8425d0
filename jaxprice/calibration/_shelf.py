"""Draws of the market for products that are priced together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..markets._category import CategoryMarket
from ..markets._demand import GainLoss, MixedDemand
from ..markets._outlook import Outlook
from ..markets._reference_price import PeriodicMarket
from .series._scenarios import Scenarios

PerDraw = Float[np.ndarray, " draws"]


class Rivalry(NamedTuple):
    """Draws of what links a `CategoryMarket`'s products, and of its `stored` in the next period."""

    substitution: Float[np.ndarray, "draws n"]
    stockpiling: PerDraw
    retention: PerDraw
    concentration: PerDraw
    stored: PerDraw

    @staticmethod
    def none(draws: int, count: int) -> "Rivalry":
        zeros = np.zeros(draws)
        return Rivalry(np.zeros((draws, count)), zeros, zeros, zeros + 1, zeros)


class DrawnShelf(NamedTuple):
    """Equally likely markets as plain arrays, which are quick to make and to stack.

    Attributes:
        products: With a first axis of draws and a last axis of products.
        discount_rate: Per period.
    """

    products: Scenarios
    rivalry: Rivalry
    usual_price: Float[np.ndarray, " n"]
    cost: Float[np.ndarray, " n"]
    discount_rate: float

    def outlooks(self, periods: int, resting_prices: Any, noisy: bool = False) -> tuple[Any, Any]:
        """A batch of `Outlook`s, and their starts. After `shift` ends, its mean holds."""

        def one(own: Scenarios, rivalry: Rivalry) -> tuple[Outlook, Any]:
            effect = GainLoss(own.gain, own.loss)
            demand = MixedDemand(own.form, own.intercept, own.slope, effect)
            products = PeriodicMarket(
                demand, own.adaptation, own.volatility, self.discount_rate, self.cost
            )
            later = jnp.tile(own.shift.mean(0), (periods - len(own.shift), 1))
            market = CategoryMarket(products, self.usual_price, *rivalry[:4])
            outlook = Outlook(market, jnp.concatenate([own.shift, later]), resting_prices, noisy)
            return outlook, jnp.append(own.reference_price, rivalry.stored)

        return jax.vmap(one)(self.products, self.rivalry)

    def some(self, draws: np.ndarray) -> "DrawnShelf":
        products, rivalry = jax.tree.map(lambda field: field[draws], self[:2])
        return self._replace(products=products, rivalry=rivalry)

    def settled(self) -> "DrawnShelf":
        """One average period of these markets, once memory and stocks have caught up."""
        own, rivalry = self.products, self.rivalry
        shift, none = own.shift.mean(1, keepdims=True), 0 * rivalry.stored
        # Settled stocks equal the pull, so they act as further substitution.
        return self._replace(
            products=own._replace(gain=0 * own.gain, loss=0 * own.loss, shift=shift),
            rivalry=rivalry._replace(
                substitution=rivalry.substitution + rivalry.stockpiling[:, None],
                stockpiling=none,
                stored=none,
            ),
        )
