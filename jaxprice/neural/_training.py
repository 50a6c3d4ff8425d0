"""What the two learning solvers share: their options, their start and their verdict."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_box, as_float, is_traced
from .._errors import InputError
from .._results import RESULTS
from ..control._problem import AbstractProblem
from ..control._solution import Control, Horizon, Scalar, Solution, State, make_solution
from ..control._solver import AbstractSolver
from ._equation import terms
from ._fit import first_polished, polish
from ._functions import TIME_INPUTS, Frame, LearnedValue, is_default
from ._network import pack, shallow_network
from ._population import Population, Sample, Survey, roam, spread_over
from ._rounds import Record, Show, repeat, unless_diverged

Policy = Callable[[State, Scalar], Control]

# Steps of the population, as shares of the state's time scale: long while training, so that
# samples differ, and short at the end, so that the steady state has little bias.
TRAINING_STRIDE = 0.25
_FINAL_STRIDE = 0.1
_SETTLING_ROUNDS = 4
_MOST_EXPLORED_DIMENSIONS = 3
_FEW_WEIGHTS = 300
_MOST_LOST = 0.1
_DIVERGED_MISFIT = 10.0

# One instance, so that every solve shares compiled code. `rates` gives it its learning rate.
_ADAM = optax.chain(optax.clip_by_global_norm(10.0), optax.adam(1.0, b2=0.99))


class AbstractNeuralSolver(AbstractSolver):
    """The options of a solver that trains networks."""

    compiles_whole: ClassVar[bool] = False

    _: dataclasses.KW_ONLY
    key: PRNGKeyArray
    steps: int | None = None
    batch_size: int = 256
    learning_rate: float = 0.03
    network: Callable[[Array], Array] | None = None
    optimiser: Any = None
    polish: bool = True
    exploration: float | None = eqx.field(static=True, default=None)
    tolerance: float = 0.02
    progress: bool | None = None

    def __check_init__(self) -> None:
        dtype = getattr(self.key, "dtype", None)
        typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
        if not (typed or (dtype == np.uint32 and self.key.ndim)):
            raise InputError(f"`key` must be a JAX key, such as `jax.random.key(0)`: {self.key!r}.")
        require_count("steps", 1 if self.steps is None else self.steps, 1)
        require_count("batch_size", self.batch_size, 16)
        for name in ("learning_rate", "tolerance"):
            require_positive(name, getattr(self, name))
        if self.exploration is not None and not 0 <= self.exploration <= 0.75:
            raise InputError(f"`exploration` is a share from 0 to 0.75, not {self.exploration!r}.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError("`optimiser` must be an optax optimiser, such as `optax.adam(1e-3)`.")

    @property
    def stepper(self) -> Any:
        return _ADAM if self.optimiser is None else self.optimiser

    def rates(self, rounds: int, updates: int, dtype: Any) -> Float[Array, "rounds updates"]:
        """What scales each update: a warm-up and a cosine decay, or 1 for the user's optimiser."""
        done = (np.arange(rounds * updates) + 0.5) / (rounds * updates)
        shape = np.minimum(done / 0.03, 1) * np.cos(done * np.pi / 2) ** 2
        rate = self.learning_rate if is_traced(self.learning_rate) else float(self.learning_rate)
        rates = rate * shape if self.optimiser is None else np.ones_like(shape)
        return rates.reshape(rounds, updates).astype(dtype)

    def begin(
        self, problem: AbstractProblem, horizon: Horizon, network: Any, key: PRNGKeyArray
    ) -> tuple[LearnedValue, Population]:
        """An untrained value, and paths throughout the state's bounds."""
        state, control = (
            jnp.zeros(shape) for shape in (problem.state_shape, problem.control_shape)
        )
        if jax.eval_shape(lambda: jnp.asarray(problem.reward(state, control))).shape:
            raise InputError(
                f"{type(self).__name__} needs one reward, but {type(problem).__name__} has one for "
                "each firm. For a game use `equilibrium`; for one owner use `ProductLine`."
            )
        share = self.exploration
        if share is None:
            few = state.size <= _MOST_EXPLORED_DIMENSIONS
            share = 0.25 if few or horizon is not None else 0
        residents = self.batch_size - round(share * self.batch_size)
        last = None if horizon is None else as_float(horizon)
        whole = isinstance(horizon, int)
        return _begin(problem, last, whole, network, self.batch_size, residents, key)


def require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")


def require_positive(name: str, value: Any) -> None:
    number = isinstance(value, numbers.Real | np.ndarray | jax.Array)
    if not number or not (is_traced(value) or np.all(np.greater(value, 0))):
        raise InputError(f"`{name}` must be a number above 0, not {value!r}.")


def undifferentiated(problem: AbstractProblem) -> AbstractProblem:
    if not is_traced(problem):
        return problem
    message = (
        "A learned solution has no gradient in the problem's parameters. Differentiate `evaluate` "
        "with the learned policy held fixed: at an optimum that is the gradient of the value."
    )
    return eqxi.nondifferentiable(problem, msg=message)


