from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import as_float, optional_array
from .._checks import Check, finite, non_negative, ordered, positive, require_count
from .._results import RESULTS
from ..control._problem import AbstractControlProblem, Jumps
from ..control._solution import Scalar, State
from ._demand import AbstractDemand, ExponentialDemand, GainLoss, LinearDemand
from ._reference_market import as_price_bounds


def _as_stock(stock: Any) -> int:
    whole = isinstance(stock, float | np.floating) and float(stock).is_integer()
    return require_count("stock", int(stock) if whole else stock, 1)


class ClearanceMarket(AbstractControlProblem):
    """A fixed stock, sold one unit at a time by a deadline: the `horizon` of `solve`.

    Buyers come as a Poisson process of rate max(demand(p, r), 0). With n units left,

        V(n, r) = max E [ Σ over sales exp(−discount_rate · t) (p − cost) + salvage · units left ]

    The state is the stock. With `adaptation` it is `[stock, r]`, and dr = adaptation (p − r) dt.

    Attributes:
        demand: Without `adaptation` its reference effect plays no part.
        stock: The units at the start. It is a size: a new one compiles afresh.
        cost: Money paid for each unit sold. What the stock cost to buy is sunk, so leave it out.
        salvage: Money for each unit left at the deadline. It may be negative.
        adaptation: Per unit of time, or `None` for no reference price.
        discount_rate: Per unit of time.
        price_bounds: `(low, high)`, where either may be `None`; or `None`. With no upper bound,
            linear demand is priced up to intercept / slope, where nobody buys in the long run.
    """

    demand: AbstractDemand
    stock: int = eqx.field(static=True, converter=_as_stock)
    cost: Scalar = eqx.field(converter=as_float, default=0.0)
    salvage: Scalar = eqx.field(converter=as_float, default=0.0)
    adaptation: Scalar | None = eqx.field(converter=optional_array, default=None)
    discount_rate: Scalar = eqx.field(converter=as_float, default=0.0)
    price_bounds: tuple[Scalar, Scalar] | None = eqx.field(converter=as_price_bounds, default=None)

    integer_axes = (0,)
    _stays_within_limits = True

    def jumps(self, state: State, control: Scalar) -> Jumps:
        """A sale."""
        stock, reference = (state, control) if self.adaptation is None else state
        rate = jnp.where(stock > 0, jnp.maximum(self.demand(control, reference), 0), 0)
        sold = state - (1 if self.adaptation is None else np.array([1, 0]))
        return Jumps(rate[None], sold[None], (control - self.cost)[None])

    def drift(self, state: State, control: Scalar) -> State:
        if self.adaptation is None:
            return jnp.zeros_like(state)
        return jnp.stack([0 * control, self.adaptation * (control - state[1])])

    def diffusion(self, state: State, control: Scalar) -> Scalar:
        return jnp.zeros((), jnp.result_type(state))

    def reward(self, state: State, control: Scalar) -> Scalar:
        """0: all profit comes with a sale."""
        return jnp.zeros((), jnp.result_type(state))

    def terminal_reward(self, state: State) -> Scalar:
        return self.salvage * jnp.ravel(state)[0]

    @property
    def state_shape(self) -> tuple[int, ...]:
        return () if self.adaptation is None else (2,)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def control_bounds(self) -> tuple[Scalar, Scalar]:
        none = jnp.zeros_like(self.cost), jnp.full_like(self.cost, jnp.inf)
        low, high = none if self.price_bounds is None else self.price_bounds
        if not isinstance(self.demand, LinearDemand):
            return low, high
        # Demand stops at 0, so a higher price would pump the reference price for nothing.
        choke = jnp.maximum(self.demand.intercept / self.demand.slope, low)
        return low, jnp.where(jnp.isfinite(high), high, choke)

    @property
    def state_bounds(self) -> tuple[Any, Any]:
        """All stocks, and reference prices across the prices allowed."""
        if self.adaptation is None:
            return np.zeros((), self.cost.dtype), np.asarray(self.stock, self.cost.dtype)
        low, high = jax.lax.stop_gradient(self.control_window(self.cost))
        return jnp.stack([0 * low, low]), jnp.stack([self.stock + 0 * high, high])

    def state_limits(self) -> tuple[Any, Any]:
        if self.adaptation is None:
            return 0.0, float(self.stock)
        return np.zeros(2), np.array([self.stock, np.inf])

    def control_window(self, state: State) -> tuple[Scalar, Scalar]:
        (low, high), demand = self.control_bounds, self.demand
        # Far above the price at which one buyer comes in a unit of time. It widens at need.
        if isinstance(demand, ExponentialDemand):
            scarce = (jnp.maximum(demand.intercept, 0) + 8) / demand.slope
        else:
            scarce = 4 * jnp.exp(jnp.minimum(demand.intercept / demand.slope, 40))
        reach = low + 3 * (self.cost + jnp.abs(self.salvage)) + scarce
        return low, jnp.where(jnp.isfinite(high), high, jax.lax.stop_gradient(reach))

    def control_kinks(self, state: State) -> tuple[Scalar, ...]:
        kinked = self.adaptation is not None and isinstance(self.demand.reference_effect, GainLoss)
        return (state[1],) if kinked else ()

    def parameter_checks(self) -> list[Check]:
        (low, high), demand = self.control_bounds, self.demand
        checks = [
            *demand.checks(),
            non_negative("cost", self.cost),
            finite("salvage", self.salvage),
            ordered("price_bounds", (low, high)),
            non_negative("price_bounds[0]", low),
        ]
        return (
            checks
            if self.adaptation is None
            else [*checks, positive("adaptation", self.adaptation)]
        )

    def checks(self, horizon: Any) -> list[Check]:
        (low, high), demand = self.control_bounds, self.demand
        runaway = (self.adaptation is not None) & (demand.gain > 0)
        checks = super().checks(horizon)
        if not isinstance(demand, LinearDemand | ExponentialDemand):
            runaway |= demand.slope <= 1
            checks.append(
                Check(
                    (low == 0) & (self.cost + self.salvage <= 0),
                    "With constant elasticity, a price near 0 sells any stock at once. Set a lower "
                    "price bound above 0 in `price_bounds`.",
                )
            )
        unbounded = "Profit is unbounded: ever higher prices pay. Set an upper price bound."
        return [*checks, Check(runaway & ~jnp.isfinite(high), unbounded, RESULTS.unbounded)]
