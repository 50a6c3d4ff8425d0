"""A check that shares no blind spot with training: does the policy earn what its value claims?

The paths begin where the answer is wanted, are neither blurred nor weighted, and meet limits and
jumps as the simulator has them. The equation plays no part.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Control, Scalar, State
from ..simulation._step import step, with_jumps
from ._equation import Payoff
from ._functions import LearnedValue
from ._limits import kept
from ._population import Population, Shocks, draw_shocks, step_length

_STARTS = 8
# The coarser run's steps, and their length as a share of the state's time scale.
_FEWEST_STEPS, _MOST_STEPS = 64, 2048
_STRIDE = 0.25
# With no horizon a run ends once this much discounting has built up, or after the fewest steps.
_DISCOUNTING = 4.0
_MOST_SCATTER = 0.25


class Trial(NamedTuple):
    """Means over the starts, and the worst start's verdict.

    Attributes:
        claimed: The learned value.
        simulated: The reward earned, with the learned value of wherever the run ends.
        error: How far `simulated` may be off, by chance and by the length of the step.
        gap: The part of a difference that `error` cannot explain, as a share of the run's rewards.
    """

    claimed: Payoff
    simulated: Payoff
    error: Payoff
    gap: Scalar


@eqx.filter_jit
def try_out(
    policy: Callable[[State, Scalar], Control],
    value: LearnedValue,
    population: Population,
    pace: Scalar,
    key: PRNGKeyArray,
) -> Trial:
    """Simulate at two lengths of step, and extrapolate to none."""
    problem, horizon, dtype = value.problem.open(), population.horizon, pace.dtype
    periodic, keys = isinstance(problem, AbstractPeriodicProblem), jax.random.split(key)
    from_each = max(len(population.times) // (2 * _STARTS), 4)
    starts = jnp.repeat(_starts(value, population, keys[0]), from_each, 0)
    dt = step_length(problem, _STRIDE, pace, horizon)
    if horizon is None:
        lasting = _DISCOUNTING / jnp.min(problem.discount_rate) / _FEWEST_STEPS
        steps, dt = jnp.array(_FEWEST_STEPS), dt if periodic else jnp.minimum(dt, lasting)
    else:
        steps = jnp.ceil(horizon / dt - 1e-3)
        steps, dt = jnp.minimum(steps, _MOST_STEPS), horizon / steps

    def run(parts: Array) -> tuple[Array, Array]:
        length = (dt / parts).astype(dtype)

        def advance(index: Array, paths: tuple[Array, ...]) -> tuple[Array, ...]:
            draw = jax.random.fold_in(keys[1], 2 * index + parts)
            shocks, time = draw_shocks(problem, (len(starts),), dtype, draw), index * length
            one = lambda carry, x, shocks: _advance(policy, value, carry, x, shocks, time, length)
            carry, state, earned, size = jax.vmap(one)(paths[0], paths[1], shocks)
            discount = jnp.exp(-problem.discount_rate * time).astype(dtype)
            return carry, state, paths[2] + discount * earned, paths[3] + discount * size

        nothing, count = jnp.zeros((len(starts), *value.scale.shape), dtype), steps * parts
        first = starts, starts, nothing, nothing
        _, last, earned, size = jax.lax.fori_loop(0, count.astype(jnp.int32), advance, first)
        end = (steps * dt).astype(dtype)
        rest = jnp.exp(-problem.discount_rate * end) * jax.vmap(lambda x: value(x, end))(last)
        return earned + rest, size if horizon is None else size + jnp.abs(rest)

    earned, size = jax.lax.map(run, jnp.arange(1, 2 if periodic else 3, dtype=jnp.int32))
    claims = jax.vmap(lambda state: value(state, jnp.zeros((), dtype)))(starts)
    # Paths from one start are judged together, however many groups share it.
    single = population.starts is not None and len(population.starts) == 1
    grouped = lambda paths: paths.reshape(1 if single else _STARTS, -1, *value.scale.shape)
    gaps = grouped(2 * earned[-1] - earned[0] - claims)
    bias = jnp.abs(grouped(earned[-1] - earned[0]).mean(1)) / 2
    scatter = 3 * gaps.std(1, ddof=1) / gaps.shape[1] ** 0.5
    error = scatter + bias
    unexplained = jnp.maximum(jnp.abs(gaps.mean(1)) - error, 0)
    size = grouped(size[-1]).mean(1) + value.scale
    # Paths that scatter wildly explain any difference, and so are no evidence.
    gap = jnp.max(jnp.maximum(unexplained / size, (scatter / size - _MOST_SCATTER) / 10))
    return Trial(claims.mean(0), claims.mean(0) + gaps.mean((0, 1)), error.mean(0), gap)


def _starts(
    value: LearnedValue, population: Population, key: PRNGKeyArray
) -> Float[Array, "starts *state"]:
    if population.starts is not None:
        return population.starts[jnp.arange(_STARTS) * len(population.starts) // _STARTS]
    if population.horizon is None:
        return population.states[:_STARTS]
    states = population.states
    uniform = jax.random.uniform(key, (_STARTS, *states.shape[1:]), jnp.float32)
    reach = jnp.linspace(0, 1, _STARTS, dtype=states.dtype)
    return population.births(value.problem.open(), uniform.astype(states.dtype), reach)


def _advance(
    policy: Callable[[State, Scalar], Control],
    value: LearnedValue,
    carry: State,
    state: State,
    shocks: Shocks,
    time: Scalar,
    dt: Scalar,
) -> tuple[State, State, Payoff, Payoff]:
    """The next carry and state, the reward less its luck, and the reward's size."""
    problem, control = value.problem.open(), policy(state, time)
    # A control held for a whole step would overshoot a limit at which the policy itself stops.
    control = kept(problem, state, time, control, dt)
    worth = lambda state: value.relative(state, time + dt)
    normal = shocks.normal
    square = jnp.mean(normal**2)
    usual = normal * jax.lax.rsqrt(square + jnp.finfo(dt.dtype).tiny)
    normals = jnp.stack([normal, -normal, usual, -usual, 0 * normal])
    tried = jax.vmap(lambda normal: step(problem, carry, control, normal, dt, time))(normals)
    drawn, opposite, ahead, behind, calm = jax.vmap(worth)(tried.state)
    # Opposite shocks are equally likely, and a shock's size is independent of its direction. So
    # this has mean 0 however wrong the value is.
    luck = (drawn - opposite) / 2 + (square - 1) * ((ahead + behind) / 2 - calm)
    outcome = jax.tree.map(lambda each: each[0], tried)
    carry, state, reward = with_jumps(problem, outcome, control, shocks.seed, dt, time, worth)  # pyright: ignore
    earned = reward - jnp.exp(-problem.discount_rate * dt) * luck
    return carry, state, earned.astype(dt.dtype), jnp.abs(reward)
