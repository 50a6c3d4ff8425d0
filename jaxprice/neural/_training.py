"""What the two learning solvers share: their options, their start, and when to train again."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import as_box, as_float, is_traced, optional_array
from .._checks import require_count
from .._errors import InputError
from .._numerics._dependence import depends
from .._results import RESULTS
from ..control._model import gives, watches_limits
from ..control._problem import AbstractProblem
from ..control._solution import Horizon, Scalar, Solution, with_checks
from ..control._solver import AbstractSolver
from ..control._time import frozen_at
from ..simulation._plan import start_checks
from ._functions import LEVELS, TIME_INPUTS, Frame, LearnedValue
from ._growth import sign_for_logs
from ._network import (
    TIMED_PARTS,
    TerminalNetwork,
    TimedNetwork,
    calmed,
    pack,
    shallow_network,
    with_echo,
)
from ._population import FEW_DIMENSIONS, Population
from ._verdict import Attempt

_STEPS = 800
# The most steps by default, up to each size of the state: about ten minutes' work on two cores.
_MOST_STEPS = {32: 16 * _STEPS, 128: 4 * _STEPS, math.inf: _STEPS}
# Units on each input, where a limit or a deadline gives the value corners. Many inputs get none.
_KNOTS = 6
_MOST_KNOTTED_INPUTS = 32
_SPREAD_IN_LOGS = 3.0

# One instance, so that every solve shares compiled code. `rates` gives it its learning rate.
_ADAM = optax.chain(
    optax.clip_by_global_norm(10.0),
    optax.adam(1.0, b2=0.99),
    optax.stateless(calmed),
)


class AbstractNeuralSolver(AbstractSolver):
    """The options of a solver that trains networks."""

    honours: ClassVar = ("time", "jumps", "integer_axes", "feasible_controls", "shocks")
    compiles_whole: ClassVar[bool] = False

    _: dataclasses.KW_ONLY
    key: PRNGKeyArray
    start: ArrayLike | None = eqx.field(default=None, converter=optional_array)
    steps: int = _STEPS
    max_steps: int | None = None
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
        require_count("steps", self.steps, 1)
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps, self.steps)
        require_count("batch_size", self.batch_size, 16)
        for name in ("learning_rate", "tolerance"):
            require_positive(name, getattr(self, name))
        if self.exploration is not None and not 0 <= self.exploration <= 0.75:
            raise InputError(f"`exploration` is a share from 0 to 0.75, not {self.exploration!r}.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError("`optimiser` must be an optax optimiser, such as `optax.adam(1e-3)`.")

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        if players_of(problem):
            raise InputError(
                f"{type(self).__name__} needs one reward, but {type(problem).__name__} has one for "
                "each firm. For a game use `equilibrium`; for one owner use `ProductLine`."
            )
        return self.train(problem, horizon).solution

    def train(self, problem: AbstractProblem, horizon: Horizon) -> Attempt:
        """Train, and while the evidence is in doubt, train again for four times as long."""
        checks = [] if self.start is None else start_checks(problem, self._starts(problem))
        problem, steps = undifferentiated(problem), self.steps
        size = math.prod(problem.state_shape)
        affordable = next(most for largest, most in _MOST_STEPS.items() if size <= largest)
        # A user's optimiser may hold a schedule that is made for `steps`.
        chosen = steps != _STEPS or self.optimiser is not None
        most = self.max_steps or (steps if chosen else affordable)
        best = last = self.attempt(problem, horizon, steps)
        while steps < most and _is_worth_more(last):
            steps = min(4 * steps, most)
            last = self.attempt(problem, horizon, steps)
            gaining = last.doubt < 0.75 * best.doubt or not _succeeded(last)
            best = min(best, last, key=lambda one: (not _succeeded(one), float(one.doubt)))
            most = most if gaining else steps
        return best._replace(solution=with_checks(best.solution, checks))

    @abc.abstractmethod
    def attempt(self, problem: AbstractProblem, horizon: Horizon, steps: int) -> Attempt:
        """One run of `steps` steps, from untrained networks."""

    def _starts(self, problem: AbstractProblem) -> Float[Array, "starts *state"]:
        start, shape = jnp.asarray(self.start), problem.state_shape
        if start.shape in ((), shape):
            return jnp.broadcast_to(start, (1, *shape))
        if start.shape[1:] != shape or not start.size:
            raise InputError(
                f"`start` is one state of shape {shape}, or several along a leading axis, not an "
                f"array of shape {start.shape}."
            )
        return start

    @property
    def stepper(self) -> Any:
        return _ADAM if self.optimiser is None else self.optimiser

    def rates(self, rounds: int, updates: int, dtype: Any) -> Float[Any, "rounds updates"]:
        """What scales each update: a warm-up and a cosine decay, or 1 for the user's optimiser."""
        done = (np.arange(rounds * updates) + 0.5) / (rounds * updates)
        shape = np.minimum(done / 0.03, 1) * np.cos(done * np.pi / 2) ** 2
        rate = self.learning_rate if is_traced(self.learning_rate) else float(self.learning_rate)
        rates = rate * shape if self.optimiser is None else np.ones_like(shape)
        return rates.reshape(rounds, updates).astype(dtype)

    def begin(
        self, problem: AbstractProblem, horizon: Horizon, network: Any, key: PRNGKeyArray
    ) -> tuple[LearnedValue, Population]:
        """An untrained value, and paths at their starts."""
        share, starts = self.exploration, None if self.start is None else self._starts(problem)
        if share is None:
            few = math.prod(problem.state_shape) <= FEW_DIMENSIONS
            share = 0.25 if few or (horizon is not None and starts is None) else 0
        residents = self.batch_size - round(share * self.batch_size)
        last = None if horizon is None else as_float(horizon)
        whole = isinstance(horizon, int)
        value, population = _begin(
            problem, last, whole, starts, network, self.batch_size, residents, key
        )
        if network is None and horizon is None and not value.flow.ndim:
            value = value.replace(sign=sign_for_logs(problem))
        if value.sign and not gives(problem, "state_limits"):
            # The equation has other solutions, which part from the right one only in the tails.
            population = dataclasses.replace(population, spread=_SPREAD_IN_LOGS)  # pyright: ignore
        return value, population


