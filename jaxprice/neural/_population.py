"""A cloud of paths that follows the current policy, so that training sees where the state lives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._arrays import as_box
from ..control._model import gives, possible_jumps
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Scalar, State
from ..control._time import frozen_at
from ..simulation._dynamics import Dynamics, Held, clip
from ..simulation._step import noise_shape, step, with_jumps
from ._equation import Payoff, reward_rate

MOVES = 16
FEW_DIMENSIONS = 3
# Shares of the width of `state_bounds`: the blur that keeps a noiseless cloud from shrinking to a
# point, and the distance outside at which a path counts as lost.
_BLUR = 0.02
_REACH = 4.0
_EXPLORER_RESTART = 0.25
# The least width, as a share of `state_bounds`, of a network that must cover them.
_EXPLORED_WIDTH = 0.1
# A horizon counts as at least this many of the state's time scales, in the length of a step.
_SCALES_IN_A_HORIZON = 16


class Population(eqx.Module):
    """Paths in progress. The first `residents` run on; the others keep restarting anywhere.

    Residents begin at one of the `starts`, or if there are none, anywhere too. Explorers range
    over `spread` times the width of `state_bounds`.
    """

    states: Float[Array, "paths *state"]
    times: Float[Array, " paths"]
    horizon: Scalar | None
    starts: Float[Array, "starts *state"] | None
    residents: int = eqx.field(static=True)
    spread: float = eqx.field(static=True, default=1.0)

    def births(self, problem: AbstractProblem, uniform: Array, pick: Array) -> Array:
        """Where each path would begin, from numbers between 0 and 1."""
        each = lambda numbers: numbers.reshape(-1, *[1] * (uniform.ndim - 1))
        if self.horizon is not None and uniform[0].size > FEW_DIMENSIONS:
            # In many dimensions uniform points all lie near the box's surface.
            uniform = 0.5 + (uniform - 0.5) * each(jnp.clip(1.5 * pick - 0.25, 0, 1))
        resident = each(jnp.arange(len(pick)) < self.residents)
        if self.spread != 1:
            uniform = jnp.where(resident, uniform, 0.5 + self.spread * (uniform - 0.5))
        anywhere = spread_over(problem, uniform)
        if self.starts is None:
            return anywhere
        chosen = self.starts[(pick * len(self.starts)).astype(int)]
        return jnp.where(resident, chosen, anywhere)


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
    reward: Payoff
    variation: Payoff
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


class Shocks(NamedTuple):
    """What drives steps: normals, and seeds for any jumps."""

    normal: Float[Array, "..."]
    seed: UInt32[Array, "... 2"] | None


def draw_shocks(
    problem: AbstractProblem, shape: tuple[int, ...], dtype: Any, key: PRNGKeyArray
) -> Shocks:
    seed = None
    if gives(problem, "jumps"):
        key, other = jax.random.split(key)
        seed = jax.random.bits(other, (*shape, 2), jnp.uint32)
    normal = jax.random.normal(key, (*shape, *noise_shape(problem)), jnp.float32)
    return Shocks(normal.astype(dtype), seed)


def _whole(problem: AbstractProblem) -> np.ndarray:
    shape = problem.state_shape
    return np.isin(np.arange(np.prod(shape)), problem.integer_axes).reshape(shape)


def spread_over(problem: AbstractProblem, uniform: Float[Array, "*paths_and_state"]) -> Array:
    """States throughout `state_bounds`, from numbers between 0 and 1."""
    low, high = (bound.astype(uniform.dtype) for bound in as_box(problem.state_bounds))
    states = low + (high - low) * uniform
    if problem.integer_axes:
        whole = jnp.clip(jnp.floor(states + uniform), jnp.ceil(low), jnp.floor(high))
        states = jnp.where(_whole(problem), whole, states)
    return clip(states, problem.state_limits())


def pace_of(
    problem: AbstractProblem,
    states: Float[Array, "paths *state"],
    times: Float[Array, " paths"],
    controls: Float[Array, "paths *control"],
    horizon: Scalar | None,
) -> Scalar:
    """The rate at which the fastest coordinate crosses the cloud, by drift, noise or jumps.

    In a steady state this is near the rate of mean reversion. It takes no derivative.
    """
    width = width_of(problem, states)

    def squared_motion(state: State, time: Scalar, control: Control) -> tuple[State, State]:
        dynamics = Dynamics(problem, Held(control))
        if isinstance(problem, AbstractPeriodicProblem):
            calm = jnp.zeros(noise_shape(problem), state.dtype)
            return (step(problem, state, control, calm, 1, time).carry - state) ** 2, 0 * state
        drift, variance = dynamics.drift(state, time), dynamics.variances(state, time)
        if gives(problem, "jumps"):
            jumps = possible_jumps(frozen_at(problem, time), state, control)
            sizes = (jumps.states - state).T
            drift += jnp.sum(jumps.rates * sizes, -1)
            variance += jnp.sum(jumps.rates * sizes**2, -1)
        return drift**2, variance

    drift, variance = (part.mean(0) for part in jax.vmap(squared_motion)(states, times, controls))
    pace = jnp.max(jnp.maximum(jnp.sqrt(drift) / width, variance / (2 * width**2)))
    slowest = jnp.max(problem.discount_rate) + (0 if horizon is None else 2 / horizon)
    return jnp.maximum(pace, slowest).astype(states.dtype)


def width_of(problem: AbstractProblem, states: Float[Array, "paths *state"]) -> State:
    low, high = as_box(problem.state_bounds)
    least = jnp.maximum(_BLUR * (high - low), _whole(problem) / 2)
    return jnp.maximum(states.std(0), least).astype(states.dtype)


def step_length(problem: AbstractProblem, stride: Any, pace: Scalar, horizon: Any) -> Scalar:
    """One period, or `stride` of the state's time scale."""
    if isinstance(problem, AbstractPeriodicProblem):
        return jnp.ones_like(pace)
    return stride / (pace if horizon is None else jnp.maximum(pace, _SCALES_IN_A_HORIZON / horizon))


