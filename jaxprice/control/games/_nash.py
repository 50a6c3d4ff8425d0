from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._errors import InputError
from ..._results import RESULTS
from .._solution import Horizon, Solution, StateFunction, TimeDependent
from .._solver import AbstractSolver, ClosedForm
from ..riccati._solver import Riccati
from ._best_responses import iterate_best_responses
from ._riccati import affine_equilibrium

# Per axis, in the table through which each player sees the other's numerical policy.
_POLICY_NODES = 161


class Equilibrium(eqx.Module):
    """A feedback Nash equilibrium, and the evidence that it is one.

    Attributes:
        policy: `policy(state)` has every firm's price. It is called like a `Solution`'s.
        value: `value(state)` has every firm's expected discounted profit.
        deviation_gain: The most, in money, that one firm gains by changing its own policy, from
            any of a spread of states across `state_bounds`. With a learned solver, what a freshly
            trained reply gains, in the mean over the states that the firms visit.
        result: `RESULTS.successful`, or what went wrong.
        residual: The largest relative error in any firm's HJB equation.
        stats: With no horizon, `"steps"` is the number of rounds of the iteration.
    """

    policy: StateFunction | TimeDependent
    value: StateFunction | TimeDependent
    deviation_gain: Float[Array, ""]
    result: RESULTS
    residual: Float[Array, ""]
    stats: dict[str, Any]


class FeedbackNash(AbstractSolver):
    """Solves a game, given how one player finds a best response."""

    response: AbstractSolver
    tolerance: Any = None
    max_steps: int | None = eqx.field(static=True, default=None)

    def solve(self, problem: Any, horizon: Horizon) -> Solution:
        eps = float(jnp.finfo(problem.discount_rate.dtype).eps)
        if isinstance(self.response, Riccati | ClosedForm):
            riccati = self.response if isinstance(self.response, Riccati) else Riccati()
            tolerance = eps**0.8 if self.tolerance is None else self.tolerance
            return affine_equilibrium(problem, horizon, riccati, tolerance, self.max_steps or 500)
        if problem.state_shape != (2,) or horizon is not None:
            raise InputError(
                "Numerical best responses take two firms, no horizon and a grid solver such as "
                "`FiniteDifference()`. Otherwise use `NeuralHJB`, or for an exact equilibrium give "
                "each firm one `reference_effect` and no `price_bounds` that bind, and use "
                "`Riccati()`."
            )
        tolerance = max(1e-6, eps**0.5) if self.tolerance is None else self.tolerance
        return iterate_best_responses(
            problem, self.response, tolerance, self.max_steps or 30, _POLICY_NODES
        )
