"""Two estimators of the policy gradient, each as a loss whose gradient it is.

Both run a few steps of the simulator from sampled states, and let the critic value the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._numerics._lyapunov import matmul
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Control, Scalar, State
from ..simulation._step import noise_shape, step
from ._functions import LearnedPolicy, LearnedValue
from ._population import Sample

# How much of each later surprise a step takes the credit for.
_TRACE_DECAY = 0.8


class Rollout(NamedTuple):
    """Where paths start, and how they are stepped and valued."""

    critic: LearnedValue
    starts: Sample
    dt: Scalar
    steps: int

    def advance(
        self, carry: State, time: Scalar, control: Control, normal: Array
    ) -> tuple[State, State, Scalar, Scalar, Scalar]:
        """The next carry, state and time; the reward beyond the critic's flow; the discount."""
        problem, horizon = self.critic.problem.open(), self.critic.frame.horizon
        length = self.dt if horizon is None else jnp.clip(horizon - time, 0, self.dt)
        outcome = step(problem, carry, control, normal, jnp.where(length > 0, length, self.dt))
        discount = jnp.exp(-problem.discount_rate * length).astype(length.dtype)
        periodic = isinstance(problem, AbstractPeriodicProblem)
        flow = self.critic.flow * (1 if periodic else length * (1 + discount) / 2)
        moved = jnp.where(length > 0, outcome.carry, carry)
        state = jnp.where(length > 0, outcome.state, carry)
        return (
            moved,
            state,
            time + length,
            jnp.where(length > 0, outcome.reward - flow, 0),
            discount,
        )

    def normals(self, shape: tuple[int, ...], paths: int, key: PRNGKeyArray) -> Array:
        return jax.random.normal(key, (paths, self.steps, *shape), jnp.float32).astype(
            self.dt.dtype
        )


def pathwise_loss(policy: LearnedPolicy, rollout: Rollout, key: PRNGKeyArray) -> Scalar:
    """Minus the mean return, to be differentiated through the simulator."""

    def total(state: State, time: Scalar, normals: Float[Array, "steps ..."]) -> Scalar:
        def one_step(path: tuple, normal: Array) -> tuple[tuple, Scalar]:
            carry, state, time, weight = path
            control = _clip_inwards(policy.unclipped(state, time), policy.low, policy.high)
            carry, state, time, reward, discount = rollout.advance(carry, time, control, normal)
            return (carry, state, time, weight * discount), weight * reward

        start = state, state, time, jnp.ones_like(time)
        (_, state, time, weight), rewards = jax.lax.scan(one_step, start, normals)
        return rewards.sum() + weight * rollout.critic.relative(state, time)

    starts = rollout.starts
    normals = rollout.normals(noise_shape(rollout.critic.problem.open()), len(starts.times), key)
    return -jnp.mean(starts.weights * jax.vmap(total)(starts.states, starts.times, normals))


def score_loss(
    policy: LearnedPolicy, rollout: Rollout, spread: Scalar, key: PRNGKeyArray
) -> Scalar:
    """The score-function surrogate, for controls blurred by normal noise of `spread` widths.

    The problem is only ever evaluated. Each path has a twin with the same shocks and the opposite
    blur, and each is the other's baseline, which cancels nearly all of the shocks' noise.
    """
    frozen, critic = policy.holding(jax.lax.stop_gradient(policy.network.floats)), rollout.critic
    deviation = spread * policy.width

    def surrogate(state: State, time: Scalar, normals: Array, blurs: Array) -> Scalar:
        def one_step(path: tuple, draws: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (carry, state, time, worth, weight), (normal, blur) = path, draws
            control = frozen(state, time) + deviation * blur
            carry, following, later, reward, discount = rollout.advance(
                carry, time, control, normal
            )
            ahead = critic.relative(following, later)
            surprise = weight * (reward + discount * ahead - worth)
            return (carry, following, later, ahead, weight * discount), (state, time, surprise)

        start = state, state, time, critic.relative(state, time), jnp.ones_like(time)
        _, (states, times, surprises) = jax.lax.scan(one_step, start, (normals, blurs))
        lag = jnp.arange(rollout.steps) - jnp.arange(rollout.steps)[:, None]
        advantages = matmul(jnp.where(lag >= 0, _TRACE_DECAY**lag, 0).astype(time.dtype), surprises)
        means = _clip_inwards(jax.vmap(policy.unclipped)(states, times), policy.low, policy.high)
        return matmul(
            advantages, jnp.reshape(means * blurs / deviation, (rollout.steps, -1)).sum(1)
        )

    starts, keys = rollout.starts, jax.random.split(key)
    paths = len(starts.times)
    normals = rollout.normals(noise_shape(critic.problem.open()), paths, keys[0])
    blurs = rollout.normals(policy.centre.shape, paths, keys[1])
    along = lambda blurs: jax.vmap(surrogate)(starts.states, starts.times, normals, blurs)
    return -jnp.mean(starts.weights * jax.vmap(along)(jnp.stack([blurs, -blurs])))


@jax.custom_vjp
def _clip_inwards(control: Array, low: Control, high: Control) -> Array:
    """A clip that lets through any gradient that leads back inside, so a policy cannot stick."""
    return jnp.clip(control, low, high)


def _clip_forward(control: Array, low: Control, high: Control) -> tuple[Array, tuple]:
    return jnp.clip(control, low, high), (control < low, control > high)


def _clip_backward(outside: tuple[Array, Array], slope: Array) -> tuple[Array, None, None]:
    below, above = outside
    return jnp.where((below & (slope > 0)) | (above & (slope < 0)), 0, slope), None, None


_clip_inwards.defvjp(_clip_forward, _clip_backward)
