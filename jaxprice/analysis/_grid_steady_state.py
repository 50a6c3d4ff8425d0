"""The long-run law under any policy, in one or two dimensions."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.interpolate import RegularGridInterpolator
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._arrays import safe_sqrt
from .._checks import Check
from .._numerics._implicit import without_gradient
from .._numerics._lyapunov import matmul
from .._numerics._points import tensor_points
from .._results import RESULTS
from ..control._model import gives
from ._closed_loop import ClosedLoop
from ._cycles import with_any_cycle
from ._fitted_grid import NodalLoop, Survey, fit_grid, marginals
from ._marginal_laws import TabulatedLaw
from ._policy_jumps import blend_across_jumps, nodes_following_jumps
from ._resting import exact_band, turning_points
from ._steady_result import SteadyState, failure

_TOLERANCE = 1e-2
# The share of the time that the state may spend where the policy is an extrapolation.
_MOST_OUTSIDE = 1e-2


def grid_steady_state(loop: ClosedLoop) -> tuple[SteadyState, list[Check]]:
    """Fit the grid with no gradient, then solve the balance equations on it with one."""
    survey = fit_grid(without_gradient(loop))
    box, offsets = survey.box, survey.dynamics.offsets
    if loop.size == 1 and loop.value is not None:
        offsets = nodes_following_jumps(loop, survey.dynamics)
    dynamics = NodalLoop.at(loop, box.centre, offsets)
    coarse = dynamics.coarsened()
    if loop.size == 2 and loop.value is not None:
        dynamics = blend_across_jumps(loop, dynamics)
        coarse = blend_across_jumps(*without_gradient((loop, coarse)))
    mode = jnp.argmax(survey.weights) if loop.size == 2 else None
    weights = dynamics.weights(mode)
    mean, covariance = _moments(weights, tensor_points(offsets))
    price, price_covariance = _moments(weights, dynamics.controls)
    error = _grid_error(*without_gradient((dynamics, coarse, survey.weights, mean, covariance)))
    mean += box.centre

    width, noiseless = box.high - box.low, dynamics.noiseless
    banded = jnp.any(survey.ends[1] - survey.ends[0] > 0.3 * width)
    ends, attractors, thresholds = _rests(without_gradient(loop), survey, banded)
    several = banded & ~jnp.isnan(attractors[1]).any()
    mean = jnp.where(banded, ends.mean(0), mean)
    ends = jnp.where(banded, ends, mean)
    price = jnp.where(
        banded, _interpolated(survey.dynamics, survey.dynamics.controls, mean[None])[0], price
    )
    law = _tabulate(loop, dynamics, weights)
    at_rest = ends[0][:, None] + jnp.outer(
        ends[1] - ends[0], jnp.linspace(0, 1, law.edges.shape[1])
    )
    law = TabulatedLaw(jnp.where(noiseless, at_rest.astype(mean.dtype), law.edges), law.below)
    shape = loop.problem.state_shape
    state = SteadyState(
        mean=mean.reshape(shape),
        covariance=jnp.where(noiseless, 0, covariance).reshape(shape * 2),
        price=price.reshape(loop.problem.control_shape),
        price_variance=jnp.diag(price_covariance).reshape(loop.problem.control_shape),
        band=(ends[0].reshape(shape), ends[1].reshape(shape)),
        cycle_length=jnp.array(1),
        error=jnp.where(banded, 0, error),
        result=RESULTS.successful,
        _marginals=law,
    )
    state, cycling = with_any_cycle(loop, state, noiseless)
    several &= ~cycling
    alone = jnp.full_like(attractors, jnp.nan).at[0].set(state.mean.reshape(-1))
    rests = (
        jnp.where(several, attractors, alone).reshape(-1, *shape),
        jnp.where(several, thresholds, jnp.nan),
    )
    calm = noiseless & ~cycling & (banded | (state.price_variance < (1e-3 * state.price) ** 2))
    state = dataclasses.replace(
        state, price_variance=jnp.where(calm, 0, state.price_variance), _rests=rests
    )  # pyright: ignore

    # In a stationary law the drift averages 0, unless an edge of the grid is holding the state in.
    push = jnp.tensordot(weights, dynamics.drift, weights.ndim, precision="highest")
    motion = jnp.tensordot(
        jnp.abs(weights), jnp.abs(dynamics.drift), weights.ndim, precision="highest"
    )
    floor, ceiling = loop.limits()
    held = (push < 0) & (box.low <= floor) | (push > 0) & (box.high >= ceiling)
    # Noise at a limit is reflected, and then the limit may hold the state in.
    variances = jnp.diagonal(dynamics.covariance, 0, -2, -1)
    at_edges = [
        jnp.take(variances[..., i], jnp.where(push[i] < 0, 0, -1), i).max()
        for i in range(loop.size)
    ]
    held &= jnp.stack(at_edges) <= 1e-6 * variances.reshape(-1, loop.size).max(0)
    # A policy that rests on a limit may press on it by its own rounding.
    rounding = 1e-3 * jnp.abs(survey.dynamics.drift).reshape(-1, loop.size).max(0)
    low, high = loop.region()
    nodes = box.centre + tensor_points(offsets)
    outside = jnp.any((nodes < low - 1e-6 * width) | (nodes > high + 1e-6 * width), -1)
    return state, [
        failure(~jnp.isfinite(survey.dynamics.drift).all(), RESULTS.nonfinite),
        failure(cycling, RESULTS.steady_cycle),
        Check(
            survey.escaping,
            "There is no steady state: under this policy the state drifts away for ever, or "
            "strays so far that it has no variance. Simulate over a finite horizon instead.",
            RESULTS.no_steady_state,
        ),
        failure(several, RESULTS.several_attractors),
        failure(banded, RESULTS.steady_band),
        failure(held & (jnp.abs(push) > 0.02 * motion + rounding), RESULTS.state_leaves_region),
        Check(
            (loop.domain is not None) & (jnp.sum(weights * outside) > _MOST_OUTSIDE),
            "In the long run the state leaves the region where the policy was solved. Give the "
            "solver a wider `domain`, or widen `state_bounds`.",
            RESULTS.state_leaves_region,
        ),
        Check(
            error > _TOLERANCE,
            "The steady state's law is too intricate for its grid, whose error exceeds 1%. "
            "Simulate instead.",
            RESULTS.not_converged,
        ),
    ]


def _rests(loop: ClosedLoop, survey: Survey, banded: Array) -> tuple[Array, Array, Array]:
    """The outermost resting places, all the attractors, and the thresholds between them."""
    dynamics, ends = survey.dynamics, survey.ends
    if loop.size == 2:
        # Along a band the state is still, and between two attractors it is not.
        line = ends[0] + jnp.linspace(0.1, 0.9, 9, dtype=ends.dtype)[:, None] * (ends[1] - ends[0])
        along = matmul(_interpolated(dynamics, dynamics.drift, line), ends[1] - ends[0])
        apart = (
            jnp.abs(along).max() > 0.02 * jnp.abs(matmul(dynamics.drift, ends[1] - ends[0])).max()
        )
        return ends, jnp.where(apart, ends, jnp.nan), jnp.zeros(0, ends.dtype)
    attractors, thresholds = turning_points(
        dynamics.centre + dynamics.offsets[0], dynamics.drift[:, 0]
    )
    outermost = jnp.stack([attractors[0], jnp.nanmax(attractors)])
    ends = ends[:, 0]
    if loop.value is not None and not loop.problem.control_shape:
        ends = jax.lax.cond(banded, lambda: exact_band(loop, ends), lambda: ends)
    return (
        jnp.where(jnp.isnan(attractors[1]), ends, outermost)[:, None],
        attractors[:, None],
        thresholds,
    )


def _moments(weights: Array, values: Float[Array, "*nodes k"]) -> tuple[Array, Array]:
    weights, values = weights.reshape(-1), values.reshape(weights.size, -1)
    mean = matmul(weights, values)
    return mean, matmul((values - mean).T * weights, values - mean)


def _interpolated(dynamics: NodalLoop, table: Array, states: Float[Array, "k n"]) -> Array:
    interpolate = RegularGridInterpolator(tuple(dynamics.offsets), table, fill_value=0)
    return interpolate(states - dynamics.centre)


def _grid_error(
    dynamics: NodalLoop, coarse: NodalLoop, weights: Array, mean: Array, covariance: Array
) -> Array:
    """How far the mean and the standard deviation move on a grid half as fine."""
    mode = jnp.argmax(weights[::2, ::2]) if weights.ndim == 2 else None
    rough_mean, rough_covariance = _moments(coarse.weights(mode), tensor_points(coarse.offsets))
    deviation, rough_deviation = (safe_sqrt(jnp.diag(x)) for x in (covariance, rough_covariance))
    change = jnp.maximum(jnp.abs(mean - rough_mean), jnp.abs(deviation - rough_deviation))
    size = jnp.abs(dynamics.centre + mean) + deviation
    # A variable with no noise may rest at 0, where only the grid gives it a scale.
    quiet = jnp.all(jnp.diagonal(dynamics.covariance, 0, -2, -1).reshape(-1, mean.size) == 0, 0)
    return jnp.max(change / (size + quiet * jnp.ptp(dynamics.offsets, 1) * 10))


def _tabulate(loop: ClosedLoop, dynamics: NodalLoop, weights: Array) -> TabulatedLaw:
    offsets = dynamics.offsets
    middles = (offsets[:, 1:] + offsets[:, :-1]) / 2
    edges = dynamics.centre[:, None] + jnp.concatenate(
        [offsets[:, :1], middles, offsets[:, -1:]], 1
    )
    if dynamics.next_states is None or gives(loop.problem, "shocks"):
        below = jnp.pad(jnp.cumsum(marginals(weights), 1), ((0, 0), (1, 0)))
    else:
        below = _after_one_period(loop, dynamics, weights, edges[0])[None]
    # Weights may dip below 0, but a distribution function never falls.
    rises = jnp.maximum(jnp.diff(below, axis=1), 0)
    below = jnp.pad(jnp.cumsum(rises, 1), ((0, 0), (1, 0)))
    return TabulatedLaw(edges, below / below[:, -1:])


def _after_one_period(loop: ClosedLoop, dynamics: NodalLoop, weights: Array, edges: Array) -> Array:
    """The distribution function one transition later, free of the quadrature's few atoms."""
    noise = jnp.linspace(-6, 6, 97, dtype=edges.dtype)
    transition = jax.vmap(jax.vmap(loop.problem.transition, (None, None, 0)), (0, 0, None))
    controls = dynamics.controls.reshape(-1, *loop.problem.control_shape)
    points = transition(dynamics.centre + dynamics.offsets[0], controls, noise)
    starts = jnp.minimum(points[:, 1:], points[:, :-1])
    lengths = jnp.abs(jnp.diff(points, axis=1)) + 1e-6 * (edges[-1] - edges[0])
    masses = weights[:, None] * jnp.diff(ndtr(noise))
    return jax.lax.map(
        lambda edge: jnp.sum(masses * jnp.clip((edge - starts) / lengths, 0, 1)), edges
    )
