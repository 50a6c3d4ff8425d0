"""The stages of training that both solvers use: settling, polishing and the final verdict."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_box, as_float, is_traced
from .._results import RESULTS
from ..control._model import watches_limits
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Scalar, Solution, State, make_solution
from ..simulation._dynamics import Dynamics, Held
from ._equation import GreedyPolicy, greedy, terms
from ._functions import Frame, LearnedValue, is_default
from ._policy_evaluation import polish
from ._population import Population, Sample, Survey, roam
from ._rounds import Record, Show, repeat, split, unless_diverged

Policy = Callable[[State, Scalar], Control]

# Steps of the population, as shares of the state's time scale: long while training, so that
# samples differ, and short at the end, so that the steady state has little bias.
TRAINING_STRIDE = 0.25
_FINAL_STRIDE = 0.1
# Four rounds of 16 steps span several of the state's time scales.
_SETTLING_ROUNDS = 4
# The share of training over which the added discount rate fades away.
_IMPATIENT_SHARE = 0.35
_FEW_WEIGHTS = 300
# The discounted share of paths that may run far outside `state_bounds`.
_MOST_LOST = 0.1
# The share of the state's motion that a limit may block. The blur alone causes a little.
_MOST_BLOCKED = 0.01
_DIVERGED_MISFIT = 10.0


def settle(
    problem: AbstractProblem,
    policy: Policy,
    population: Population,
    stride: float,
    key: PRNGKeyArray,
    look: Callable[[Sample, Survey], Any] = lambda sample, survey: {},
) -> tuple[Population, Sample, Survey, Any]:
    """Let the population roam for a while under one policy. Each round's `look` is returned."""
    length, keys = np.asarray(stride, population.states.dtype), split(key, _SETTLING_ROUNDS + 1)

    def body(population: Population, key: Array) -> tuple[Population, Any]:
        population, sample, survey = roam(problem, policy, population, length, key)
        return population, look(sample, survey)

    population, looks = repeat(body, population, keys[1:], lambda record: None)
    return *roam(problem, policy, population, length, keys[0]), looks


@eqx.filter_jit
def scaled_to(value: LearnedValue, survey: Survey) -> LearnedValue:
    """An untrained value, with its inputs and its output scaled to the population."""
    frame = Frame(survey.centre, survey.width, survey.pace, value.frame.horizon)
    scale = survey.variation / survey.pace
    return LearnedValue(value.network, frame, scale, value.flow, value.problem)


class Assessment(NamedTuple):
    """How well a value meets its equation among the residents.

    Attributes:
        flow: The mean of the equation's terms, which is the value's best `flow`.
        misfit: Their standard deviation, as a share of the reward's.
        residual: The largest error, as a share of the largest term.
    """

    flow: Scalar
    misfit: Scalar
    residual: Scalar


@eqx.filter_jit
def assess(
    value: LearnedValue, sample: Sample, survey: Survey, residents: int
) -> tuple[Assessment, LearnedValue]:
    """Assess a value, and move the default network's frame after the population."""
    points = [leaf[:, :residents] for leaf in sample[:3]]
    parts = jax.lax.map(lambda row: jax.vmap(lambda *point: terms(value, *point))(*row), points)
    errors = parts.sum(-1)
    flow = errors.mean()
    largest = jnp.abs(parts).max() + jnp.finfo(flow.dtype).tiny
    residual = jnp.abs(errors - flow).max() / largest
    frame, network, scale = value.frame, value.network, value.scale
    if is_default(value):
        scale = survey.variation / survey.pace
        frame, network = frame.moved(network, survey.centre, survey.width, value.scale / scale)
    assessment = Assessment(flow, errors.std() / survey.variation, residual)
    return assessment, LearnedValue(network, frame, scale, flow, value.problem)


def record_of(survey: Survey, assessment: Assessment, diverged: Array) -> Record:
    return {"reward": survey.reward, "misfit": assessment.misfit, "diverged": diverged}


class Stage(NamedTuple):
    """The records of some rounds, and the optimiser's steps in each: none while polishing."""

    records: Record
    updates: int


def rising_patience(rounds: int) -> np.ndarray:
    """The patience in each round of the optimiser: from 0 up to 1, where it stays."""
    return np.minimum(np.arange(rounds) / (_IMPATIENT_SHARE * rounds), 1)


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
        population, sample, survey = roam(problem, policy, population, stride, key)
        assessment, value = assess(old, sample, survey, population.residents)
        value, damping = polish(value, sample, patience, damping, iterations)
        value, diverged = unless_diverged(value, old, value.network.floats, diverged)
        return (value, population, diverged, damping), record_of(survey, assessment, diverged)

    if not patiences:
        return start, []
    inputs = np.asarray(patiences, dtype), split(key, len(patiences))
    carry, records = repeat(body, (*start, np.asarray(1e-4, dtype)), inputs, show)
    return carry[:3], [Stage(records, 0)]


