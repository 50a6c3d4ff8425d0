"""What the two learning solvers share: their options and their start."""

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
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_box, as_float, is_traced
from .._checks import require_count
from .._errors import InputError
from ..control._problem import AbstractProblem
from ..control._solution import Horizon, Scalar
from ..control._solver import AbstractSolver
from ._functions import TIME_INPUTS, Frame, LearnedValue
from ._network import calmed, pack, shallow_network
from ._population import Population, spread_over

_MOST_EXPLORED_DIMENSIONS = 3

# One instance, so that every solve shares compiled code. `rates` gives it its learning rate.
_ADAM = optax.chain(
    optax.clip_by_global_norm(10.0),
    optax.adam(1.0, b2=0.99),
    optax.stateless(calmed),
)


class AbstractNeuralSolver(AbstractSolver):
    """The options of a solver that trains networks."""

    compiles_whole: ClassVar[bool] = False

    _: dataclasses.KW_ONLY
    key: PRNGKeyArray
    steps: int = 800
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
