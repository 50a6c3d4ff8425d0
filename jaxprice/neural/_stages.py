"""The stages of training that both solvers use: settling, assessing and polishing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..control._problem import AbstractProblem
from ..control._solution import Control, Scalar, State
from ._equation import terms
from ._functions import Frame, LearnedValue, is_default
from ._policy_evaluation import polish, unexplained
from ._population import Population, Sample, Survey, roam
from ._rounds import Record, Show, repeat, split, unless_diverged

Policy = Callable[[State, Scalar], Control]

# Steps of the population, as a share of the state's time scale: long, so that samples differ.
TRAINING_STRIDE = 0.25
# Four rounds of 16 steps span several of the state's time scales.
_SETTLING_ROUNDS = 4
# The share of training over which the added discount rate fades away.
_IMPATIENT_SHARE = 0.35
_FEW_WEIGHTS = 300


def begun(
    value: LearnedValue, policy: Policy, population: Population, key: PRNGKeyArray
) -> tuple[LearnedValue, Population, Array]:
    """The value scaled to where the first `policy` leads, the paths, and whether they diverged."""
    problem = value.problem.open()
    population, sample, survey, _ = settle(problem, policy, population, TRAINING_STRIDE, 0.0, key)
    scaled = scaled_to(value, sample, survey)
    value, diverged = unless_diverged(scaled, value, value.network.floats, np.array(False))
    return value, population, diverged


def settle(
    problem: AbstractProblem,
    policy: Policy,
    population: Population,
    stride: float,
    freedom: float,
    key: PRNGKeyArray,
    look: Callable[[Sample, Survey], Any] = lambda sample, survey: {},
) -> tuple[Population, Sample, Survey, Any]:
    """Let the population roam for a while under one policy. Each round's `look` is returned."""
    length, leeway = (np.asarray(number, population.states.dtype) for number in (stride, freedom))
    keys = split(key, _SETTLING_ROUNDS + 1)

    def body(population: Population, key: Array) -> tuple[Population, Any]:
        population, sample, survey = roam(problem, policy, population, length, leeway, key)
        return population, look(sample, survey)

    population, looks = repeat(body, population, keys[1:], lambda record: None)
    return *roam(problem, policy, population, length, leeway, keys[0]), looks


@eqx.filter_jit
def scaled_to(value: LearnedValue, sample: Sample, survey: Survey) -> LearnedValue:
    """An untrained value, with its inputs and its output scaled to the population."""
    terminal = value.frame.terminal
    if terminal is not None:
        rewards = jax.vmap(value.problem.open().terminal_reward)(sample.states[-1])
        terminal = jnp.stack([rewards.mean(), jnp.where(rewards.std() > 0, rewards.std(), 1)])
        terminal = terminal.astype(survey.pace.dtype)
    frame = Frame(survey.centre, survey.width, survey.pace, value.frame.horizon, terminal)
    scale = survey.variation / survey.pace
    return value.replace(frame=frame, scale=scale)


class Assessment(NamedTuple):
    """How well a value meets its equation among the residents.

    Attributes:
        errors: The sum of the equation's terms at each point.
        misfit: The deviation of what flow and levels leave of it, as a share of the reward's.
        residual: The largest error, as a share of the largest term.
    """

    errors: Float[Array, "points *players"]
    misfit: Scalar
    residual: Scalar


@eqx.filter_jit
def assess(
    value: LearnedValue, sample: Sample, survey: Survey, residents: int
) -> tuple[Assessment, LearnedValue]:
    """Assess a value, and move the default network's frame after the population."""
    points = [leaf[:, :residents] for leaf in sample[:3]]
    parts = jax.lax.map(lambda row: jax.vmap(lambda *point: terms(value, *point))(*row), points)
    errors, times = parts.sum(2).reshape(-1, *value.flow.shape), points[1].ravel()
    left, amounts = unexplained(value, times, errors, jnp.ones_like(times))
    value = value.levelled(amounts.reshape(*value.flow.shape, -1))
    largest = jnp.abs(parts).max((0, 1, 2)) + jnp.finfo(left.dtype).tiny
    residual = jnp.max(jnp.abs(left) / largest)
    frame, network, scale = value.frame, value.network, value.scale
    if is_default(value):
        scale = scale if value.sign else survey.variation / survey.pace
        frame, network = frame.moved(network, survey.centre, survey.width, value.scale / scale)
    assessment = Assessment(errors, jnp.max(left.std(0) / survey.variation), residual)
    return assessment, value.replace(network=network, frame=frame, scale=scale)


def record_of(survey: Survey, assessment: Assessment, diverged: Array) -> Record:
    return {"reward": survey.reward.sum(), "misfit": assessment.misfit, "diverged": diverged}


class Stage(NamedTuple):
    """The records of some rounds, and the optimiser's steps in each: none while polishing."""

    records: Record
    updates: int


def rising_patience(rounds: int) -> np.ndarray:
    """The patience in each round of the optimiser: from 0 up to 1, where it stays."""
    return np.minimum(np.arange(rounds) / (_IMPATIENT_SHARE * rounds), 1)


def rising_freedom(rounds: int) -> np.ndarray:
    """How far paths may stray in each round. It lags the patience, as the policy does."""
    return np.minimum(np.arange(rounds) / (2 * _IMPATIENT_SHARE * rounds), 1) ** 2


def polished(
    problem: AbstractProblem,
    policy_of: Callable[[LearnedValue, Scalar], Policy],
    start: tuple[LearnedValue, Population, Array],
    patiences: Sequence[float],
    key: PRNGKeyArray,
    show: Show,
) -> tuple[tuple[LearnedValue, Population, Array], list[Stage]]:
    """A round of second-order policy evaluation for each of `patiences`, on fresh samples."""
    dtype = start[1].states.dtype
    # An iteration's cost grows as the square of the number of weights.
    few = sum(leaf.size for leaf in start[0].network.floats) <= _FEW_WEIGHTS
    iterations, stride = np.asarray(8 if few else 2, np.int32), np.asarray(TRAINING_STRIDE, dtype)

    def body(carry: tuple, inputs: tuple[Scalar, Array]) -> tuple[tuple, Record]:
        (old, population, diverged, damping), (patience, key) = carry, inputs
        policy = policy_of(old, patience)
        population, sample, survey = roam(problem, policy, population, stride, patience, key)
        assessment, value = assess(old, sample, survey, population.residents)
        value, damping = polish(value, sample, patience, damping, iterations)
        value, diverged = unless_diverged(value, old, value.network.floats, diverged)
        return (value, population, diverged, damping), record_of(survey, assessment, diverged)

    if not patiences:
        return start, []
    inputs = np.asarray(patiences, dtype), split(key, len(patiences))
    carry, records = repeat(body, (*start, np.asarray(1e-4, dtype)), inputs, show)
    return carry[:3], [Stage(records, 0)]
