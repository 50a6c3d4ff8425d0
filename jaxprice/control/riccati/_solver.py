from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import as_box
from ..._checks import require_count
from ..._errors import InputError
from ..._numerics._implicit import without_gradient
from ..._numerics._lyapunov import Square, matmul
from ..._results import RESULTS
from .._model import AbstractContinuousModel, AbstractProblem, watches_limits
from .._quadratic import AffinePolicy, QuadraticValue
from .._residual import relative_residual
from .._solution import Horizon, Solution, make_solution
from .._solver import AbstractSolver
from ._algebraic import Steering, escape_margin, is_root, stabilising_root
from ._coefficients import (
    Gains,
    QuadraticModel,
    Values,
    scattered_states,
    solve_linear,
    under_policy,
)
from ._schedule import integrate_backwards

# Shares of the horizon that fall between the time nodes, near both ends and in the middle.
CHECKED_TIMES = (0.013, 0.31, 0.68, 0.93, 0.997)


class Riccati(AbstractSolver):
    """The exact solution of an affine-quadratic problem, in any number of dimensions.

    The drift and the covariance must be affine in the state and the control, and the rewards
    quadratic. Autodiff reads off the coefficients. The value is then quadratic and the policy
    affine. Control bounds are allowed if the policy keeps within them all over `state_bounds`.

    With no horizon this finds the stabilising root, and checks that it is the limit of long
    horizons. With a horizon it integrates the Riccati equations backwards; that supports
    `jax.grad`, but not forward-mode differentiation.

    Its failures are `RESULTS.not_affine_quadratic`, `RESULTS.unbounded`, `RESULTS.limit_binds`, and
    `RESULTS.no_steady_state` where the best policy lets a state that costs nothing explode.

    Attributes:
        time_nodes: With a horizon, the number of Chebyshev nodes that carry the coefficients.
    """

    time_nodes: int = eqx.field(static=True, default=65, kw_only=True)

    def __check_init__(self) -> None:
        require_count("time_nodes", self.time_nodes, 2)

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        if not isinstance(problem, AbstractContinuousModel):
            raise InputError(
                "`Riccati` takes problems in continuous time. For a periodic one, call `solve` "
                "with no solver."
            )
        model = QuadraticModel(problem)
        if len(model.rewards) > 1:
            raise InputError("This problem has a reward for each player. Call `equilibrium`.")
        if horizon is None:
            values, gains, result = _stationary(model)
            policy = AffinePolicy(model.frame.policy_coefficients(gains))
            value = QuadraticValue(model.frame.value_matrices(values)[0])
        else:
            policy, value, gains, result = integrate_backwards(
                model, jnp.asarray(horizon), self.time_nodes
            )
        residual = sampled_residual(problem, policy, value, horizon)
        concave = jnp.linalg.eigvalsh(jax.lax.stop_gradient(_control_cost(model)))[0] > 0
        result = RESULTS.where(concave, result, RESULTS.unbounded)
        result = judge(model, gains, residual, result, horizon)
        return make_solution(
            policy,
            value,
            state_shape=problem.state_shape,
            horizon=horizon,
            residual=residual,
            result=result,
        )


def sampled_residual(problem: Any, policy: Any, value: Any, horizon: Horizon) -> Float[Array, ""]:
    """The HJB equation's relative error, from the problem's own functions."""
    problem, policy, value, horizon = without_gradient((problem, policy, value, horizon))
    states = scattered_states(problem, 6)
    at_time = lambda time: relative_residual(problem, policy, value, states, time)
    if horizon is None:
        return at_time(jnp.zeros((), states.dtype))
    times = horizon * jnp.array(CHECKED_TIMES, states.dtype)
    return jax.lax.map(at_time, times).max()


