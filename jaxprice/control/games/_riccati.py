"""Feedback Nash equilibria of affine-quadratic games: coupled Riccati equations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import annuity
from ..._numerics._fixed_point import fixed_point
from ..._numerics._implicit import without_gradient
from ..._numerics._lyapunov import solve_lyapunov
from ..._results import RESULTS
from .._problem import AbstractControlProblem
from .._quadratic import AffinePolicy, QuadraticValue
from .._residual import equation_terms
from .._solution import Horizon, Scalar, Solution, State, as_pointwise, make_solution
from ..riccati._coefficients import Gains, QuadraticModel, Values, scattered_states, under_policy
from ..riccati._schedule import integrate_backwards
from ..riccati._solver import CHECKED_TIMES, Riccati, complete_values, judge
from ._player import Player


def affine_equilibrium(
    game: AbstractControlProblem, horizon: Horizon, solver: Riccati, tolerance: Any, max_steps: int
) -> Solution:
    """Policy iteration from the myopic equilibrium; with a horizon, backward integration."""
    model = QuadraticModel(game)
    if horizon is None:
        myopic = model.best_gains(model.rewards)
        gains, change, steps = fixed_point(_improve, myopic, model, tolerance, max_steps)
        policy = AffinePolicy(model.frame.policy_coefficients(gains))
        value = QuadraticValue(model.frame.value_matrices(_policy_values(model, gains)))
        fixed = without_gradient((game, policy, value, jnp.zeros_like(change)))
        residual = _equation_errors(*fixed)[0]
        gain, result = _best_deviation(*without_gradient((game, policy, value)))
        result = RESULTS.where(change <= tolerance, result, RESULTS.not_converged)
        stats = {"steps": steps, "deviation_gain": gain}
    else:
        horizon = jnp.asarray(horizon)
        policy, value, gains, result = integrate_backwards(model, horizon, solver.time_nodes)
        times = jax.lax.stop_gradient(horizon) * jnp.array(CHECKED_TIMES)
        errors = lambda time: _equation_errors(*without_gradient((game, policy, value, time)))
        residual, flow = (x.max() for x in jax.lax.map(errors, times.astype(gains.dtype)))
        # By the verification theorem, a deviation earns at most this flow until the horizon.
        gain = jax.lax.stop_gradient(flow * annuity(model.discount.min(), horizon))
        stats = {"deviation_gain": gain}
    return make_solution(
        policy,
        value,
        state_shape=game.state_shape,
        horizon=horizon,
        residual=residual,
        result=judge(model, gains, residual, result, horizon),
        stats=stats,
    )


def _improve(gains: Gains, model: QuadraticModel) -> Gains:
    return model.best_gains(model.hamiltonians(_policy_values(model, gains)))


def _policy_values(model: QuadraticModel, gains: Gains) -> Values:
    """What each player earns if all follow `gains` for ever."""
    closed = under_policy(model.drift, gains)[:, 1:]
    decay = model.discount[:, None, None] / 2 * jnp.eye(model.size, dtype=closed.dtype)
    payoffs = under_policy(under_policy(model.rewards, gains).mT, gains)[:, 1:, 1:]
    return complete_values(model, jax.vmap(solve_lyapunov)(closed.T - decay, payoffs), gains)


def _best_deviation(
    game: AbstractControlProblem, policy: AffinePolicy, value: QuadraticValue
) -> tuple[Scalar, RESULTS]:
    """Solve each player's own problem afresh, and see how much more it could earn."""
    states = scattered_states(game, 32)
    now = jnp.zeros((), states.dtype)

    def deviate(index: Array, matrix: Array) -> tuple[Scalar, Array]:
        reply = Riccati().solve(Player(game, index, eqx.Partial(policy, time=now)), None)  # pyright: ignore[reportCallIssue]
        best, own = as_pointwise(reply.value), QuadraticValue(matrix)
        gains = jax.vmap(lambda state: best(state, now) - own(state, now))(states)
        return jnp.abs(gains).max(), reply.result == RESULTS.unbounded

    gains, unbounded = jax.vmap(deviate)(jnp.arange(len(value.matrix)), value.matrix)
    gain = jnp.where(unbounded.any(), jnp.inf, gains.max())
    worth = jnp.abs(jax.vmap(value, (0, None))(states, now)).max()
    settled = gain <= jnp.finfo(gain.dtype).eps ** (1 / 3) * worth
    result = RESULTS.where(settled, RESULTS.successful, RESULTS.not_converged)
    return gain, RESULTS.where(unbounded.any(), RESULTS.unbounded, result)


def _equation_errors(
    game: AbstractControlProblem, policy: Any, value: Any, time: Scalar
) -> tuple[Scalar, Scalar]:
    """The largest error in any player's HJB equation: relative to its terms, and absolute."""

    def at(index: Array, state: State) -> tuple[Scalar, Scalar]:
        player = Player(game, index, eqx.Partial(policy, time=time))  # pyright: ignore[reportCallIssue]
        own_value = lambda state, time: jnp.reshape(value(state, time), -1)[index]
        terms = lambda control: equation_terms(player, own_value, state, control, time)
        # The Hamiltonian is a parabola in the control, so three points give its summit.
        low, high = player.control_window(state)
        controls = policy(state, time)[index] + (high - low) / 8 * jnp.arange(-1, 2)
        table = jax.vmap(terms)(controls)
        left, middle, right = table.sum(1)
        bend = 2 * middle - left - right
        forgone = jnp.where(bend > 0, (right - left) ** 2 / (8 * bend), jnp.inf)
        return jnp.abs(middle) + forgone, jnp.abs(table[1]).max()

    states = scattered_states(game, 4)
    each_state = lambda index: jax.vmap(at, (None, 0))(index, states)
    errors, sizes = jax.lax.map(each_state, jnp.arange(game.control_shape[0]))
    return jnp.max(errors.max(1) / sizes.max(1)), errors.max()
