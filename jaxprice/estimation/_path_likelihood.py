"""The likelihood of an observed path of the state, under a policy."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Scalar, as_arrays, as_box, is_traced
from .._checks import Check, enforce, finite, first_failure, positive
from .._errors import InputError
from .._results import RESULTS
from ..control._model import AbstractContinuousModel, AbstractPeriodicModel, AbstractProblem
from ..control._time import takes_time
from ..simulation._dynamics import Dynamics
from ..simulation._plan import as_function, cast
from ..simulation._scheme import AbstractScheme, Euler
from ..simulation._square_root import ExactTransition
from ._arguments import as_numbers, refuse_events, shocks_of
from ._step_densities import (
    Density,
    Step,
    held_step,
    normal_step,
    shock_step,
    square_root_step,
    transition_step,
)


def path_log_likelihood(
    problem: AbstractProblem,
    policy: Callable[..., Array],
    states: ArrayLike,
    dt: ArrayLike | None = None,
    *,
    start_time: ArrayLike = 0.0,
    coordinates: Sequence[int] | None = None,
    scheme: AbstractScheme | None = None,
    throw: bool = True,
) -> Scalar:
    """The log density of observed states, given the first. Composes with `jit`, `vmap` and `grad`.

    Square-root noise gets its non-central χ² law. That is exact at any `dt` for a held price or an
    affine policy, if the coordinates do not move each other. Other continuous problems get the
    normal law of an Euler step, which biases estimates in proportion to `dt`. A periodic problem
    of your own gets the exact law of its `transition`, which must be one-to-one in the noise
    unless it has `shocks`. Problems with `jumps` or a `stopping_reward` are refused.

    Args:
        problem: A market, a game, or your own problem.
        policy: A function of one state, such as `solution.policy`, or `TimeDependent`.
        states: One row for each time, and optionally a leading axis of independent paths. A step
            to or from a row with NaN is left out.
        dt: The time between rows: a number, or one for each step. Periodic problems have none.
        start_time: The time of the first row.
        coordinates: The state's coordinates whose moves count. By default all do. Leave out those
            with no noise of their own, such as a stock; the others are still conditioned on them.
        scheme: `Euler()` for the normal law in any continuous problem, or `ExactTransition()`.
        throw: Whether bad values raise. If not, they give −∞.
    """
    if not isinstance(problem, AbstractProblem):
        raise InputError(f"A path needs a market or a problem, not {type(problem).__name__}.")
    refuse_events(problem, "path_log_likelihood")
    problem = as_arrays(problem)
    paths = _as_paths(as_numbers("states", states), problem.state_shape)
    lengths = _as_lengths(problem, dt, paths.shape[1] - 1)
    start_time = as_numbers("start_time", start_time)
    if start_time.shape:
        raise InputError(f"`start_time` must be one number; got the shape {start_time.shape}.")
    end = 0.0
    if not is_traced((start_time, lengths)):
        steps = np.broadcast_to(np.asarray(lengths, float), paths.shape[1] - 1)
        end = float(start_time) + float(steps.sum())
    data = (Dynamics(problem, as_function("policy", policy, end)), paths, lengths, start_time)
    counted = _as_coordinates(coordinates, math.prod(problem.state_shape))
    dtype = jnp.promote_types(paths.dtype, jnp.float32)
    total, checks = _total(*cast(data, dtype), counted, _choose_law(problem, scheme))
    return enforce(total, checks) if throw else total


def _as_paths(states: Array, shape: tuple[int, ...]) -> Float[Array, "paths times *state"]:
    leading = states.ndim - len(shape)
    if leading not in (1, 2) or states.shape[leading:] != shape or states.shape[leading - 1] < 2:
        raise InputError(
            f"`states` needs two or more rows of the state's shape {shape}, after an optional axis "
            f"of paths; got the shape {states.shape}."
        )
    return states[None] if leading == 1 else states


def _as_lengths(problem: AbstractProblem, dt: Any, steps: int) -> Float[Array, "..."]:
    if isinstance(problem, AbstractPeriodicModel):
        if dt is not None and (is_traced(dt) or np.any(np.asarray(dt) != 1)):
            raise InputError("A periodic problem moves one period at a time. Leave `dt` out.")
        dt = 1.0
    elif dt is None:
        raise InputError("A problem in continuous time needs `dt`, the time between the states.")
    lengths = as_numbers("dt", dt)
    if lengths.shape not in ((), (steps,)):
        raise InputError(
            f"`dt` and `states` differ in length: {steps + 1} states need one `dt` or {steps}; "
            f"got the shape {lengths.shape}."
        )
    return lengths


def _as_coordinates(coordinates: Any, size: int) -> tuple[int, ...]:
    chosen = list(range(size)) if coordinates is None else np.ravel(coordinates).tolist()
    if not chosen or not set(chosen) <= set(range(size)) or len(set(chosen)) < len(chosen):
        raise InputError(f"`coordinates` must be distinct, from 0 to {size - 1}, not {chosen}.")
    return tuple(map(int, chosen))


def _choose_law(problem: AbstractProblem, scheme: Any) -> Callable[[Dynamics, Step], Density]:
    periodic = isinstance(problem, AbstractPeriodicModel)
    flow = problem.within_period() if periodic else problem
    discrete = shocks_of(problem) is not None
    # The law within a period knows nothing of shocks, or of a `transition` that changes with time.
    if periodic and (discrete or takes_time(problem.transition)):
        flow = None
    square_root = isinstance(flow, AbstractContinuousModel) and flow.square_root_noise() is not None
    if isinstance(scheme, Euler) and not periodic:
        return normal_step
    if square_root and (scheme is None or isinstance(scheme, ExactTransition)):
        return held_step if periodic else square_root_step
    if scheme is not None:
        raise InputError(
            f"`scheme` is {scheme!r}, which has no density for {type(problem).__name__}. Leave it "
            "out: `Euler()` needs continuous time, and `ExactTransition()` square-root noise."
        )
    return shock_step if discrete else transition_step if periodic else normal_step


@eqx.filter_jit
def _total(
    dynamics: Dynamics,
    paths: Float[Array, "paths times *state"],
    lengths: Float[Array, "..."],
    start_time: Scalar,
    counted: tuple[int, ...],
    law: Callable[[Dynamics, Step], Density],
) -> tuple[Scalar, list[Check]]:
    count, rows, *shape = paths.shape
    if lengths.ndim:
        times = start_time + jnp.cumsum(lengths) - lengths
    else:
        times = start_time + lengths * jnp.arange(rows - 1, dtype=paths.dtype)
    seen = ~jnp.isnan(paths).reshape(count, rows, -1).any(axis=2)
    whole = (seen[:, :-1] & seen[:, 1:]).reshape(-1)
    states, following = (part.reshape(-1, *shape) for part in (paths[:, :-1], paths[:, 1:]))
    clocks = (jnp.broadcast_to(x, (count, rows - 1)).reshape(-1) for x in (times, lengths))
    # A step that is left out repeats one that is not, so that no NaN reaches the gradient.
    source = jnp.where(whole, jnp.arange(whole.size), jnp.argmax(whole))
    spare = jax.lax.stop_gradient(sum(as_box(dynamics.problem.state_bounds)) / 2)
    states, following = (jnp.where(whole.any(), x[source], spare) for x in (states, following))
    steps = cast((states, following, *(clock[source] for clock in clocks)), paths.dtype)
    densities = jax.vmap(lambda step: law(dynamics, Step._make((*step, np.array(counted)))))(steps)
    total = jnp.sum(jnp.where(whole, densities.log, 0))

    low, high = as_box(dynamics.problem.state_limits())
    checks = [
        *dynamics.problem.parameter_checks(),
        positive("dt", lengths),
        finite("start_time", start_time),
        Check(
            jnp.isinf(paths) | (paths < low) | (paths > high),
            "`states` has a value where the state cannot exist, such as a reference price below "
            "0. Correct it, or mark that row NaN.",
            RESULTS.invalid_data,
        ),
        Check(
            whole & densities.degenerate,
            "A step has no density: the volatility is 0, some coordinate has no noise of its own, "
            "or `transition` is not one-to-one in its noise. Give the problem noise, or list the "
            "noisy coordinates in `coordinates`.",
        ),
        Check(
            ~jnp.isfinite(total),
            "A step is impossible under this problem and policy, or they are not finite there. A "
            "state exactly on the boundary of square-root noise is one: mark that row NaN.",
            RESULTS.impossible_data,
        ),
    ]
    return jnp.where(first_failure(checks) == RESULTS.successful, total, -jnp.inf), checks
