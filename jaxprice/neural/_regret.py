"""Value lost in continuous time, as the gap in the best value's Hamiltonian H along a path:

    V(x) − V_policy(x) = E ∫ exp(−discount_rate · t) (H(best control) − H(policy's control)) dt

A difference of simulated rewards has a bias from the step that can dwarf a small loss. Here the
step only shifts where the gap is sampled, so its bias is a share of the loss itself.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import annuity
from ..control._problem import AbstractControlProblem
from ..control._solution import Control, Scalar, State
from ..simulation._dynamics import Dynamics, Held
from ..simulation._simulate import Run
from ._equation import control_moves_noise
from ._functions import directional_curvature


@eqx.filter_jit
def regrets(
    problem: AbstractControlProblem, best: Any, value: Any, run: Run
) -> Float[Array, " paths"]:
    """Each path's discounted gap, by the trapezium rule over the times that `run` saved."""

    def gap(state: State, control: Control, time: Scalar) -> Scalar:
        worth = lambda x: value(x, time)
        slope = jax.grad(worth)(state)

        def hamiltonian(control: Control) -> Scalar:
            dynamics = Dynamics(problem, Held(control))
            total = dynamics.reward(state, time) + jnp.sum(dynamics.drift(state, time) * slope)
            if control_moves_noise(problem, state, control):
                loading = dynamics.loading(state, time)
                shape = (state.size,) if loading.shape == state.shape else (state.size, -1)
                total += directional_curvature(worth, state, loading.reshape(shape)) / 2
            return total

        return hamiltonian(Dynamics(problem, best).control(state, time)) - hamiltonian(control)

    rate, times = jnp.asarray(problem.discount_rate), run.times
    weights = jnp.exp(-rate * times[:-1]) * annuity(rate, jnp.diff(times))
    along_path = lambda path: jax.vmap(gap)(path[0], path[1], times)
    gaps = jax.lax.map(along_path, (run.states, run.controls))
    return jnp.sum((gaps[:, :-1] + gaps[:, 1:]) * weights, 1) / 2