def judge(
    model: QuadraticModel, gains: Array, residual: Array, result: RESULTS, horizon: Horizon
) -> RESULTS:
    """What became of the true problem, given the `result` of its expansion."""
    model, gains = without_gradient((model, gains))
    solved = result == RESULTS.successful
    accurate = residual <= jnp.finfo(residual.dtype).eps ** (1 / 3)
    result = RESULTS.where(solved & ~accurate, RESULTS.not_converged, result)
    # What has no maximum without bounds has one on them.
    boxed = jnp.isfinite(jnp.stack(as_box(model.problem.control_bounds))).all()
    binding = jnp.where(
        solved, accurate & ~model.respects_bounds(gains), boxed & (result == RESULTS.unbounded)
    )
    if watches_limits(model.problem):
        # After seven times the discount's time scale, a thousandth of the value is left.
        span = jnp.minimum(7 / model.discount.min(), jnp.inf if horizon is None else horizon)
        each_time = gains.reshape(-1, *gains.shape[-2:])
        kept = jax.vmap(model.respects_limits, (0, None))(each_time, span).all()
        result = RESULTS.where(solved & accurate & ~kept, RESULTS.limit_binds, result)
    unfit = binding | ~model.is_faithful(horizon is not None)
    result = RESULTS.where(unfit, RESULTS.not_affine_quadratic, result)
    finite: Bool[Array, ""] = jnp.isfinite(model.rewards).all() & jnp.isfinite(model.drift).all()
    return RESULTS.where(finite, result, RESULTS.nonfinite)


def complete_values(
    model: QuadraticModel, curvatures: Float[Array, "players n n"], gains: Gains | None
) -> Values:
    """Add the linear and constant terms to each player's quadratic term.

    They are those of the policy `gains`, or with `None` those of a single player's best policy.
    """
    values = jnp.pad(curvatures, ((0, 0), (1, 0), (1, 0)))
    feedback = model.best_gains(model.hamiltonians(values)) if gains is None else gains
    closed = under_policy(model.drift, feedback)[:, 1:]
    identity = jnp.eye(model.size, dtype=closed.dtype)
    decay = model.discount[:, None, None] * identity - closed.T
    linear = jax.vmap(solve_linear)(decay, model.surplus(values, feedback)[:, 1:, :1])[..., 0]
    values = values.at[:, 0, 1:].set(linear).at[:, 1:, 0].set(linear)
    return values.at[:, 0, 0].set(model.surplus(values, gains)[:, 0, 0] / model.discount)


def _control_cost(model: QuadraticModel) -> Square:
    return -model.rewards[0, model.size + 1 :, model.size + 1 :]


def _stationary(model: QuadraticModel) -> tuple[Values, Gains, RESULTS]:
    states, controls = slice(1, model.size + 1), slice(model.size + 1, None)
    reward, lever = model.rewards[0], model.drift[:, controls]
    coupling = reward[controls, states]
    responses = solve_linear(_control_cost(model), jnp.concatenate([coupling, lever.T], 1))
    myopic, steered = jnp.split(responses, 2, axis=1)
    identity = jnp.eye(model.size, dtype=reward.dtype)
    rates = model.drift[:, states] + matmul(lever, myopic) - model.discount[0] / 2 * identity
    steering, payoff = Steering(lever, steered), reward[states, states] + matmul(coupling.T, myopic)
    root = stabilising_root(rates, steering, payoff)
    values = complete_values(model, root[None], None)

    rates, steering, payoff, root = without_gradient((rates, steering, payoff, root))
    margin, doubt = escape_margin(rates, steering, root), jnp.finfo(root.dtype).eps ** 0.75
    # A state that never pays cannot make the reward unbounded, whatever rounding does to the
    # margin; and if it always costs, the stabilising root is the limit of long horizons.
    worths = jnp.linalg.eigvalsh(payoff)
    size = jnp.abs(worths).max()
    harmless, costly = worths[-1] <= doubt * size, worths[-1] < -doubt * size
    result = RESULTS.where(costly | (margin > doubt), RESULTS.successful, RESULTS.no_steady_state)
    found = is_root(rates, steering, payoff, root)
    result = RESULTS.where(found & (harmless | (margin > -doubt)), result, RESULTS.unbounded)
    return values, model.best_gains(model.hamiltonians(values)), result