def checked_network(
    name: str, network: Any, problem: AbstractProblem, horizon: Horizon, outputs: int
) -> Any:
    """The user's network, once it is seen to fit the problem."""
    if network is None:
        return None
    inputs = math.prod(problem.state_shape) + (0 if horizon is None else TIME_INPUTS)
    wanted = (
        f"`{name}` must be an Equinox module that maps {inputs} input(s) to {outputs} output(s)"
    )
    weights = pack(network).floats
    if not callable(network) or not weights:
        raise InputError(f"{wanted}, such as `eqx.nn.MLP({inputs}, {outputs}, 32, 2, ...)`.")
    try:
        result = jax.eval_shape(lambda: network(jnp.zeros(inputs)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, but calling it failed: {error}") from error
    if getattr(result, "size", None) != outputs:
        raise InputError(f"{wanted}, but it returned {result}.")
    if not is_traced(weights) and not all(np.isfinite(leaf).all() for leaf in weights):
        raise InputError(f"`{name}` holds NaN or infinite weights. Initialise it afresh.")
    return network


@eqx.filter_jit
def _begin(
    problem: AbstractProblem,
    horizon: Scalar | None,
    whole_periods: bool,
    network: Any,
    paths: int,
    residents: int,
    key: PRNGKeyArray,
) -> tuple[LearnedValue, Population]:
    low, high = as_box(problem.state_bounds)
    dtype, keys = jnp.result_type(low, problem.discount_rate), jax.random.split(key)
    uniform = jax.random.uniform(keys[0], (paths, *low.shape), jnp.float32).astype(dtype)
    times, one = jnp.zeros(paths, dtype), jnp.ones((), dtype)
    if horizon is not None:
        horizon = horizon.astype(dtype)
        times = horizon * (jnp.arange(paths, dtype=dtype) * 0.618034 % 1)
        times = jnp.floor(times) if whole_periods else times
    if network is None:
        inputs = low.size + (0 if horizon is None else TIME_INPUTS)
        units = 24 + 8 * inputs if inputs <= 5 else 56 + inputs
        network = shallow_network(inputs, units, 1, dtype, keys[1])
    centre, width = (jnp.ravel(part).astype(dtype) for part in ((low + high) / 2, high - low))
    value = LearnedValue(
        pack(network), Frame(centre, width, one, horizon), one, 0 * one, pack(problem)
    )
    return value, Population(spread_over(problem, uniform), times, horizon, residents)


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


def split(key: PRNGKeyArray, *shape: int) -> Any:
    """Raw keys. They are NumPy's outside `jit`, so that picking one compiles nothing."""
    count = math.prod(shape)
    keys = _split(key, max(4096, count))
    return (keys if is_traced(keys) else np.asarray(keys))[:count].reshape(*shape, 2)


@eqx.filter_jit
def _split(key: PRNGKeyArray, count: int) -> Array:
    return jax.random.bits(key, (count, 2), jnp.uint32)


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


def polishing_rounds(value: LearnedValue, most: int) -> int:
    """Many if the whole network can be polished, one for its last layers, or none."""
    first = first_polished(value)
    return most if first == 0 else int(first < len(value.network.floats))


def polished(
    problem: AbstractProblem,
    policy_of: Callable[[LearnedValue], Policy],
    start: tuple[LearnedValue, Population, Array],
    rounds: int,
    key: PRNGKeyArray,
    show: Show,
) -> tuple[tuple[LearnedValue, Population, Array], Record]:
    """Rounds of second-order policy evaluation, each on a fresh sample."""
    dtype = start[1].states.dtype
    # An iteration's cost grows as the square of the number of weights.
    few = sum(leaf.size for leaf in start[0].network.floats) <= _FEW_WEIGHTS
    iterations = np.asarray(8 if few else 2, np.int32)
    stride = np.asarray(TRAINING_STRIDE, dtype)

    def body(carry: tuple, key: Array) -> tuple[tuple, Record]:
        old, population, diverged, damping = carry
        population, sample, survey = roam(problem, policy_of(old), population, stride, key)
        assessment, value = assess(old, sample, survey, population.residents)
        value, damping = polish(value, sample, damping, iterations)
        value, diverged = unless_diverged(value, old, value.network.floats, diverged)
        return (value, population, diverged, damping), record_of(survey, assessment, diverged)

    if not rounds:
        return start, {}
    carry, history = repeat(body, (*start, np.asarray(1e-4, dtype)), split(key, rounds), show)
    return carry[:3], history


def conclude(
    problem: AbstractProblem,
    policy_of: Callable[[LearnedValue], Policy],
    trained: tuple[LearnedValue, Population, Array],
    histories: tuple[Record, Record],
    updates: int,
    tolerance: Any,
    key: PRNGKeyArray,
    shortfall_of: Callable[[LearnedValue, Sample], tuple[Scalar, Scalar]] | None = None,
) -> Solution:
    """Set the value's constant, and judge the result, on states that training never saw."""
    value, population, diverged = trained

    def look(sample: Sample, survey: Survey) -> tuple[Assessment, Scalar]:
        return assess(value, sample, survey, population.residents)[0], survey.lost

    _, sample, survey, looks = settle(
        problem, policy_of(value), population, _FINAL_STRIDE, key, look
    )
    shortfall = None if shortfall_of is None else shortfall_of(value, sample)
    value, result, residual, stats = _verdict(
        value, looks, survey, shortfall, diverged, as_float(tolerance)
    )
    return make_solution(
        policy_of(value),
        value,
        state_shape=problem.state_shape,
        horizon=value.frame.horizon,
        residual=residual,
        result=result,
        stats=stats | {"history": _joined(*histories, updates)},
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
    stats = {"misfit": misfit, "state_mean": survey.centre, "state_deviation": survey.width}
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


def _joined(first_order: Record, second_order: Record, updates: int) -> Record:
    arrays = jnp if is_traced((first_order, second_order)) else np
    history = {
        name: arrays.concatenate([column, second_order[name]]) if second_order else column
        for name, column in first_order.items()
        if name != "diverged"
    }
    rounds, index = len(first_order["reward"]), np.arange(len(history["reward"]))
    history |= {"step": updates * np.minimum(index, rounds), "polishing": index >= rounds}
    return jax.device_put(history)
