import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import as_float
from .._checks import Check, enforce, first_failure
from .._errors import InputError
from .._results import RESULTS
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ._chunks import Chunks, Index, as_chunk_size, as_mesh, on_each_device, over_rounds, split
from ._compile import all_finite, compiled, is_transformed
from ._kernel import Kernel
from ._memory import refuse_if_too_large
from ._plan import Plan, make_plan
from ._scheme import AbstractScheme


class Extreme(eqx.Module):
    """The lowest, or the highest, values that each path took at any step.

    Attributes:
        state: Over the whole horizon.
        control: Over the whole horizon.
        reward: Of the discounted reward earned so far, over the whole horizon.
        states: As `state`, but up to each saved time.
        controls: As `control`, but up to each saved time.
        rewards: As `reward`, but up to each saved time.
    """

    state: Float[Array, "paths *state"]
    control: Float[Array, "paths *control"]
    reward: Float[Array, "paths *players"]
    states: Float[Array, "paths times *state"]
    controls: Float[Array, "paths times *control"]
    rewards: Float[Array, "paths times *players"]


class Run(eqx.Module):
    """Simulated paths. In a game, rewards have a last axis with one entry per firm.

    Attributes:
        reward: The reward up to the horizon, with any terminal reward, discounted to time 0.
        final_state: The state at the horizon.
        times: The times saved: the nearest step to each of `save_at`. Empty without it.
        states: The state at each of `times`.
        controls: The control at each of `times`, within its bounds.
        rewards: The discounted reward earned by each of `times`, with no terminal reward.
        lowest: With `track_extremes`, the lowest values at any step. Otherwise `None`.
        highest: Likewise the highest.
        result: `RESULTS.successful`, or what went wrong.
    """

    reward: Float[Array, "paths *players"]
    final_state: Float[Array, "paths *state"]
    times: Float[Array, " times"]
    states: Float[Array, "paths times *state"]
    controls: Float[Array, "paths times *control"]
    rewards: Float[Array, "paths times *players"]
    lowest: Extreme | None
    highest: Extreme | None
    result: RESULTS


def simulate(
    problem: AbstractProblem,
    policy: Callable[..., Any],
    start: Any,
    horizon: float,
    dt: float | None = None,
    *,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
    save_at: Any = None,
    track_extremes: bool = False,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    throw: bool = True,
) -> Run:
    """Simulate paths of a problem under a policy. Composes with `jit`, `vmap` and `grad`.

    Path i depends on `key` and i alone: not on `paths`, `mesh` or `chunk_size`.

    Args:
        problem: A market, a game, or your own continuous or periodic problem.
        policy: A JAX function of one state, a `TimeDependent`, a `Schedule` or a `Stopping`. Its
            control is clipped to those that the problem allows.
        start: The first state, or one for each path along a leading axis. If it is an array, its
            dtype is the simulation's; otherwise the problem's is.
        horizon: A length of time, or a whole number of periods. It cannot be traced.
        dt: The length of a step, shortened if need be to divide `horizon`. It cannot be traced.
            Periodic problems take none.
        paths: How many paths.
        key: A JAX random key.
        scheme: By default `QuadraticExponential` for square-root noise, `ExactTransition` for
            periodic markets, and otherwise `Euler`.
        save_at: Times from 0 to `horizon` at which to keep state, control and reward.
        track_extremes: Whether to keep each path's lowest and highest values, which
            `crossing_probability` needs.
        mesh: A mesh with one axis, over whose devices to spread the paths.
        chunk_size: About how many paths a device carries at once. It sets speed and memory only.
        throw: Whether failure raises. If not, look at `Run.result`.
    """
    plan, mesh = make_plan(problem, policy, start, horizon, dt, paths, key, scheme), as_mesh(mesh)
    times = _as_times(save_at, plan)
    size = _result_bytes(plan, times.size, track_extremes)
    refuse_if_too_large(plan.paths, times.size, size, mesh)
    kernel = Kernel(plan, track_extremes=bool(track_extremes))
    run, checks = _simulate(
        kernel, times, as_chunk_size(chunk_size), mesh, throw and is_transformed()
    )
    return enforce(run, checks) if throw else run


