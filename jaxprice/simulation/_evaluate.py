from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import Check, enforce, first_failure
from .._errors import InputError
from ..control._problem import AbstractProblem
from ._chunks import Index, as_chunk_size, as_mesh, on_each_device, over_rounds, split
from ._compile import all_finite, compiled, is_transformed
from ._events import Faults
from ._kernel import Kernel
from ._moments import Estimate, Moments
from ._noise import Noise
from ._plan import Plan, as_function, cast, make_plan
from ._scheme import AbstractScheme

Function = Callable[..., Any]


class Comparison(eqx.Module):
    """Two policies, run on the same noise.

    Attributes:
        difference: The mean reward of `policy` less that of `baseline`. The shared noise cancels,
            so its standard error is usually far below theirs.
        policy: The first policy's mean reward.
        baseline: The second policy's mean reward.
    """

    difference: Estimate
    policy: Estimate
    baseline: Estimate


def evaluate(
    problem: AbstractProblem,
    policy: Function,
    start: Any,
    horizon: float,
    dt: float | None = None,
    *,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
    control_variate: Function | None = None,
    control_variate_order: int = 2,
    terminal_value: Function | None = None,
    antithetic: bool = False,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """A policy's mean discounted reward, in memory that grows with neither paths nor steps.

    With no options it is the mean of the rewards that `simulate` gives for the same key. It
    composes with `jit`, `vmap` and `grad`. Arguments not listed here are those of `simulate`.

    Args:
        control_variate: A guess at the policy's value function, such as `solution.value`. The
            noise that it explains is taken out of each path. A poor guess adds no bias.
        control_variate_order: 1 uses the guess's slope, and 2 its curvature too.
        terminal_value: The worth of the state at the horizon, in place of the problem's terminal
            reward. With `solution.value` the estimate is that of an infinite horizon.
        antithetic: Whether half the paths mirror the noise of the others. An odd number of
            `paths` is rounded up.
    """
    plan = make_plan(problem, policy, start, horizon, dt, paths, key, scheme)
    kernel = _kernel(plan, horizon, control_variate, terminal_value, control_variate_order)
    return _estimates((kernel,), antithetic, mesh, chunk_size, throw)[0]


def compare(
    problem: AbstractProblem,
    policy: Function,
    baseline: Function,
    start: Any,
    horizon: float,
    dt: float | None = None,
    *,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
    control_variate: Function | tuple[Function | None, Function | None] | None = None,
    control_variate_order: int = 2,
    terminal_value: Function | tuple[Function | None, Function | None] | None = None,
    antithetic: bool = False,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    throw: bool = True,
) -> Comparison:
    """How much more `policy` earns than `baseline`, by common random numbers.

    The arguments are those of `evaluate`. `control_variate` and `terminal_value` each take one
    function for both policies, or a pair with one for each.
    """
    variates, tails = (
        _pair("control_variate", control_variate),
        _pair("terminal_value", terminal_value),
    )
    kernels = []
    for rule, variate, tail in zip((policy, baseline), variates, tails, strict=True):
        plan = make_plan(problem, rule, start, horizon, dt, paths, key, scheme)
        kernels.append(_kernel(plan, horizon, variate, tail, control_variate_order))
    first, second, difference = _estimates(tuple(kernels), antithetic, mesh, chunk_size, throw)
    return Comparison(difference, first, second)


def _pair(name: str, functions: Any) -> tuple[Any, ...]:
    if not isinstance(functions, tuple | list):
        return functions, functions
    if len(functions) != 2:
        raise InputError(f"`{name}` must be one function, or a pair with one for each policy.")
    return tuple(functions)


def _kernel(plan: Plan, horizon: Any, variate: Any, tail: Any, order: Any) -> Kernel:
    if order not in (1, 2):
        raise InputError(f"`control_variate_order` must be 1 or 2, not {order!r}.")

    def prepared(name: str, value: Any) -> Any:
        return None if value is None else cast(as_function(name, value, float(horizon)), plan.dtype)

    return Kernel(
        plan, prepared("control_variate", variate), prepared("terminal_value", tail), order
    )


def _estimates(
    kernels: tuple[Kernel, ...], antithetic: bool, mesh: Any, chunk_size: Any, throw: bool
) -> list[Estimate]:
    plan, mesh = kernels[0].plan, as_mesh(mesh)
    samples = -(-plan.paths // 2) if antithetic else plan.paths
    if samples < 2:
        raise InputError("A standard error needs at least 2 `paths`, or 2 antithetic pairs.")
    if antithetic and plan.starts_differ:
        raise InputError("Antithetic paths share their start. Give one `start`, not one per path.")
    estimates, checks = _evaluate(
        kernels,
        bool(antithetic),
        samples,
        as_chunk_size(chunk_size),
        mesh,
        throw and is_transformed(),
    )
    return enforce(estimates, checks) if throw else estimates


@compiled
def _evaluate(
    kernels: tuple[Kernel, ...],
    antithetic: bool,
    samples: int,
    chunk_size: int | None,
    mesh: Mesh | None,
    strict: bool,
) -> tuple[list[Estimate], list[Check]]:
    plan = kernels[0].plan
    chunks = split(plan, samples, mesh, chunk_size)
    columns = 1 if len(kernels) == 1 else 3
    shape = (columns, *plan.reward_shape)
    nothing = lambda: Moments(*[jnp.zeros(shape, plan.dtype)] * 4)

    def on_device(kernels: tuple[Kernel, ...], first: Index) -> tuple[Moments, list]:
        def add_chunk(moments: Moments, index: Index) -> tuple[Moments, tuple]:
            start, noise = chunks.paths(kernels[0].plan, index)
            runs = (_totals(kernel, start, noise, antithetic) for kernel in kernels)
            totals, faults = map(list, zip(*runs, strict=True))
            if len(totals) == 2:
                totals.append(totals[0] - totals[1])
            added = Moments.of(jnp.stack(totals, 1), chunks.wanted(index))
            return moments.joined(added), jax.tree.map(jnp.mean, tuple(faults))

        moments, faults = over_rounds(add_chunk, nothing(), first, chunks.rounds)
        return jax.tree.map(lambda leaf: leaf[None], moments), faults

    by_device, faults = on_each_device(on_device, kernels, chunks, mesh, strict)
    join = lambda so_far, more: (so_far.joined(more), None)
    moments = jax.lax.scan(join, nothing(), by_device)[0]
    means, errors = moments.mean_and_error()
    checks = [*plan.checks(), all_finite((means, errors))]
    for each in jax.tree.map(jnp.mean, faults):
        checks += [] if each is None else each.checks()
    result = first_failure(checks)
    return [Estimate(means[i], errors[i], result) for i in range(columns)], checks


def _totals(
    kernel: Kernel, start: Float[Array, "size *state"], noise: Noise, antithetic: bool
) -> tuple[Float[Array, "size *players"], Faults | None]:
    def totals(mirrored: Any) -> tuple[Array, Faults | None]:
        last, _ = kernel.run(start, noise, mirrored=mirrored)
        faults = None if last.ledger is None else last.ledger.faults
        return jax.vmap(lambda tally: kernel.total(tally))(last), faults

    if not antithetic:
        return totals(None)
    return jax.tree.map(lambda pair: pair.mean(0), jax.vmap(totals)(jnp.array([False, True])))
