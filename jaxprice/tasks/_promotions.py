"""A periodic market whose best prices cycle."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar
from ..control._solution import Solution, make_solution
from ..control._solve import solve
from ..markets._demand import ExponentialDemand, GainLoss
from ..markets._reference_price import PeriodicMarket

# A tabled price is then within a ten-thousandth of the best, which loses its square.
_NODES = 8192


def promotions() -> PeriodicMarket:
    demand = ExponentialDemand(3.0, 1.0, GainLoss(gain=2.0, loss=0.5))
    return PeriodicMarket(demand, 0.7, 0.05, 0.05, cost=1.0, price_bounds=(1.2, 3.0))


class _Table(eqx.Module):
    """Values at evenly spaced states, joined by lines or, for a policy that jumps, by steps."""

    states: Float[Array, " nodes"]
    values: Float[Array, " nodes"]
    steps: bool = eqx.field(static=True)

    def __call__(self, state: Scalar, time: Scalar) -> Scalar:
        place = jnp.clip(
            (state - self.states[0]) / (self.states[1] - self.states[0]), 0, _NODES - 1
        )
        left = jnp.minimum(place.astype(int), _NODES - 2)
        share = jnp.round(place - left) if self.steps else place - left
        return (1 - share) * self.values[left] + share * self.values[left + 1]


def solve_promotions(market: PeriodicMarket) -> Solution:
    """As tables. The solver's own functions search at every state, and make grading slow."""
    solution, states = solve(market), jnp.linspace(*market.state_bounds, _NODES)
    policy = _Table(states, solution.policy(states), True)
    value = _Table(states, solution.value(states), False)
    return make_solution(policy, value, state_shape=(), horizon=None, residual=solution.residual)
