"""Judges a solution found on a mesh, by the equation itself, in the middle of every cell."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics._fusion import computed_once
from ..._numerics._implicit import without_gradient
from ..._results import RESULTS
from .._model import gives
from .._solution import Scalar
from ._discretisation import Nodal, geometric_mean
from ._functions import GridPolicy, Stationary
from ._hamiltonian import ExactSite, Local
from ._interpolation import Mesh
from ._region import Box

_Cells = Float[Array, "*cells"]

# The times at which a finite horizon is examined, as shares of the steps back from it.
_EXAMINED_STEPS = (0.2, 0.4, 0.6, 0.8, 0.999)


class Verdict(eqx.Module):
    """`domain` is the largest box around the wanted region in which every check passed."""

    residual: Scalar
    boundary_error: Scalar
    result: RESULTS
    domain: Box


def examine(
    policy: GridPolicy,
    doubt: Nodal,
    leak: Nodal,
    exhausted: Bool[Array, ""],
    tolerance: Scalar,
    inaccurate: Bool[Array, ""],
    *,
    allow_corners: bool,
    bound_residual: bool,
) -> Verdict:
    """`doubt` and `leak` are shares of the value: of the last step, and of the grid's cut ends."""
    policy, doubt, leak, tolerance = without_gradient((policy, doubt, leak, tolerance))
    mesh, table = policy.value.mesh, policy.value.table
    wanted, dtype = mesh.layout.region.wanted, doubt.dtype
    nodes = mesh.axis_states()
    ends = [axis.cell_ends(x) for axis, x in zip(mesh.axes, nodes, strict=True)]
    along = lambda array, axis: jax.lax.broadcast_in_dim(array, [x.size for x, _ in ends], [axis])
    # A whole value stands for the half unit on either side.
    wanted += jnp.array([[-0.5], [0.5]], dtype) * mesh.layout.region.is_whole
    # How far each cell lies beyond each end of the wanted region.
    beyond = jnp.stack(
        [
            jnp.stack([along(low - x[1], axis), along(x[0] - high, axis)])
            for axis, (x, (low, high)) in enumerate(zip(ends, wanted.T, strict=True))
        ],
        1,
    )
    inside = jnp.all(beyond < 0, (0, 1))

    errors_at = lambda time: _errors(policy, time, inside, allow_corners)
    if isinstance(table, Stationary):
        errors, cramped = errors_at(jnp.zeros((), dtype))
    else:
        steps = table.levels.size - 1
        between = (jnp.floor(jnp.array(_EXAMINED_STEPS, dtype) * steps) + 0.5) / steps
        errors, cramped = jax.lax.map(errors_at, table.horizon * (1 - between**3))
        errors, cramped = errors.max(0), cramped.any(0)
    doubt, leak = (_over_cells(mesh, nodal) for nodal in (doubt, leak))
    worst = lambda cells: jnp.max(jnp.where(inside, cells, 0))
    residual, boundary_error = worst(errors), worst(leak)

    # These are errors in the value itself, which is far more accurate than the residual suggests.
    allowance = jnp.maximum(tolerance / 100, 100 * jnp.finfo(dtype).eps ** 0.75)
    # The last step of Newton's method is far larger than the error that it leaves.
    unsettled = doubt > jnp.maximum(allowance, 5 * jnp.finfo(dtype).eps ** 0.5)
    missed = RESULTS.not_converged if dtype == jnp.float64 else RESULTS.needs_float64
    result = RESULTS.successful
    for failed, cause in (
        (boundary_error > allowance, RESULTS.state_leaves_region),
        (
            inaccurate | (bound_residual & (residual > tolerance)) | jnp.any(inside & unsettled),
            missed,
        ),
        (~jnp.isfinite(residual), RESULTS.nonfinite),
        (exhausted & ((boundary_error > 0.05) | jnp.any(inside & cramped)), RESULTS.unbounded),
    ):
        result = RESULTS.where(failed, cause, result)
    result = RESULTS.where(
        (result == RESULTS.successful) & jnp.any(inside & cramped), missed, result
    )

    bad = ~(errors <= tolerance) | cramped | unsettled | (leak > allowance)
    widths = (wanted[1] - wanted[0]).reshape(-1, *[1] * inside.ndim)
    furthest = beyond / widths >= jnp.max(beyond / widths, (0, 1))
    room = jnp.where(bad & furthest, beyond, jnp.inf).reshape(2, len(nodes), -1).min(-1)
    ends = jnp.stack([jnp.stack([x[0], x[-1]]) for x in nodes], 1)
    ends = jnp.clip(ends, *mesh.layout.region.limits)
    domain = wanted + jnp.array([[-1], [1]], dtype) * jnp.maximum(room, 0)
    return Verdict(residual, boundary_error, result, jnp.clip(domain, *ends))


