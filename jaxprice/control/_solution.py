import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Scalar as Scalar
from .._arrays import as_float, is_traced
from .._checks import Check
from .._compiling import compiled
from .._errors import InputError
from .._results import RESULTS

State: TypeAlias = Float[Array, "*state"]
Control: TypeAlias = Float[Array, "*control"]
Horizon: TypeAlias = Scalar | int | None


class TimeDependent(eqx.Module):
    """Marks `fn(state, time)` as a policy or a value that changes with time."""

    fn: Callable[[Any, Any], Any]
    _takes_time = True

    def __call__(self, state: ArrayLike, time: ArrayLike = 0.0) -> Array:
        return self.fn(state, time)


class StateFunction(eqx.Module):
    """A solution's policy or value, for one state or for states with leading batch axes.

    Attributes:
        pointwise: `pointwise(state, time)` for one state and one time. It checks nothing.
        horizon: The last time, or `None` if the function ignores time.
        domain: `(low, high)` outside which the function is a mere extrapolation, or `None`.
    """

    pointwise: Callable[[State, Scalar], Array]
    state_shape: tuple[int, ...] = eqx.field(static=True)
    horizon: Scalar | None
    domain: tuple[State, State] | None
    # A scalar that gains an axis when the solution is made under vmap.
    batch_marker: Scalar

    def __call__(self, state: Any, time: Any = 0.0) -> Array:
        if self.batch_marker.ndim:
            raise InputError(
                "This solution was made under `vmap`, so call it under `vmap` too: "
                "`jax.vmap(lambda solution: solution.policy(state))(solutions)`."
            )
        state, time = as_float(state), as_float(time)
        batch_axes = state.ndim - len(self.state_shape)
        if batch_axes < 0 or state.shape[batch_axes:] != self.state_shape:
            raise InputError(
                f"A state has shape {self.state_shape}, after any batch axes; got {state.shape}."
            )
        self._refuse_outside(state, time)
        return _evaluate(self, state, time)

    def _refuse_outside(self, state: Array, time: Array) -> None:
        # Traced arguments go unchecked: a simulation must not stop at one far-flung path.
        if self.horizon is not None and not is_traced((time, self.horizon)):
            last = float(self.horizon)
            if not np.all((np.asarray(time) >= 0) & (np.asarray(time) <= last * (1 + 1e-6))):
                raise InputError(f"`time` must lie between 0 and the horizon, {last:g}.")
        if self.domain is not None and not is_traced((state, self.domain)):
            low, high = map(np.asarray, self.domain)
            slack = 1e-6 * (high - low)
            if np.any((np.asarray(state) < low - slack) | (np.asarray(state) > high + slack)):
                raise InputError(
                    f"A state lies outside the region solved, {low} to {high}. Give the solver a "
                    "wider `domain`."
                )


@compiled
def _evaluate(function: StateFunction, state: Array, time: Array) -> Array:
    if function.horizon is not None:
        time = jnp.clip(time, 0, function.horizon)
    shape = function.state_shape
    batch = jnp.broadcast_shapes(state.shape[: state.ndim - len(shape)], time.shape)
    pointwise = lambda state, time: function.pointwise(state, time)
    for _ in batch:
        pointwise = jax.vmap(pointwise, in_axes=(0, 0 if time.ndim else None))
    time = jnp.broadcast_to(time, batch) if time.ndim else time
    return pointwise(jnp.broadcast_to(state, batch + shape), time)


class Solution(eqx.Module):
    """A policy, its value, and the evidence that they are right.

    Attributes:
        policy: `policy(state)` is the best control. It takes leading batch axes. With a horizon it
            is `TimeDependent`, and takes `time=`, counted from 0.
        value: `value(state)` is the best expected reward, discounted to the present. It is called
            like `policy`.
        result: `RESULTS.successful`, or what went wrong.
        residual: The largest error in the optimality equation, away from any nodes, relative to
            the size of the equation's terms.
        stats: What the solver has to tell, such as its number of steps. The grid solvers give
            `"value_error"`, their estimate of the value's largest relative error in `state_bounds`.
    """

    policy: StateFunction | TimeDependent
    value: StateFunction | TimeDependent
    result: RESULTS
    residual: Scalar
    stats: dict[str, Any]

    def stops(self, state: Any, time: Any = 0.0) -> Array:
        """Whether it is best to stop and take the `stopping_reward`. It is called like `policy`."""
        policy: Any = self.policy.fn if isinstance(self.policy, TimeDependent) else self.policy
        return dataclasses.replace(policy, pointwise=_Stops(policy.pointwise))(state, time)


class _Stops(eqx.Module):
    policy: Any

    def __call__(self, state: State, time: Scalar) -> Array:
        return self.policy.stops(state, time) if hasattr(self.policy, "stops") else jnp.array(False)


class Stopping(eqx.Module):
    """Your own policy for a problem with a `stopping_reward`. A solution's policy needs no such.

    Attributes:
        policy: The control while the problem runs.
        when: `when(state)` is true where it stops. Either may be `TimeDependent`.
    """

    policy: Callable[..., Any]
    when: Callable[..., Any]
    _takes_time = True

    def __call__(self, state: Any, time: Any = 0.0) -> Array:
        return as_pointwise(self.policy)(state, time)

    def stops(self, state: Any, time: Any = 0.0) -> Array:
        return as_pointwise(self.when)(state, time)


def make_solution(
    policy: Callable[[State, Scalar], Control],
    value: Callable[[State, Scalar], Array],
    *,
    state_shape: tuple[int, ...],
    horizon: Horizon,
    residual: Scalar,
    result: RESULTS = RESULTS.successful,
    domain: tuple[State, State] | None = None,
    stats: dict[str, Any] | None = None,
) -> Solution:
    """What a solver returns. The other arguments are the attributes of `Solution`.

    Args:
        policy: An Equinox module that is called with one state and one time. So is `value`.
        domain: `(low, high)` outside which the two are not to be trusted, or `None`.
    """

    def wrap(pointwise: Callable[[State, Scalar], Array]) -> StateFunction | TimeDependent:
        last = None if horizon is None else as_float(horizon)
        function = StateFunction(pointwise, state_shape, last, domain, jnp.zeros(()))
        return function if horizon is None else TimeDependent(function)

    return Solution(wrap(policy), wrap(value), result, residual, stats or {})


def with_checks(solution: Solution, checks: list[Check]) -> Solution:
    """Hand `solve` some checks on the problem that only the solver could make."""
    if not checks:
        return solution
    return dataclasses.replace(solution, stats=solution.stats | {"checks": checks})  # pyright: ignore


def as_pointwise(function: Callable[..., Array]) -> Callable[[State, Scalar], Array]:
    """Any policy or value as a pytree called with one state and one time, with no checks."""
    inner = function.fn if isinstance(function, TimeDependent) else function
    if isinstance(inner, StateFunction) and not inner.batch_marker.ndim:
        return inner.pointwise
    return function if getattr(function, "_takes_time", False) else _Stationary(function)


class _Stationary(eqx.Module):
    function: Callable[[State], Array]

    def __call__(self, state: State, time: Scalar) -> Array:
        return self.function(state)
