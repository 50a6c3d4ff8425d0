"""Two estimators of the policy gradient, each as a loss whose gradient it is.

Both run a few steps of the simulator from sampled states, and let the critic value the rest. The
return is then the critic's value at the start, plus the discounted sum of each step's surprise. In
continuous time the surprise is taken in the mean, as the residual of the critic's equation, which
by Itô's formula changes no expected return and leaves little of the step's noise or bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Control, Scalar, State
from ..simulation._step import step, with_jumps
from ._equation import Payoff, terms
from ._functions import LearnedPolicy, LearnedValue
from ._population import Sample, Shocks, draw_shocks

# How much of each later surprise a step takes the credit for.
_TRACE_DECAY = 0.8
# How far beyond a bound, in widths, a control may rest. Noise would else draw it just inside.
_SLACK = 0.1


class Path(NamedTuple):
    carry: State
    state: State
    time: Scalar
    discount: Payoff


class Rollout(NamedTuple):
    """Where paths start, and how they are stepped and valued."""

    critic: LearnedValue
    starts: Sample
    dt: Scalar
    steps: int

    def begin(self, state: State, time: Scalar) -> Path:
        return Path(state, state, time, jnp.ones_like(self.critic.flow))

    def advance(self, path: Path, control: Control, shocks: Shocks) -> tuple[Path, Payoff]:
        """The path one step on, and that step's discounted surprise."""
        critic, time = self.critic, path.time
        problem, horizon = critic.problem.open(), critic.frame.horizon
        length = self.dt if horizon is None else jnp.clip(horizon - time, 0, self.dt)
        running = length > 0
        dt = jnp.where(running, length, self.dt)
        outcome = step(problem, path.carry, control, shocks.normal, dt, time)
        outcome = with_jumps(problem, outcome, control, shocks.seed, dt, time)  # pyright: ignore
        discount = jnp.exp(-problem.discount_rate * length).astype(length.dtype)
        if isinstance(problem, AbstractPeriodicProblem):
            ahead = discount * critic.relative(outcome.state, time + length)
            surprise = (
                outcome.reward + ahead - critic.relative(path.state, time) - critic.flow_at(time)
            )
        else:
            surprise = dt * (terms(critic, path.state, time, control).sum(0) - critic.flow_at(time))
        carry, state = (jnp.where(running, new, path.state) for new in outcome[:2])
        following = Path(carry, state, time + length, path.discount * discount)
        return following, jnp.where(running, path.discount * surprise, 0)

    def shocks(self, key: PRNGKeyArray) -> Shocks:
        shape = len(self.starts.times), self.steps
        return draw_shocks(self.critic.problem.open(), shape, self.dt.dtype, key)


def pathwise_loss(policy: LearnedPolicy, rollout: Rollout, key: PRNGKeyArray) -> Scalar:
    """Minus the mean return, to be differentiated through the simulator.

    In a game each control follows the gradient of its own player's return.
    """
    frozen = policy.holding(jax.lax.stop_gradient(policy.network.floats))

    def total(state: State, time: Scalar, shocks: Shocks) -> Scalar:
        def run(policy: LearnedPolicy, nudges: Array | None) -> tuple[Payoff, tuple]:
            def one_step(path: Path, draws: tuple) -> tuple[Path, tuple]:
                control = _control(policy, path.state, path.time)
                control = control if draws[1] is None else control + draws[1]
                following, surprise = rollout.advance(path, control, draws[0])
                return following, (surprise, (path.state, path.time))

            surprises, seen = jax.lax.scan(one_step, rollout.begin(state, time), (shocks, nudges))[
                1
            ]
            return surprises.sum(0), seen

        if rollout.critic.scale.ndim == 0:
            return run(policy, None)[0]
        still = jnp.zeros((rollout.steps, *policy.centre.shape), time.dtype)
        slopes, seen = jax.jacrev(lambda nudges: run(frozen, nudges), has_aux=True)(still)
        own = jnp.diagonal(slopes, axis1=0, axis2=2) / _relative(rollout.critic.scale)
        return jnp.sum(own * jax.vmap(lambda *at: _control(policy, *at))(*seen))

    starts = rollout.starts
    totals = jax.vmap(total)(starts.states, starts.times, rollout.shocks(key))
    return -jnp.mean(starts.weights * totals)


def score_loss(
    policy: LearnedPolicy, rollout: Rollout, spread: Scalar, key: PRNGKeyArray
) -> Scalar:
    """The score-function surrogate, for controls blurred by normal noise of `spread` widths.

    The problem is only ever evaluated. Each path has a twin with the same shocks and the opposite
    blur, and each is the other's baseline, which cancels nearly all of the shocks' noise.
    """
    frozen = policy.holding(jax.lax.stop_gradient(policy.network.floats))
    deviation = spread * policy.width

    def surrogate(state: State, time: Scalar, shocks: Shocks, blurs: Array) -> Scalar:
        def one_step(path: Path, draws: tuple[Shocks, Array]) -> tuple[Path, tuple]:
            at = path.state, path.time
            control = frozen.keep(*at, frozen(*at) + deviation * draws[1])
            following, surprise = rollout.advance(path, control, draws[0])
            return following, (surprise, at)

        surprises, seen = jax.lax.scan(one_step, rollout.begin(state, time), (shocks, blurs))[1]
        lag = jnp.arange(rollout.steps) - jnp.arange(rollout.steps)[:, None]
        traces = jnp.where(lag >= 0, _TRACE_DECAY**lag, 0).astype(time.dtype)
        advantages = jnp.matmul(traces, surprises, precision="highest")
        advantages /= _relative(rollout.critic.scale)
        scores = jax.vmap(lambda *at: _control(policy, *at))(*seen) * blurs / deviation
        return jnp.sum(advantages.reshape(rollout.steps, -1) * scores.reshape(rollout.steps, -1))

    starts, keys = rollout.starts, jax.random.split(key)
    shocks, shape = rollout.shocks(keys[0]), (len(starts.times), rollout.steps, *deviation.shape)
    blurs = jax.random.normal(keys[1], shape, jnp.float32).astype(deviation.dtype)
    along = lambda blurs: jax.vmap(surrogate)(starts.states, starts.times, shocks, blurs)
    return -jnp.mean(starts.weights * jax.vmap(along)(jnp.stack([blurs, -blurs])))


def _relative(scales: Payoff) -> Payoff:
    """So that a small player's gradient counts as much as a large one's."""
    return scales / scales.mean()


def _control(policy: LearnedPolicy, state: State, time: Scalar) -> Control:
    """The policy's control. At a bound it takes any gradient that leads back inside."""
    wanted = policy.wanted(state, time)
    control = policy.keep(state, time, wanted)
    excess = wanted - jax.lax.stop_gradient(control)
    return control + _inwards(jnp.where(jnp.abs(excess) > _SLACK * policy.width, excess, 0))


@jax.custom_vjp
def _inwards(excess: Control) -> Control:
    return jnp.zeros_like(excess)


_inwards.defvjp(
    lambda excess: (jnp.zeros_like(excess), excess),
    lambda excess, slope: (jnp.where(excess * slope > 0, slope, 0),),
)
