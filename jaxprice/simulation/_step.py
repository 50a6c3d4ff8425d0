"""One step under a given control, for code that runs its own loop over time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import annuity
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, State
from ._dynamics import Dynamics, Held
from ._scheme import Euler, OwnTransition


class Outcome(NamedTuple):
    """What one step leaves.

    Attributes:
        carry: The next call's `state`. It may overshoot the state's limits: forgetting the
            overshoot would bias the paths away from the boundary.
        state: The next state, within its limits: what a policy should see.
        reward: The step's reward, discounted to the step's start.
    """

    carry: State
    state: State
    reward: Float[Array, " *players"]


def noise_shape(problem: AbstractProblem) -> tuple[int, ...]:
    """The shape of the standard normal that `step` needs."""
    dynamics = Dynamics(problem, Held(jnp.zeros(problem.control_shape)))
    return dynamics.noise_shape(jnp.zeros(problem.state_shape))


def step(
    problem: AbstractProblem,
    state: State,
    control: Control,
    normal: Float[Array, "..."],
    dt: ArrayLike = 1.0,
) -> Outcome:
    """One step of one path, just as `simulate` takes it with `Euler`.

    The control is clipped to its bounds. A periodic problem takes one period of its `transition`,
    whatever `dt` is. The function checks no values and is differentiable.
    """
    dynamics, length = Dynamics(problem, Held(control)), jnp.asarray(dt, state.dtype)
    time = jnp.zeros_like(length)
    reward = dynamics.reward(dynamics.observe(state), time)
    scheme = OwnTransition() if isinstance(problem, AbstractPeriodicProblem) else Euler()
    if isinstance(scheme, Euler):
        reward = reward * annuity(jnp.asarray(problem.discount_rate, state.dtype), length)
    carry = scheme.step(dynamics, state, time, length, normal.astype(state.dtype)).state
    return Outcome(carry, dynamics.observe(carry), reward)
