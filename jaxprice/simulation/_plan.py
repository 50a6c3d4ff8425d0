"""Turns the arguments that `simulate`, `evaluate` and `compare` share into a checked plan."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer, UInt32

from .._arrays import annuity, as_arrays, as_box, as_float, is_traced
from .._checks import Check, finite, non_negative
from .._errors import InputError
from ..control._features import require_honoured, unhonoured
from ..control._model import gives, shock_checks
from ..control._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Scalar, State, StateFunction, TimeDependent, as_pointwise
from ..control._time import takes_time
from ._dynamics import Dynamics
from ._noise import MOST_DRAWS
from ._schedule import BlendedSchedule, Schedule
from ._scheme import AbstractScheme, Euler, OwnTransition, WithinPeriod
from ._square_root import ExactTransition, QuadraticExponential

Tree = TypeVar("Tree")
Step = Integer[Array, "..."]

# Gregory's fourth-order rule gives each node a weight of 1, plus these at either end.
_END_CORRECTIONS = (-5 / 8, 1 / 6, -1 / 24)


class Plan(eqx.Module):
    """What to simulate, from where, and on which grid of times."""

    dynamics: Dynamics
    scheme: AbstractScheme
    start: Float[Array, "..."]
    dt: Scalar
    key: UInt32[Array, " words"]
    steps: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)

    @property
    def dtype(self) -> Any:
        return self.start.dtype

    @property
    def starts_differ(self) -> bool:
        return self.start.shape != self.dynamics.problem.state_shape

    @property
    def one_state(self) -> State:
        return self.start[0] if self.starts_differ else self.start

    @property
    def reward_shape(self) -> tuple[int, ...]:
        reward = jax.eval_shape(lambda x, t: self.dynamics.reward(x, t), self.one_state, self.dt)
        return np.broadcast_shapes(reward.shape, self._discount_rate.shape)

    @property
    def _discount_rate(self) -> Float[Array, " *players"]:
        return jnp.asarray(self.dynamics.problem.discount_rate, self.dtype)

    def time(self, step: Step) -> Scalar:
        return step.astype(self.dtype) * self.dt

    def discount(self, step: Step) -> Float[Array, " *players"]:
        return jnp.exp(-self._discount_rate * self.time(step))

    def weight(self, step: Step) -> Float[Array, " *players"]:
        """The length of time for which the reward rate at `step` counts."""
        if isinstance(self.dynamics.problem, AbstractPeriodicProblem):
            return self.dt
        if self.scheme.holds_reward:
            return annuity(self._discount_rate, self.dt)
        return self.dt * (1 + self._correction(step, jnp.equal))

    def lead(self, step: Step) -> Scalar:
        """The part of `weight` that lies before `step`. It completes an integral that ends here."""
        if self.scheme.holds_reward:
            return jnp.zeros_like(self.dt)
        return -self.dt * self._correction(step, jnp.greater)

    def _correction(self, step: Step, counts: Callable[[Step, int], Array]) -> Scalar:
        ends = _END_CORRECTIONS if self.steps > 1 else (-1 / 2,)
        nodes = [*enumerate(ends), *((self.steps - i, end) for i, end in enumerate(ends))]
        return jnp.asarray(sum(counts(step, i).astype(self.dtype) * end for i, end in nodes))

    def checks(self) -> list[Check]:
        return start_checks(self.dynamics.problem, self.start)


def start_checks(problem: AbstractProblem, start: Float[Array, "..."] | None) -> list[Check]:
    checks = [non_negative("discount_rate", problem.discount_rate), *problem.parameter_checks()]
    checks += shock_checks(problem)
    if start is None:
        return checks
    low, high = as_box(problem.state_limits())
    outside = (
        "`start` lies where the state cannot exist, such as a reference price below 0. "
        "Start within the problem's `state_limits`."
    )
    if problem.integer_axes:
        whole = jnp.reshape(start, (-1, math.prod(problem.state_shape) if start.ndim else 1))
        whole = whole[:, np.array(problem.integer_axes) % whole.shape[1]]
        checks.append(Check(whole != jnp.round(whole), "`start` must be whole on `integer_axes`."))
    return [*checks, finite("start", start), Check((start < low) | (start > high), outside)]


def make_plan(
    problem: Any, policy: Any, start: Any, horizon: Any, dt: Any, paths: Any, key: Any, scheme: Any
) -> Plan:
    if not isinstance(problem, AbstractProblem):
        raise InputError(f"Simulation needs a market or a problem, not {type(problem).__name__}.")
    paths, problem = _count_paths(paths), as_arrays(problem)
    steps, length = count_steps(problem, horizon, dt)
    start = _as_start(problem, start, paths)
    scheme, step_length = (
        _choose(problem, scheme),
        jnp.asarray(np.asarray(length / steps, start.dtype)),
    )
    if not isinstance(policy, Schedule):
        policy = as_function("policy", policy, length)
    elif isinstance(problem, AbstractControlProblem):
        policy = BlendedSchedule(policy, step_length, step_length * scheme.holds_reward / 2)
    if gives(problem, "stopping_reward") and not hasattr(policy, "stops"):
        raise InputError(
            f"{type(problem).__name__} has a `stopping_reward`, so the policy must say when to "
            "stop. Pass a solution's `policy`, or `Stopping(policy, when)`."
        )
    dynamics = cast(Dynamics(problem, policy), start.dtype)
    return Plan(dynamics, scheme, start, step_length, _as_key(key), steps, paths)


def as_function(name: str, function: Any, horizon: float) -> Callable[[State, Scalar], Array]:
    """A policy or a value as a pytree that is called with one state and one time."""
    if not callable(function):
        raise InputError(
            f"`{name}` must be a function of one state, such as `solution.policy`, "
            f"`solution.value` or `lambda state: 0.8`, not {type(function).__name__}."
        )
    inner = function.fn if isinstance(function, TimeDependent) else function
    last = inner.horizon if isinstance(inner, StateFunction) else None
    if last is not None and not is_traced(last) and np.any(horizon > np.asarray(last) * 1.000001):
        raise InputError(
            f"`{name}` was solved up to time {np.min(last):g}, short of the horizon {horizon:g}. "
            "Solve for a longer horizon, or simulate a shorter one."
        )
    return as_arrays(as_pointwise(function))  # pyright: ignore[reportArgumentType]


def cast(tree: Tree, dtype: Any) -> Tree:
    differs = lambda leaf: eqx.is_inexact_array(leaf) and leaf.dtype != dtype
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if differs(leaf) else leaf, tree)


def _size(name: str, value: Any) -> float:
    if is_traced(value):
        raise InputError(
            f"`{name}` sets the size of the computation, so it cannot be traced. Pass a Python "
            "number, and keep it out of the arguments of `jit`, `vmap` and `grad`."
        )
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"`{name}` must be one finite number above 0, not {value!r}.")
    return number


def _count_paths(paths: Any) -> int:
    count = _size("paths", paths)
    if not count.is_integer() or count > MOST_DRAWS:
        raise InputError(f"`paths` must be a whole number from 1 to 2⁴⁸, not {paths!r}.")
    return int(count)


def count_steps(problem: AbstractProblem, horizon: Any, dt: Any) -> tuple[int, float]:
    length = _size("horizon", horizon)
    if isinstance(problem, AbstractPeriodicProblem):
        if dt is not None and _size("dt", dt) != 1:
            raise InputError("A periodic problem moves one period at a time. Leave `dt` out.")
        if not length.is_integer():
            raise InputError("A periodic problem's `horizon` counts periods: give a whole number.")
        steps = int(length)
    elif dt is None:
        raise InputError("A problem in continuous time needs `dt`, the length of a step.")
    else:
        ratio = min(length / _size("dt", dt), 2.0 * MOST_DRAWS)
        steps = round(ratio) if abs(ratio - round(ratio)) < 1e-6 * ratio else math.ceil(ratio)
    most = MOST_DRAWS if jnp.result_type(int).itemsize > 4 else 2**30
    if steps > most:
        raise InputError(
            f"That is more than {most:,} steps. Raise `dt` or shorten `horizon`; with "
            "`jax_enable_x64` the limit is 2⁴⁸."
        )
    return steps, length


def _as_start(problem: AbstractProblem, start: Any, paths: int) -> Float[Array, "..."]:
    typed = hasattr(start, "dtype") and jnp.issubdtype(start.dtype, jnp.floating)
    typed = typed and not jax.typeof(start).weak_type
    try:
        start = as_float(start)
    except (TypeError, ValueError):
        raise InputError(f"`start` must be a number or an array, not {start!r}.") from None
    floats = [leaf.dtype for leaf in jax.tree.leaves(problem) if eqx.is_inexact_array(leaf)]
    dtype = start.dtype if typed or not floats else jnp.result_type(*floats)
    start, shape = cast(start, jnp.promote_types(dtype, jnp.float32)), problem.state_shape
    if start.shape in (shape, (paths, *shape)):
        return start
    if start.shape:
        raise InputError(
            f"`start` must have the state's shape {shape}, or {(paths, *shape)} to give each path "
            f"its own; got {start.shape}."
        )
    return jnp.broadcast_to(start, shape)


def _as_key(key: Any) -> UInt32[Array, " words"]:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return jax.random.key_data(key)
    if dtype == np.uint32 and key.shape in ((2,), (4,)):
        return key
    raise InputError(f"`key` must be one JAX key, such as `jax.random.key(0)`, not {key!r}.")


def _choose(problem: AbstractProblem, scheme: Any) -> AbstractScheme:
    if scheme is not None and not isinstance(scheme, AbstractScheme):
        raise InputError(f"`scheme` must be an instance such as `Euler()`, not {scheme!r}.")
    periodic = isinstance(problem, AbstractPeriodicProblem)
    flow = problem.within_period() if periodic else problem
    square_root = isinstance(flow, AbstractControlProblem) and flow.square_root_noise() is not None
    # The exact law within a period knows nothing of a `transition` that changes with time.
    stale = ("time",) if periodic and takes_time(problem.transition) else ()
    honoured = lambda scheme: [name for name in scheme.honours if name not in stale]
    if scheme is None:
        best = ExactTransition() if periodic else QuadraticExponential()
        scheme = best if square_root and not unhonoured(problem, honoured(best)) else Euler()
    elif scheme.needs_square_root_noise or not periodic:
        require_honoured(problem, honoured(scheme), type(scheme).__name__, "Use `Euler()`.")
    if scheme.needs_square_root_noise and not square_root:
        raise InputError(
            f"{type(scheme).__name__} needs independent square-root noise, which "
            f"{type(problem).__name__} does not declare. Leave `scheme` out, or use `Euler()`."
        )
    if not periodic:
        return scheme
    return WithinPeriod(scheme) if scheme.needs_square_root_noise else OwnTransition()