def _succeeded(attempt: Attempt) -> bool:
    return bool(attempt.solution.result == RESULTS.successful)


def _is_worth_more(attempt: Attempt) -> bool:
    """Never under `jit` or `vmap`, where a longer run would be another program."""
    if is_traced(attempt.doubt):
        return False
    unfinished = attempt.solution.result == RESULTS.not_converged
    return bool(attempt.doubt > 1) and (_succeeded(attempt) or bool(unfinished))


def players_of(problem: AbstractProblem) -> tuple[int, ...]:
    """The reward's shape."""
    state, control = (jnp.zeros(shape) for shape in (problem.state_shape, problem.control_shape))
    return jax.eval_shape(lambda: jnp.asarray(frozen_at(problem, 0.0).reward(state, control))).shape


def knots_for(problem: AbstractProblem, inputs: int) -> int:
    cornered = (
        watches_limits(problem) or problem.integer_axes or gives(problem, "feasible_controls")
    )
    return _KNOTS if cornered and inputs <= _MOST_KNOTTED_INPUTS else 0


def require_positive(name: str, value: Any) -> None:
    number = isinstance(value, numbers.Real | np.ndarray | jax.Array)
    if not number or not (is_traced(value) or np.all(np.asarray(value) > 0)):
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
    starts: Float[Array, "starts *state"] | None,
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
    ones = jnp.ones(players_of(problem), dtype)
    if network is None:
        inputs = low.size + (0 if horizon is None else TIME_INPUTS)
        units = 24 + 8 * inputs if inputs <= 5 else 56 + inputs
        shape = 0 if horizon is None else TIMED_PARTS, knots_for(problem, inputs)
        network = shallow_network(inputs, units, ones.size, dtype, keys[1], *shape)
        if isinstance(network, TimedNetwork) and depends(problem.terminal_reward, uniform[0]):
            network = with_echo(network)
    centre, width = (jnp.ravel(part).astype(dtype) for part in ((low + high) / 2, high - low))
    terminal = jnp.ones(2, dtype) if isinstance(network, TerminalNetwork) else None
    frame = Frame(centre, width, one, horizon, terminal)
    levels = jnp.zeros((0 if horizon is None else LEVELS, *ones.shape), dtype)
    value = LearnedValue(pack(network), frame, ones, 0 * ones, levels, pack(problem))
    starts = None if starts is None else starts.astype(dtype)
    population = Population(uniform, times, horizon, starts, residents)
    states = population.births(problem, uniform, jnp.arange(paths, dtype=dtype) * 0.414214 % 1)
    return value, eqx.tree_at(lambda population: population.states, population, states)
