"""Products that take sales from each other, and from later periods."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, Scalar, as_float, namespace
from .._checks import Check, non_negative, positive
from .._errors import InputError
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Horizon
from ._firms import merged_checks, stack_markets
from ._reference_price import PeriodicMarket

Prices = Float[Array, " n"]
ShelfState = Float[Array, " n+1"]

# The least share of its usual demand that a product counts with, so that logarithms are finite.
_LEAST_APPEAL = 1e-2


def draw_on_shoppers(demand: Numbers, usual: Numbers, concentration: Numbers) -> Any:
    """A product's term in `pull`, before its weight: (demand / usual)^concentration."""
    xp = namespace(demand, usual, concentration)
    appeal = xp.maximum(demand / xp.where(usual > 0, usual, 1), _LEAST_APPEAL)
    return xp.exp(concentration * xp.log(appeal))


def pull(weighted_terms: Numbers, weight: Numbers, concentration: Numbers) -> Any:
    """From the sums over the products of weight · term, and of weight. 0 if no product counts."""
    xp = namespace(weighted_terms, weight, concentration)
    counts = weight > 0
    return xp.log(xp.where(counts, weighted_terms, 1) / xp.where(counts, weight, 1)) / concentration


def next_stored(stored: Numbers, pull: Numbers, retention: Numbers) -> Any:
    return retention * stored + (1 - retention) * pull


