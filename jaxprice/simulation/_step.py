"""One step under a given control, for code that runs its own loop over time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt32

from .._arrays import annuity
from .._numerics._implicit import without_gradient
from ..control._model import gives, possible_jumps, watches_limits
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Scalar, State
from ..control._time import frozen_at
from ._dynamics import Dynamics, Held
from ._events import Worth, at_limits, jump
from ._noise import Noise
from ._scheme import Euler, OwnTransition

_MOST_JUMP_SPELLS = 1024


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
    time: ArrayLike = 0.0,
) -> Outcome:
    """One step of one path, just as `simulate` takes it with `Euler`, but for any jumps.

    The control is clipped to its bounds. A periodic problem takes one period of its `transition`,
    whatever `dt` is. The function checks no values and is differentiable.
    """
    dynamics, length = Dynamics(problem, Held(control)), jnp.asarray(dt, state.dtype)
    seen, time = dynamics.observe(state), jnp.asarray(time, state.dtype)
    reward = dynamics.reward(seen, time)
    scheme = OwnTransition() if isinstance(problem, AbstractPeriodicProblem) else Euler()
    if isinstance(scheme, Euler):
        reward = reward * annuity(jnp.asarray(problem.discount_rate, state.dtype), length)
    carry = scheme.step(dynamics, state, time, length, normal.astype(state.dtype)).state
    if watches_limits(problem):
        carry = at_limits(dynamics, seen, carry, time, length)[0]
    return Outcome(carry, dynamics.observe(carry), reward)


def with_jumps(
    problem: AbstractProblem,
    outcome: Outcome,
    control: Control,
    seed: UInt32[Array, "2"],
    dt: Scalar,
    time: Scalar,
    worth: Worth | None = None,
) -> Outcome:
    """A step's outcome once its jumps have happened, however many. They have no gradient.

    With `worth`, the reward is less the part that the jumps' luck explains.
    """
    if not gives(problem, "jumps"):
        return outcome
    dynamics = without_gradient(Dynamics(problem, Held(control)))
    before, dt, time = without_gradient((outcome.state, dt, time))
    now, zero = frozen_at(dynamics.problem, time + dt / 2), jnp.zeros((), jnp.uint32)
    expected = possible_jumps(now, before, dynamics.control(before, time)).rates.sum() * dt
    # A spell has room for six jumps, so it should expect no more than one.
    spells = jnp.clip(jnp.ceil(jnp.nan_to_num(expected)), 1, _MOST_JUMP_SPELLS)

    def spell(index: Array, so_far: tuple[State, Scalar]) -> tuple[State, Scalar]:
        noise, length = Noise(seed, zero, zero, index), dt / spells
        jumped = jump(dynamics, so_far[0], time + index * length, length, noise, worth)
        return jumped.state, so_far[1] + jumped.gain

    count = spells.astype(jnp.int32)
    after, paid = jax.lax.fori_loop(0 * count, count, spell, (before, jnp.zeros_like(dt)))
    paid *= jnp.exp(-problem.discount_rate * dt / 2).astype(dt.dtype)
    moved = after - before
    carry = jnp.where(moved == 0, outcome.carry, outcome.state + moved)
    return Outcome(carry, outcome.state + moved, outcome.reward + paid)