def conclude(
    problem: AbstractProblem,
    policy: Policy,
    trained: tuple[LearnedValue, Population, Array],
    stages: list[Stage],
    tolerance: Any,
    key: PRNGKeyArray,
    shortfall_of: Callable[[LearnedValue, Sample], tuple[Scalar, Scalar]] | None = None,
) -> Solution:
    """Set the value's constant, and judge the result, on states that training never saw."""
    value, population, diverged = trained

    def look(sample: Sample, survey: Survey) -> tuple[Assessment, Scalar]:
        return assess(value, sample, survey, population.residents)[0], survey.lost

    _, sample, survey, looks = settle(problem, policy, population, _FINAL_STRIDE, key, look)
    shortfall = None if shortfall_of is None else shortfall_of(value, sample)
    value, result, residual, stats = _verdict(
        value, looks, survey, shortfall, diverged, as_float(tolerance)
    )
    if watches_limits(problem):
        trained_at_all = (result == RESULTS.successful) | (result == RESULTS.not_converged)
        result = RESULTS.where(
            trained_at_all & _meets_a_limit(problem, sample), RESULTS.limit_binds, result
        )
    return make_solution(
        greedy(value) if isinstance(policy, GreedyPolicy) else policy,
        value,
        state_shape=problem.state_shape,
        horizon=value.frame.horizon,
        residual=residual,
        result=result,
        stats=stats | {"history": _history(stages)},
    )


@eqx.filter_jit
def _verdict(
    value: LearnedValue,
    looks: tuple[Assessment, Float[Array, " rounds"]],
    survey: Survey,
    shortfall: tuple[Scalar, Scalar] | None,
    diverged: Array,
    tolerance: Scalar,
) -> tuple[LearnedValue, RESULTS, Scalar, dict[str, Any]]:
    (flow, misfit, residual), lost = looks
    flow, misfit, residual, lost = flow.mean(), misfit.mean(), residual.max(), lost.mean()
    stats = {"misfit": misfit, "state_mean": survey.centre, "state_deviation": survey.deviation}
    error = misfit
    if shortfall is not None:
        # The critic is only the judge here, so it may be rougher than the policy.
        error = jnp.maximum(shortfall[0], misfit / 10)
        stats["shortfall"], residual = shortfall[0], jnp.maximum(residual, shortfall[1])
    result = RESULTS.successful
    for failed, code in (
        (~(error <= tolerance), RESULTS.not_converged),
        (lost > _MOST_LOST, RESULTS.state_leaves_region),
        (diverged | ~(misfit < _DIVERGED_MISFIT), RESULTS.diverged),
        (~diverged & jnp.isnan(survey.reward), RESULTS.nonfinite),
    ):
        result = RESULTS.where(failed, code, result)
    flow = jnp.where(jnp.isfinite(flow), flow, 0)
    return eqx.tree_at(lambda value: value.flow, value, flow), result, residual, stats


@eqx.filter_jit
def _meets_a_limit(problem: AbstractProblem, sample: Sample) -> Array:
    """Whether a limit holds back the drift or the noise. A learned value knows of neither."""
    low, high = as_box(problem.state_bounds)

    def motions(state: State, control: Control) -> tuple[State, State]:
        dynamics, now = Dynamics(problem, Held(control)), jnp.zeros((), state.dtype)
        if isinstance(problem, AbstractPeriodicProblem):
            aimed = problem.transition(state, control, jnp.zeros_like(state))
            return jnp.abs(aimed - dynamics.observe(aimed)), jnp.abs(aimed - state)
        floor, ceiling = as_box(problem.state_limits())
        outward, drift = (state >= ceiling) * 1.0 - (state <= floor), dynamics.drift(state, now)
        shaking = dynamics.variances(state, now) / (high - low)
        return jnp.maximum(outward * drift, 0) + jnp.abs(outward) * shaking, jnp.abs(
            drift
        ) + shaking

    blocked, total = jax.vmap(jax.vmap(motions))(sample.states, sample.controls)
    return jnp.any(blocked.sum((0, 1)) > _MOST_BLOCKED * total.sum((0, 1)))


def _history(stages: list[Stage]) -> Record:
    join = jnp.concatenate if is_traced(stages) else np.concatenate
    history = {name: join([s.records[name] for s in stages]) for name in ("reward", "misfit")}
    updates = np.concatenate([np.full(len(s.records["reward"]), s.updates) for s in stages])
    return jax.device_put(history | {"step": updates.cumsum() - updates, "polishing": updates == 0})
