from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._arrays import as_float
from .._checks import Check, non_negative, positive
from .._errors import InputError
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Horizon, Scalar
from ._reference_price import PeriodicMarket

_Pair = Float[Array, " 2"]


class InventoryMarket(AbstractPeriodicProblem):
    """A firm that sets a price p and orders q units each period. Unmet demand waits.

    The state is `[stock x, reference price r]`, and the control is `[q, p]`. An order comes at
    once. With ε standard normal, and r moving as in `market`:

        sales  = demand(p, r) + demand_noise · ε
        x′     = x + q − sales
        profit = E [ p · sales − cost · q − holding_cost · max(x′, 0) − backlog_cost · max(−x′, 0) ]

    Attributes:
        market: The demand, the reference price, the discount rate, and the `cost` of a unit.
        holding_cost: Money for each unit in stock at the end of a period.
        backlog_cost: Money for each unit owed at the end of a period.
        demand_noise: The standard deviation of a period's sales, in units.
    """

    market: PeriodicMarket
    holding_cost: Scalar = eqx.field(converter=as_float)
    backlog_cost: Scalar = eqx.field(converter=as_float)
    demand_noise: Scalar = eqx.field(converter=as_float)

    _stays_within_limits = True

    def __check_init__(self) -> None:
        if not isinstance(self.market, PeriodicMarket):
            raise InputError(
                f"`market` must be a `PeriodicMarket`, not {type(self.market).__name__}."
            )

    def transition(self, state: _Pair, control: _Pair, noise: _Pair) -> _Pair:
        stock = self._left(state, control) - self.demand_noise * noise[0]
        return jnp.stack([stock, self.market.transition(state[1], control[1], noise[1])])

    def reward(self, state: _Pair, control: _Pair) -> Scalar:
        left = self._left(state, control)
        score = left / self.demand_noise
        held = left * norm.cdf(score) + self.demand_noise * norm.pdf(score)
        carrying = self.holding_cost * held + self.backlog_cost * (held - left)
        revenue = control[1] * self.market.demand(control[1], state[1])
        return revenue - self.market.cost * control[0] - carrying

    @property
    def discount_rate(self) -> Scalar:
        return self.market.discount_rate

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def control_bounds(self) -> tuple[_Pair, _Pair]:
        low, high = self.market.control_bounds
        return jnp.stack([0 * low, low]), jnp.stack([jnp.full_like(high, jnp.inf), high])

    @property
    def state_bounds(self) -> tuple[_Pair, _Pair]:
        """The market's reference prices, and stocks from a bad backlog to a period's sales."""
        (low, high), noise = self.market.state_bounds, self.demand_noise
        most = jnp.maximum(self.market.demand((low + high) / 3, (low + high) / 3), 0) + 5 * noise
        return jax.lax.stop_gradient((jnp.stack([-4 * noise, low]), jnp.stack([most, high])))

    def state_limits(self) -> tuple[Any, Any]:
        return np.array([-np.inf, 0]), np.full(2, np.inf)

    def control_window(self, state: _Pair) -> tuple[_Pair, _Pair]:
        low, high = self.market.control_window(state[1])
        # Twice the sales at a price equal to the cost. It widens at need.
        briskest = 2 * jnp.abs(self.market.demand(jnp.maximum(low, self.market.cost), state[1]))
        most = jnp.maximum(-state[0], 0) + briskest + 6 * self.demand_noise
        return jnp.stack([0 * low, low]), jnp.stack([jax.lax.stop_gradient(most), high])

    def control_kinks(self, state: _Pair) -> tuple[_Pair, ...]:
        return tuple(jnp.stack([0 * kink, kink]) for kink in self.market.control_kinks(state[1]))

    def parameter_checks(self) -> list[Check]:
        interest = -jnp.expm1(-self.discount_rate) * self.market.cost
        return [
            *self.market.parameter_checks(),
            non_negative("holding_cost", self.holding_cost),
            positive("demand_noise", self.demand_noise),
            Check(
                ~(jnp.isfinite(self.backlog_cost) & (self.backlog_cost > interest)),
                "`backlog_cost` must exceed a period's interest on `cost`, or it pays never to "
                "deliver. Raise it.",
            ),
        ]

    def checks(self, horizon: Horizon) -> list[Check]:
        return [*super().checks(horizon), *self.market._profit_checks()]

    def _left(self, state: _Pair, control: _Pair) -> Scalar:
        return state[0] + control[0] - self.market.demand(control[1], state[1])
