"""A cloud of paths that follows the current policy, so that training sees where the state lives."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_box
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Scalar, State
from ..simulation._dynamics import Dynamics, Held, clip
from ..simulation._step import noise_shape, step

MOVES = 16
# Shares of the width of `state_bounds`: the blur that keeps a noiseless cloud from shrinking to a
# point, and the distance outside at which a path counts as lost.
_BLUR = 0.02
_REACH = 4.0
_EXPLORER_RESTART = 0.25
# The least width, as a share of `state_bounds`, of a network that must cover them.
_EXPLORED_WIDTH = 0.1


class Population(eqx.Module):
    """Paths in progress. The first `residents` run on; the others keep restarting anywhere."""

    states: Float[Array, "paths *state"]
    times: Float[Array, " paths"]
    horizon: Scalar | None
    residents: int = eqx.field(static=True)


class Survey(NamedTuple):
    """The sizes of things among the residents.

    Attributes:
        centre: The mean state, flattened.
        deviation: Its standard deviation.
        width: The unit of distance for a network's inputs.
        pace: How fast the state moves, in widths per unit of time.
        reward: The mean reward.
        variation: The part of the reward that a value function must explain.
        lost: The discounted chance that a path runs far outside `state_bounds`.
    """

    centre: Float[Array, " n"]
    deviation: Float[Array, " n"]
    width: Float[Array, " n"]
    pace: Scalar
    reward: Scalar
    variation: Scalar
    lost: Scalar


class Sample(NamedTuple):
    """The points that a population visited, and how much each counts."""

    states: Float[Array, "moves paths *state"]
    times: Float[Array, "moves paths"]
    controls: Float[Array, "moves paths *control"]
    weights: Float[Array, "moves paths"]

    def drawn(self, count: int, key: PRNGKeyArray) -> "Sample":
        """`count` points at random, along one axis."""
        index = jax.random.randint(key, (count,), 0, self.times.size)
        return Sample(*(leaf.reshape(-1, *leaf.shape[2:])[index] for leaf in self))


def spread_over(problem: AbstractProblem, uniform: Float[Array, "paths *state"]) -> Array:
    """States throughout `state_bounds`, from numbers between 0 and 1."""
    low, high = (bound.astype(uniform.dtype) for bound in as_box(problem.state_bounds))
    return clip(low + (high - low) * uniform, problem.state_limits())


def pace_of(
    problem: AbstractProblem,
    states: Float[Array, "paths *state"],
    controls: Float[Array, "paths *control"],
    horizon: Scalar | None,
) -> Scalar:
    """The rate at which the fastest coordinate crosses the cloud, by drift or by noise.

    In a steady state this is near the rate of mean reversion. It takes no derivative.
    """
    time, width = jnp.zeros((), states.dtype), width_of(problem, states)

    def squared_motion(state: State, control: Control) -> tuple[State, State]:
        if isinstance(problem, AbstractPeriodicProblem):
            calm = problem.transition(state, control, jnp.zeros_like(state))
            return (calm - state) ** 2, jnp.zeros_like(state)
        dynamics = Dynamics(problem, Held(control))
        return dynamics.drift(state, time) ** 2, dynamics.variances(state, time)

    drift, variance = (part.mean(0) for part in jax.vmap(squared_motion)(states, controls))
    pace = jnp.max(jnp.maximum(jnp.sqrt(drift) / width, variance / (2 * width**2)))
    slowest = problem.discount_rate + (0 if horizon is None else 2 / horizon)
    return jnp.maximum(pace, slowest).astype(states.dtype)


def width_of(problem: AbstractProblem, states: Float[Array, "paths *state"]) -> State:
    low, high = as_box(problem.state_bounds)
    return jnp.maximum(states.std(0), _BLUR * (high - low)).astype(states.dtype)


@eqx.filter_jit
def roam(
    problem: AbstractProblem,
    policy: Callable[[State, Scalar], Control],
    population: Population,
    stride: Scalar | np.ndarray,
    key: PRNGKeyArray,
) -> tuple[Population, Sample, Survey]:
    """Take `MOVES` Euler steps, each lasting `stride` / pace, or one period."""
    horizon, residents, dtype = population.horizon, population.residents, population.states.dtype
    paths, periodic = len(population.times), isinstance(problem, AbstractPeriodicProblem)
    low, high = (bound.astype(dtype) for bound in as_box(problem.state_bounds))
    explorer = jnp.arange(paths) >= residents
    each = lambda flags: flags.reshape(paths, *[1] * low.ndim)

    def move(carry: tuple[Array, Array], draws: tuple) -> tuple[tuple, tuple]:
        (states, times), (normal, uniform, (chance, moment)) = carry, draws
        controls = jax.vmap(lambda x, t: policy(x, t))(states, times).astype(dtype)
        pace = pace_of(problem, states[:residents], controls[:residents], horizon)
        dt = jnp.ones_like(pace) if periodic else stride / pace
        moved = jax.vmap(lambda x, u, z: step(problem, x, u, z, dt).state)(states, controls, normal)
        blur = _BLUR * (high - low) * jnp.sqrt(24 * jnp.minimum(pace * dt, 0.5)) * (uniform - 0.5)
        moved, later = clip(moved + blur, problem.state_limits()), times + dt
        near = jnp.abs(moved - (low + high) / 2) <= (_REACH + 0.5) * (high - low)
        lost = ~near.reshape(paths, -1).all(1)
        # Restarts at the discount rate weigh each state as a start within the bounds would.
        ageing = -jnp.expm1(-problem.discount_rate * dt) if residents < paths else 0
        restart = lost | (chance < jnp.where(explorer, _EXPLORER_RESTART, ageing))
        if horizon is None:
            later = times
        else:
            ended = later >= horizon
            # Half of the explorers start near the horizon, where the value changes fastest.
            window = jnp.where(jnp.arange(paths) % 2, horizon, jnp.minimum(horizon, 4 / pace))
            birth = (horizon - window * (1 - moment)).astype(dtype)
            birth = jnp.floor(birth) if periodic else birth
            overrun = jnp.where(ended, later - horizon, 0)
            restart |= ended
            later = jnp.where(restart, jnp.where(explorer, birth, overrun), later)
        moved = jnp.where(each(restart), spread_over(problem, uniform), moved)
        return (moved, later), (states, times, controls, pace, lost[:residents].mean() / dt)

    keys = jax.random.split(key)
    normal = jax.random.normal(keys[0], (MOVES, paths, *noise_shape(problem)), jnp.float32)
    uniform = jax.random.uniform(keys[1], (MOVES, paths, low.size + 2), jnp.float32).astype(dtype)
    draws = (
        normal.astype(dtype),
        uniform[..., 2:].reshape(MOVES, paths, *low.shape),
        (uniform[..., 0], uniform[..., 1]),
    )
    last, (states, times, controls, paces, losses) = jax.lax.scan(
        move, (population.states, population.times), draws
    )
    rewards = jax.vmap(jax.vmap(lambda x, u: problem.reward(x, u)))(states, controls).astype(dtype)
    survey = _survey(problem, states[:, :residents], rewards[:, :residents], paces, losses, horizon)
    if residents < paths:
        least = _EXPLORED_WIDTH * jnp.ravel(high - low)
        survey = survey._replace(width=jnp.maximum(survey.width, least))

    # Far from the residents errors are larger and matter less, so they must not rule the fit.
    distance = jnp.mean(
        ((states.reshape(MOVES, paths, -1) - survey.centre) / survey.width) ** 2, -1
    )
    surprise = ((rewards - survey.reward) / survey.variation) ** 2
    weights = 1 / ((1 + distance / 9) * (1 + surprise / 9))
    sample = Sample(states, times, controls, weights / weights.mean())
    return Population(*last, horizon, residents), sample, survey


def _survey(
    problem: AbstractProblem,
    states: Float[Array, "moves paths *state"],
    rewards: Float[Array, "moves paths"],
    paces: Float[Array, " moves"],
    losses: Float[Array, " moves"],
    horizon: Scalar | None,
) -> Survey:
    states, pace, dtype = states.reshape(-1, *states.shape[2:]), paces.mean(), states.dtype
    variation = rewards.std() + 1e-3 * jnp.abs(rewards).mean()
    ending = problem.discount_rate + losses.mean()
    if horizon is not None:
        variation += pace * jax.vmap(lambda x: problem.terminal_reward(x))(states).std()
        ending += 1 / horizon
    return Survey(
        jnp.ravel(states.mean(0)),
        jnp.ravel(states.std(0)),
        jnp.ravel(width_of(problem, states)),
        pace,
        rewards.mean(),
        jnp.where(variation == 0, 1, variation).astype(dtype),
        (losses.mean() / ending).astype(dtype),
    )