@eqx.filter_jit
def roam(
    problem: AbstractProblem,
    policy: Callable[[State, Scalar], Control],
    population: Population,
    stride: Scalar | np.ndarray,
    freedom: Scalar | np.ndarray,
    key: PRNGKeyArray,
) -> tuple[Population, Sample, Survey]:
    """Take `MOVES` Euler steps of `step_length`.

    An untrained policy may lead anywhere, so `freedom`, from 0 to 1, sets how far paths may stray.
    """
    horizon, residents, dtype = population.horizon, population.residents, population.states.dtype
    paths, periodic = len(population.times), isinstance(problem, AbstractPeriodicProblem)
    low, high = (bound.astype(dtype) for bound in as_box(problem.state_bounds))
    explorer, anchored = jnp.arange(paths) >= residents, population.starts is not None
    reach = _REACH * 16 ** (freedom - 1)
    each = lambda flags: flags.reshape(paths, *[1] * low.ndim)

    def one(state: State, time: Scalar, control: Control, shocks: Shocks, dt: Scalar) -> tuple:
        outcome = step(problem, state, control, shocks.normal, dt, time)
        moved = with_jumps(problem, outcome, control, shocks.seed, dt, time).state  # pyright: ignore
        own = 0 if periodic else Dynamics(problem, Held(control)).variances(state, time) * dt
        return moved, own + 0 * state

    def move(carry: tuple[Array, Array], draws: tuple) -> tuple[tuple, tuple]:
        (states, times), (shocks, uniform, (chance, moment, pick)) = carry, draws
        controls = jax.vmap(lambda x, t: policy(x, t))(states, times).astype(dtype)
        own = slice(residents)
        pace = pace_of(problem, states[own], times[own], controls[own], horizon)
        dt = step_length(problem, stride, pace, horizon)
        # Uneven steps keep paths that began together off a lattice of times.
        lengths = dt * (jnp.ones_like(pick) if periodic or horizon is None else 0.5 + pick)
        moved, noise = jax.vmap(one)(states, times, controls, shocks, lengths)
        wanted = 2 * (_BLUR * (high - low)) ** 2 * jnp.minimum(pace * dt, 0.5) * ~_whole(problem)
        blur = jnp.sqrt(12 * jnp.maximum(wanted - noise, 0)) * (uniform - 0.5)
        moved, later = clip(moved + blur, problem.state_limits()), times + lengths
        near = jnp.abs(moved - (low + high) / 2) <= (0.5 + reach) * (high - low)
        lost = ~near.reshape(paths, -1).all(1)
        # Restarts at the discount rate weigh each state as it counts in the value of a start.
        ageing = -jnp.expm1(-jnp.min(problem.discount_rate) * dt)
        ageing = ageing if anchored or residents < paths else 0
        restart = lost | (chance < jnp.where(explorer, _EXPLORER_RESTART, ageing))
        if horizon is None:
            later = times
        else:
            # Half of the explorers start near the horizon, where the value changes fastest.
            window = jnp.where(jnp.arange(paths) % 2, horizon, jnp.minimum(horizon, 4 / pace))
            birth = (horizon - window * (1 - moment)).astype(dtype)
            birth = jnp.floor(birth) if periodic else birth
            restart |= later >= horizon
            later = jnp.where(restart, jnp.where(explorer, birth, 0), later)
        born = population.births(problem, uniform, (pick * 1024) % 1)
        moved = jnp.where(each(restart), born, moved)
        return (moved, later), (states, times, controls, pace, lost[:residents].mean() / dt)

    keys = jax.random.split(key)
    uniform = jax.random.uniform(keys[1], (MOVES, paths, low.size + 3), jnp.float32).astype(dtype)
    draws = (
        draw_shocks(problem, (MOVES, paths), dtype, keys[0]),
        uniform[..., 3:].reshape(MOVES, paths, *low.shape),
        (uniform[..., 0], uniform[..., 1], uniform[..., 2]),
    )
    last, (states, times, controls, paces, losses) = jax.lax.scan(
        move, (population.states, population.times), draws
    )
    rewards = jax.vmap(jax.vmap(lambda *at: reward_rate(problem, *at)))(states, times, controls)
    survey = _survey(problem, states[:, :residents], rewards[:, :residents], paces, losses, horizon)
    if residents < paths:
        least = _EXPLORED_WIDTH * jnp.ravel(high - low)
        survey = survey._replace(width=jnp.maximum(survey.width, least))

    # Far from the residents errors are larger and matter less, so they must not rule the fit.
    mean_square = lambda offsets: jnp.mean(offsets.reshape(MOVES, paths, -1) ** 2, -1)
    distance = mean_square((states.reshape(MOVES, paths, -1) - survey.centre) / survey.width)
    surprise = mean_square((rewards - survey.reward) / survey.variation)
    weights = 1 / ((1 + distance / 9) * (1 + surprise / 9))
    sample = Sample(states, times, controls, weights / weights.mean())
    return dataclasses.replace(population, states=last[0], times=last[1]), sample, survey  # pyright: ignore


def _survey(
    problem: AbstractProblem,
    states: Float[Array, "moves paths *state"],
    rewards: Float[Array, "moves paths *players"],
    paces: Float[Array, " moves"],
    losses: Float[Array, " moves"],
    horizon: Scalar | None,
) -> Survey:
    states, pace, dtype = states.reshape(-1, *states.shape[2:]), paces.mean(), states.dtype
    variation = rewards.std((0, 1)) + 1e-3 * jnp.abs(rewards).mean((0, 1))
    ending = jnp.min(problem.discount_rate) + losses.mean()
    if horizon is not None:
        variation += pace * jax.vmap(lambda x: problem.terminal_reward(x))(states).std(0)
        ending += 1 / horizon
    return Survey(
        jnp.ravel(states.mean(0)),
        jnp.ravel(states.std(0)),
        jnp.ravel(width_of(problem, states)),
        pace,
        rewards.mean((0, 1)),
        jnp.where(variation == 0, 1, variation).astype(dtype),
        (losses.mean() / ending).astype(dtype),
    )