def _errors(
    policy: GridPolicy, time: Scalar, inside: Array, allow_corners: bool
) -> tuple[_Cells, Array]:
    """Each cell's error as a share of its terms, and whether the search's window held it back."""
    value = policy.value
    chooser = policy.chooser.at(time).knowing(eqx.Partial(value, time=time))
    problem, mesh = chooser.problem, value.mesh
    nodes = mesh.axis_states()
    states = mesh.middles(problem.state_shape)

    def snapshot(time: Scalar) -> tuple[Scalar, Nodal]:
        table: Any = value.table
        start, weights = table.weights(time)
        levels, values = (
            jax.lax.dynamic_slice_in_dim(x, start, weights.size)
            for x in (table.levels, table.values)
        )
        return levels[1] + weights @ (levels - levels[1]), values[1] + weights @ (
            values - values[1]
        )

    if isinstance(value.table, Stationary):
        here, derivatives = mesh.jets_at_middles(value.table.values)
        here, ageing = here + value.table.level, []
    else:
        (level, values), (level_rate, rates) = jax.jvp(snapshot, (time,), (jnp.ones_like(time),))
        here, derivatives = mesh.jets_at_middles(values)
        here, ageing = here + level, [level_rate + mesh.jets_at_middles(rates)[0]]

    local = Local(ExactSite(states), computed_once(derivatives), [])
    controls = computed_once(jax.vmap(chooser.best)(local))
    terms = jax.vmap(lambda local, control: local.terms(problem, control))(local, controls)
    terms = [
        term.reshape(inside.shape) for term in (*terms, *ageing, -problem.discount_rate * here)
    ]
    sizes = functools.reduce(jnp.maximum, map(jnp.abs, terms))
    # Where every term passes through 0, the error is set against their usual size.
    sizes = jnp.maximum(sizes, geometric_mean(sizes, inside)) + jnp.finfo(sizes.dtype).tiny
    surplus, stopping = sum(terms), gives(problem, "stopping_reward")
    if stopping:
        pace = problem.discount_rate + (1 / value.table.horizon if ageing else 0)  # pyright: ignore
        forgone = pace * (jax.vmap(problem.stopping_reward)(states) - here)
        surplus = jnp.maximum(surplus, forgone.reshape(inside.shape))
    errors = jnp.abs(surplus) / sizes
    if allow_corners:
        coefficients = jax.vmap(lambda site, u: site.coefficients(problem, u))(local.site, controls)
        for axis, x in enumerate(nodes):
            if mesh.layout.region.whole[axis] is not None:
                continue
            drift, half_variance = (
                coefficients[k].reshape(inside.shape) for k in (axis, len(nodes) + axis)
            )
            gaps = jax.lax.broadcast_in_dim(jnp.diff(x), inside.shape, [axis])
            errors = _forgive_corners(
                errors, stopping | (half_variance <= 2 * jnp.abs(drift) * gaps), axis
            )
    return errors, jax.vmap(chooser.is_cramped)(states, controls).reshape(inside.shape)


def _forgive_corners(errors: _Cells, quiet: Array, axis: int) -> _Cells:
    """Where noise is too weak to smooth it, a right value can have a corner.

    No interpolant meets the equation across one. Such a cell takes the error of its better
    neighbour beyond the interpolant's reach, so a fault over five cells or more still counts.
    """
    count = errors.shape[axis]
    pads = [(2, 2, 0) if index == axis else (0, 0, 0) for index in range(errors.ndim)]
    padded = jax.lax.pad(errors, jnp.array(jnp.inf, errors.dtype), pads)
    sides = [jax.lax.slice_in_dim(padded, k, k + count, axis=axis) for k in (0, 4)]
    better = jnp.minimum(*sides)
    return jnp.where(quiet & (errors > 3 * better), better, errors)


def _over_cells(mesh: Mesh, nodal: Nodal) -> _Cells:
    table = nodal.reshape(mesh.shape)
    for index, axis in enumerate(mesh.axes):
        table = jnp.maximum(*axis.cell_ends(table, index))
    return table