class CategoryMarket(AbstractPeriodicProblem):
    """One shop's products that compete for the same shoppers, priced once a period.

    With D[i] the demand that product i would have alone, at its price and its reference price:

        pull     = log(Σ w[i] (D[i] / U[i])^concentration) / concentration
        units[i] = D[i] · exp(−substitution[i] · pull − stockpiling · stored)
        stored′  = retention · stored + (1 − retention) · pull

    U[i] is that demand at the usual price. The weights w sum to 1, in proportion to U[i] times
    `substitution[i]`, or if all those are 0 to U[i]. With one `substitution` and a `concentration`
    of 1 this is a nested logit, with stocks at home. Of the extra demand from a small cut, the
    share `substitution` comes from the category's products, and `stockpiling` from later periods.
    The rest is new. Every reference price moves as in `PeriodicMarket`, with its own noise.

    The state is the n reference prices and then `stored`, which is 0 after a long time at the
    usual prices. The control is the n prices. Each call costs time in proportion to n.

    Args:
        products: `PeriodicMarket`s with one `discount_rate`, or one whose parameters are vectors.
            Their demands may be of different built-in forms.
        usual_prices: The prices at which each product sells its own demand.
        substitution: From 0, for unrelated products, to 1, for a fixed total. One number, or one
            for each product.
        stockpiling: From 0 to 1 − `substitution`.
        retention: The share of `stored` that lasts from one period to the next.
        concentration: Above 0. Below 1, one product's deep cut takes less from the others than
            in a nested logit.
    """

    stacked: PeriodicMarket
    usual_prices: Prices
    substitution: Prices
    stockpiling: Scalar
    retention: Scalar
    concentration: Scalar
    _stays_within_limits = True

    def __init__(
        self,
        products: Sequence[PeriodicMarket] | PeriodicMarket,
        usual_prices: Any,
        substitution: Any = 0.0,
        stockpiling: Any = 0.0,
        retention: Any = 0.5,
        concentration: Any = 1.0,
    ) -> None:
        self.stacked = stack_markets(products, "products", _require_periodic)
        self.usual_prices, substitution = as_float(usual_prices), as_float(substitution)
        shape = self.stacked.cost.shape
        if self.usual_prices.shape != shape or substitution.shape not in ((), shape):
            raise InputError(
                f"`usual_prices` must hold {shape[0]} prices, one for each product, and "
                "`substitution` as many numbers or one."
            )
        self.substitution = jnp.broadcast_to(substitution, shape)
        self.stockpiling, self.retention = as_float(stockpiling), as_float(retention)
        self.concentration = as_float(concentration)

    @property
    def usual_state(self) -> ShelfState:
        """The state after a long time at the usual prices."""
        return jnp.append(self.usual_prices, 0)

    def units(self, state: ShelfState, control: Prices) -> Prices:
        """Each product's expected sales."""
        alone = self._alone(state[:-1], control)
        taken = self.substitution * self._pull(alone) + self.stockpiling * state[-1]
        return alone * jnp.exp(-taken)

    def reward(self, state: ShelfState, control: Prices) -> Scalar:
        """The profit of all the products together."""
        return jnp.sum((control - self.stacked.cost) * self.units(state, control))

    def transition(self, state: ShelfState, control: Prices, noise: ShelfState) -> ShelfState:
        """The next state. The last entry of `noise` is not used."""
        references = jax.vmap(PeriodicMarket.transition)(
            self.stacked, state[:-1], control, noise[:-1]
        )
        drawn = self._pull(self._alone(state[:-1], control))
        return jnp.append(references, next_stored(state[-1], drawn, self.retention))

    @property
    def discount_rate(self) -> Scalar:
        return jnp.mean(self.stacked.discount_rate, -1)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.usual_prices.shape[-1:]

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (self.control_shape[0] + 1,)

    @property
    def control_bounds(self) -> tuple[Prices, Prices]:
        return self.stacked.control_bounds

    @property
    def state_bounds(self) -> tuple[ShelfState, ShelfState]:
        """Each product's own bounds, and stocks from a third to three times the usual sales."""
        low, high = jax.vmap(lambda market: market.state_bounds)(self.stacked)
        return jnp.append(low, -1.1), jnp.append(high, 1.1)

    def state_limits(self) -> tuple[Any, Any]:
        return np.append(np.zeros(self.control_shape), -np.inf), np.full(self.state_shape, np.inf)

    def control_window(self, state: ShelfState) -> tuple[Prices, Prices]:
        return jax.vmap(PeriodicMarket.control_window)(self.stacked, state[:-1])

    def control_kinks(self, state: ShelfState) -> tuple[Prices, ...]:
        return self.stacked.control_kinks(state[:-1])

    def parameter_checks(self) -> list[Check]:
        return [
            *merged_checks(jax.vmap(lambda market: market.parameter_checks())(self.stacked)),
            positive("usual_prices", self.usual_prices),
            non_negative("substitution", self.substitution),
            positive("concentration", self.concentration),
            non_negative("stockpiling", self.stockpiling),
            Check(
                self.substitution + self.stockpiling > 1 + 1e-6,
                "`substitution` and `stockpiling` are shares of the same sales. Lower them to a "
                "sum of at most 1.",
            ),
            Check(
                ~((self.retention >= 0) & (self.retention < 1)),
                "`retention` is a share: give it a value from 0 to just below 1.",
            ),
            Check(
                jnp.ptp(self.stacked.discount_rate) > 1e-6 * jnp.abs(self.discount_rate),
                "One shop has one `discount_rate`. Give every product the same.",
            ),
        ]

    def checks(self, horizon: Horizon) -> list[Check]:
        alone = jax.vmap(lambda market: market._profit_checks())(self.stacked)
        return [*super().checks(horizon), *merged_checks(alone)]

    def _alone(self, references: Prices, prices: Prices) -> Prices:
        return jax.vmap(PeriodicMarket.units)(self.stacked, references, prices)

    def _pull(self, alone: Prices) -> Scalar:
        usual, weight = self._weights()
        terms = draw_on_shoppers(alone, usual, self.concentration)
        return pull(jnp.sum(weight * terms), weight.sum(), self.concentration)

    def _weights(self) -> tuple[Prices, Prices]:
        """The usual demands, and the weights in `pull` before they are scaled to sum to 1."""
        usual = jnp.maximum(self._alone(self.usual_prices, self.usual_prices), 0)
        return usual, usual * jnp.where(jnp.any(self.substitution > 0), self.substitution, 1)


def _require_periodic(market: Any, name: str) -> None:
    if not isinstance(market, PeriodicMarket):
        raise InputError(f"`{name}` takes `PeriodicMarket`s, not {type(market).__name__}.")
