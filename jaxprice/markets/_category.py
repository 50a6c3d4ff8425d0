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

# The least share of its usual demand that a category draws, so that the logarithm is finite.
_LEAST_PULL = 1e-2


def pull(demand: Numbers, usual_demand: Numbers) -> Any:
    """The log of a category's summed demands over their sum at the usual prices."""
    xp = namespace(demand, usual_demand)
    return xp.log(xp.maximum(demand / xp.where(usual_demand > 0, usual_demand, 1), _LEAST_PULL))


def next_stored(stored: Numbers, pull: Numbers, retention: Numbers) -> Any:
    return retention * stored + (1 - retention) * pull


class CategoryMarket(AbstractPeriodicProblem):
    """One shop's products that compete for the same shoppers, priced once a period.

    With D[i] the demand that product i would have alone, at its price and its reference price:

        pull     = log(Σ D[i] / Σ D[i] at the usual prices)
        units[i] = D[i] · exp(−substitution · pull − stockpiling · stored)
        stored′  = retention · stored + (1 − retention) · pull

    This is a nested logit, with stocks at home. Of a product's extra sales from a small cut, the
    share `substitution` comes from the category's products, and `stockpiling` from later periods.
    The rest is new. Every reference price moves as in `PeriodicMarket`, with its own noise.

    The state is the n reference prices and then `stored`, which is 0 after a long time at the
    usual prices. The control is the n prices. Each call costs time in proportion to n.

    Args:
        products: `PeriodicMarket`s with one `discount_rate`, or one whose parameters are vectors.
            Their demands may be of different built-in forms. Below 0 they add nothing to `pull`.
        usual_prices: The prices at which each product sells its own demand.
        substitution: From 0, for unrelated products, to 1, for a fixed total.
        stockpiling: From 0 to 1 − `substitution`.
        retention: The share of `stored` that lasts from one period to the next.
    """

    stacked: PeriodicMarket
    usual_prices: Prices
    substitution: Scalar
    stockpiling: Scalar
    retention: Scalar

    def __init__(
        self,
        products: Sequence[PeriodicMarket] | PeriodicMarket,
        usual_prices: Any,
        substitution: Any = 0.0,
        stockpiling: Any = 0.0,
        retention: Any = 0.5,
    ) -> None:
        self.stacked = stack_markets(products, "products", _require_periodic)
        self.usual_prices = as_float(usual_prices)
        if self.usual_prices.shape != self.stacked.cost.shape:
            raise InputError(
                f"`usual_prices` must hold {len(self.stacked.cost)} prices, one for each product."
            )
        self.substitution, self.stockpiling = as_float(substitution), as_float(stockpiling)
        self.retention = as_float(retention)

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
        return pull(jnp.maximum(alone, 0).sum(), self._usual_demand())

    def _usual_demand(self) -> Scalar:
        return jnp.maximum(self._alone(self.usual_prices, self.usual_prices), 0).sum()


def _require_periodic(market: Any, name: str) -> None:
    if not isinstance(market, PeriodicMarket):
        raise InputError(f"`{name}` takes `PeriodicMarket`s, not {type(market).__name__}.")
