"""The HJB or Bellman equation of a learned value, and the policy that is greedy for it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics._dependence import depends
from .._numerics._maximise import Objective, search, with_derivatives
from .._numerics._maximise_vector import along_coordinates, climb
from ..control._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ..control._search import ControlSearch
from ..control._solution import Control, Scalar, State
from ..simulation._dynamics import Dynamics, Held
from ._functions import LearnedValue

# Mirrored pairs of shocks that stand for a vector's normal law, at the least.
_NOISE_PAIRS = 16
# How closely several controls are found, as a share of their window.
TOLERANCE = 1e-8


def terms(
    value: LearnedValue, state: State, time: Scalar, control: Control
) -> Float[Array, " terms"]:
    """The terms of the equation under `control`, reward first. They should sum to `value.flow`."""
    problem = value.problem.open()
    dynamics = Dynamics(problem, Held(control))
    reward = dynamics.reward(state, time)
    if isinstance(problem, AbstractPeriodicProblem):
        points, weights = _next_states(problem, state, control)
        ahead = lambda point: value.relative(dynamics.observe(point), time + 1)
        following = jnp.exp(-problem.discount_rate) * jnp.sum(weights * jax.vmap(ahead)(points))
        return jnp.stack([reward, following - value.relative(state, time)]).astype(state.dtype)
    motion = dynamics.drift(state, time), jnp.ones_like(time)
    here, transport = jax.jvp(lambda x, t: value.relative(x, t), (state, time), motion)
    spreading = value.curvature(state, time, dynamics.loading(state, time)) / 2
    interest = -problem.discount_rate * here
    return jnp.stack([reward, transport, spreading, interest]).astype(state.dtype)


def _next_states(
    problem: AbstractPeriodicProblem, state: State, control: Control
) -> tuple[Float[Array, "points *state"], Float[Array, " points"]]:
    if state.ndim == 0:
        return problem.next_states(state, control)
    # Mirrored columns of an orthogonal matrix give the noise's first three moments exactly.
    pairs = max(_NOISE_PAIRS, state.size)
    columns = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, state.size)))[0]
    noise = jnp.asarray(np.concatenate([columns, -columns]) * pairs**0.5, state.dtype)
    points = jax.vmap(lambda shock: problem.transition(state, control, shock))(noise)
    return points, jnp.full(2 * pairs, 0.5 / pairs, state.dtype)


def best_control(
    objective: Objective,
    args: Any,
    problem: AbstractProblem,
    state: State,
    smooth: bool = True,
    tolerance: Scalar | float = TOLERANCE,
) -> Control:
    """The control with the highest `objective(control, args)`: global for one, local for several.

    If `smooth`, it has the derivatives that its first-order condition implies. If not, `objective`
    is never differentiated.
    """
    low, high, *kinks = corners = ControlSearch(problem).corners(state)
    if low.size == 1:
        scalar = lambda control, args: objective(control.reshape(low.shape), args)
        first, last, *inner = (corner.reshape(()) for corner in corners)
        found = search(scalar, args, first, last, inner).reshape(low.shape)
    elif smooth:
        found = climb(objective, args, low, high, kinks, tolerance)
    else:
        found = along_coordinates(
            objective, args, (low + high) / 2, low, high, kinks, 16, sweeps=3, close_peaks=False
        )
    return with_derivatives(objective, args, found, corners) if smooth else found


class GreedyPolicy(eqx.Module):
    """The control that maximises the Hamiltonian of `foresight` · value. At 0 it is myopic."""

    value: LearnedValue
    foresight: Scalar
    tolerance: Scalar
    smooth: bool = eqx.field(static=True, default=True)

    def __call__(self, state: State, time: Scalar) -> Control:
        value, problem = self.value, self.value.problem.open()
        dtype = jnp.result_type(state, value.scale)
        state, time = jnp.asarray(state, dtype), jnp.asarray(time, dtype)
        if isinstance(problem, AbstractPeriodicProblem):
            objective, args = _bellman, (self, state, time)
        else:
            slope = jax.grad(lambda x: value.relative(x, time))(state)
            objective, args = _hamiltonian, (self, state, time, slope)
        return best_control(objective, args, problem, state, self.smooth, self.tolerance)


def greedy(
    value: LearnedValue, foresight: Any = 1.0, tolerance: float = TOLERANCE, smooth: bool = True
) -> GreedyPolicy:
    dtype = value.scale.dtype
    return GreedyPolicy(value, jnp.asarray(foresight, dtype), jnp.asarray(tolerance, dtype), smooth)


def _bellman(control: Control, args: Any) -> Scalar:
    policy, state, time = args
    reward, change = terms(policy.value, state, time, control)
    return reward + policy.foresight * change


def _hamiltonian(control: Control, args: Any) -> Scalar:
    policy, state, time, slope = args
    problem = policy.value.problem.open()
    future = jnp.sum(problem.drift(state, control) * slope)
    if control_moves_noise(problem, state, control):
        loading = Dynamics(problem, Held(control)).loading(state, time)
        future += policy.value.curvature(state, time, loading) / 2
    return jnp.asarray(problem.reward(state, control) + policy.foresight * future, state.dtype)


def control_moves_noise(problem: AbstractControlProblem, state: State, control: Control) -> bool:
    """Whether any operation leads from the control to the diffusion."""
    moves = lambda: depends(lambda control: problem.diffusion(state, control), control)
    return problem.square_root_noise() is None and moves()