def _as_times(save_at: ArrayLike | None, plan: Plan) -> Float[Array, " times"]:
    try:
        times = as_float(() if save_at is None else save_at)
    except (TypeError, ValueError):
        raise InputError(f"`save_at` must be a list of times, not {save_at!r}.") from None
    if times.ndim > 1:
        raise InputError(f"`save_at` must be a flat list of times; got shape {times.shape}.")
    return times if times.ndim else times[None]


def _result_bytes(plan: Plan, saves: int, track_extremes: bool) -> int:
    problem = plan.dynamics.problem
    state, control = math.prod(problem.state_shape), math.prod(problem.control_shape)
    reward = jnp.size(jnp.asarray(problem.discount_rate))
    point = state + control + reward
    numbers = state + reward + saves * point + 2 * track_extremes * (saves + 1) * point
    return plan.paths * numbers * plan.dtype.itemsize


@compiled
def _simulate(
    kernel: Kernel,
    times: Float[Array, " times"],
    chunk_size: int | None,
    mesh: Mesh | None,
    strict: bool,
) -> tuple[Run, list[Check]]:
    plan = kernel.plan
    chunks = split(plan, plan.paths, mesh, chunk_size)
    position = jax.lax.stop_gradient(times / plan.dt)
    save_steps = jnp.clip(jnp.round(position).astype(int), 0, plan.steps)

    def on_device(inputs: tuple[Kernel, Array], first: Index) -> Any:
        body = lambda _, index: (None, _chunk(*inputs, chunks, index))
        outputs = over_rounds(body, None, first, chunks.rounds)[1]
        size = chunks.rounds * chunks.size
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), outputs)

    outputs = on_each_device(on_device, (kernel, save_steps), chunks, mesh, strict)
    reward, final_state, saved, extremes, faults = jax.tree.map(
        lambda leaf: leaf[: plan.paths], outputs
    )
    checks = [*plan.checks(), *_time_checks(plan, position), all_finite((reward, final_state))]
    checks += [] if faults is None else jax.tree.map(jnp.mean, faults).checks()
    result = first_failure(checks)
    return Run(reward, final_state, plan.time(save_steps), *saved, *extremes, result=result), checks


def _chunk(kernel: Kernel, save_steps: Array, chunks: Chunks, index: Index) -> Any:
    start, noise = chunks.paths(kernel.plan, index)
    last, rows = kernel.run(start, noise, save_steps=save_steps if save_steps.size else None)
    if rows is None:
        rows = jax.tree.map(lambda leaf: leaf[None][:0], last)
    look = jax.vmap(lambda tally, step: kernel.look(tally, step), in_axes=(0, None))
    final, final_extremes = look(last, jnp.asarray(kernel.plan.steps))
    saved, saved_extremes = jax.vmap(look, out_axes=1)(rows, save_steps)
    extremes: list[Extreme | None] = [None, None]
    if final_extremes is not None and saved_extremes is not None:
        pairs = zip(final_extremes, saved_extremes, strict=True)
        extremes = [Extreme(*overall, *by_time) for overall, by_time in pairs]
    faults = None if last.ledger is None else last.ledger.faults
    return jax.vmap(lambda tally: kernel.total(tally))(last), final.state, saved, extremes, faults


def _time_checks(plan: Plan, position: Float[Array, " times"]) -> list[Check]:
    if not position.size:
        return []
    inside = (position >= -1e-3) & (position <= plan.steps * (1 + 1e-6) + 1e-3)
    checks = [Check(~inside, "Every time in `save_at` must lie between 0 and `horizon`.")]
    if isinstance(plan.dynamics.problem, AbstractPeriodicProblem):
        between = jnp.abs(position - jnp.round(position)) > 1e-3
        checks.append(Check(between, "A periodic problem's `save_at` must be whole periods."))
    return checks
