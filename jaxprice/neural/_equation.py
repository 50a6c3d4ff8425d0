"""The HJB or Bellman equation of a learned value, and the part of it that the control moves."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics._dependence import depends
from ..control._model import gives, noise_rule, possible_jumps
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Scalar, State
from ..control._time import changes_with_time, frozen_at
from ..simulation._dynamics import Dynamics, Held
from ._functions import LearnedValue
from ._limits import motion
from ._network import Packed

# One number, or in a game one for each player.
Payoff = Float[Array, " *players"]
Worth = Callable[[State, Scalar], Payoff]

# Mirrored pairs of shocks that stand for a vector's normal law, at the least.
_NOISE_PAIRS = 16


def reward_rate(problem: AbstractProblem, state: State, time: Scalar, control: Control) -> Payoff:
    """The reward, with what the jumps pay on average."""
    reward = Dynamics(problem, Held(control)).reward(state, time)
    if not gives(problem, "jumps"):
        return reward
    jumps = possible_jumps(frozen_at(problem, time), state, control)
    return reward + jnp.sum(jumps.rates * jumps.rewards)


def terms(
    value: LearnedValue, state: State, time: Scalar, control: Control
) -> Float[Array, "terms *players"]:
    """The terms of the equation under `control`, reward first. They should sum to `value.flow`."""
    problem = value.problem.open()
    reward = reward_rate(problem, state, time, control)
    if isinstance(problem, AbstractPeriodicProblem):
        following = _following(problem, value.relative, state, time, control)
        return jnp.stack([reward, following - value.relative(state, time)]).astype(state.dtype)
    drift, loading = motion(Dynamics(problem, Held(control)), state, time, value.frame.instant)
    along = drift, jnp.ones_like(time)
    here, transport = jax.jvp(lambda x, t: value.relative(x, t), (state, time), along)
    if gives(problem, "jumps"):
        jumps = possible_jumps(frozen_at(problem, time), state, control)
        transport += jnp.sum(jumps.rates * _changes(value.relative, state, time, jumps.states))
    spreading = value.curvature(state, time, loading) / 2
    interest = -problem.discount_rate * here
    return jnp.stack([reward, transport, spreading, interest]).astype(state.dtype)


def _changes(worth: Worth, state: State, time: Scalar, targets: Array) -> Float[Array, " jumps"]:
    each = jax.vmap(lambda target: worth(target, time))(jnp.concatenate([state[None], targets]))
    return each[1:] - each[0]


def _following(
    problem: AbstractPeriodicProblem, worth: Worth, state: State, time: Scalar, control: Control
) -> Scalar:
    """The mean worth of the next period's state, discounted."""
    now, observe = frozen_at(problem, time), Dynamics(problem, Held(control)).observe
    move = jax.vmap(lambda shock: now.transition(state, control, shock))
    if state.ndim == 0 and not changes_with_time(problem):
        points, weights = problem.next_states(state, control)
    elif state.ndim == 0 or gives(problem, "shocks"):
        noise, weights = noise_rule(now, state, control)
        points = move(noise)
    else:
        # Mirrored columns of an orthogonal matrix give the noise's first three moments exactly.
        pairs = max(_NOISE_PAIRS, state.size)
        columns = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, state.size)))[0]
        points = move(jnp.asarray(np.concatenate([columns, -columns]) * pairs**0.5, state.dtype))
        weights = jnp.full(2 * pairs, 0.5 / pairs, state.dtype)
    ahead = jax.vmap(lambda point: worth(observe(point), time + 1))(points)
    return jnp.exp(-problem.discount_rate) * jnp.sum(weights * ahead)


class Hamiltonian(eqx.Module):
    """control ↦ reward + foresight · the expected change in `worth`, at one state and time.

    `hamiltonian` works out beforehand all that the control cannot move.

    Attributes:
        slope: The gradient of `worth`.
        bend: Its Hessian, if the control moves the noise.
        changes: What each jump does to it, unless the control moves where jumps land.
    """

    problem: Packed
    worth: Worth
    state: State
    time: Scalar
    foresight: Scalar | float
    instant: Scalar | None
    slope: Float[Array, "*players n"] | None
    bend: Float[Array, "*players n n"] | None
    changes: Float[Array, " jumps"] | None

    def __call__(self, control: Control) -> Payoff:
        problem, state, time = self.problem.open(), self.state, self.time
        total = lambda future: reward_rate(problem, state, time, control) + self.foresight * future
        if self.slope is None:
            return total(_following(problem, self.worth, state, time, control)).astype(state.dtype)
        drift, loading = motion(Dynamics(problem, Held(control)), state, time, self.instant)
        future = jnp.sum(self.slope * jnp.ravel(drift), -1)
        if self.bend is not None:
            own = loading.shape == state.shape
            columns = jnp.diag(jnp.ravel(loading)) if own else loading.reshape(state.size, -1)
            bent = jnp.matmul(self.bend, columns, precision="highest")
            future += jnp.sum(bent * columns, (-2, -1)) / 2
        if gives(problem, "jumps"):
            jumps, changes = possible_jumps(frozen_at(problem, time), state, control), self.changes
            if changes is None:
                changes = _changes(self.worth, state, time, jumps.states)
            future += jnp.sum(jumps.rates * changes)
        return total(future).astype(state.dtype)


def hamiltonian(
    packed: Packed,
    worth: Worth,
    state: State,
    time: Scalar,
    foresight: Scalar | float = 1.0,
    instant: Scalar | None = None,
) -> Hamiltonian:
    problem, slope, bend, changes = packed.open(), None, None, None
    if not isinstance(problem, AbstractPeriodicProblem):
        now, control = frozen_at(problem, time), jnp.zeros(problem.control_shape, state.dtype)
        flat = lambda vector: worth(vector.reshape(state.shape), time)
        slope = jax.jacrev(flat)(jnp.ravel(state))
        if now.square_root_noise() is None and depends(lambda u: now.diffusion(state, u), control):
            bend = jax.hessian(flat)(jnp.ravel(state))
        if gives(problem, "jumps") and not depends(lambda u: now.jumps(state, u).states, control):
            changes = _changes(worth, state, time, possible_jumps(now, state, control).states)
    return Hamiltonian(packed, worth, state, time, foresight, instant, slope, bend, changes)
