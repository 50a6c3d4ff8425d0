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
from ..simulation._dynamics import Dynamics
from ..simulation._simulate import Run
from ._equation import hamiltonian
from ._network import pack


@eqx.filter_jit
def regrets(
    problem: AbstractControlProblem, best: Any, value: Any, run: Run
) -> Float[Array, " paths"]:
    """Each path's discounted gap, by the trapezium rule over the times that `run` saved."""

    def gap(state: State, control: Control, time: Scalar) -> Scalar:
        at = hamiltonian(pack(problem), value, state, time)
        return at(Dynamics(problem, best).control(state, time)) - at(control)

    rate, times = jnp.asarray(problem.discount_rate), run.times
    weights = jnp.exp(-rate * times[:-1]) * annuity(rate, jnp.diff(times))
    along_path = lambda path: jax.vmap(gap)(path[0], path[1], times)
    gaps = jax.lax.map(along_path, (run.states, run.controls))
    return jnp.sum((gaps[:, :-1] + gaps[:, 1:]) * weights, 1) / 2
