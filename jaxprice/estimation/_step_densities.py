"""The log density of one observed step, for each kind of dynamics."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool

from .._arrays import Scalar, safe_sqrt
from .._numerics._implicit import implicit, without_gradient
from .._numerics._kalman import log_density
from .._numerics._lyapunov import matmul
from .._numerics._small_systems import invert
from ..control._solution import State
from ..control._time import at_time
from ..simulation._dynamics import Dynamics, Held
from ..simulation._square_root import step_law
from ._arguments import shocks_of
from ._chi_square import log_noncentral_chi_square

# Newton's method finds additive noise in one step, and multiplicative noise in a few.
_NEWTON_STEPS = 50


class Step(NamedTuple):
    """An observed move. `counted` are the coordinates of the flat state whose density is wanted."""

    state: State
    following: State
    time: Scalar
    dt: Scalar
    counted: np.ndarray

    def pick(self, values: Array) -> Array:
        return jnp.broadcast_to(values, self.state.shape).reshape(-1)[self.counted]


class Density(NamedTuple):
    """`degenerate` says that the law has no density, as where a coordinate has no noise."""

    log: Scalar
    degenerate: Bool[Array, ""]


def normal_step(dynamics: Dynamics, step: Step) -> Density:
    """The normal law of an Euler step."""
    state = step.state
    surprise = step.pick(step.following - state - dynamics.drift(state, step.time) * step.dt)
    loading = dynamics.loading(state, step.time)
    if loading.shape == state.shape:
        variance = step.pick(loading**2 * step.dt)
        return Density(jnp.sum(log_density(surprise, variance)), jnp.any(variance == 0))
    loading = loading.reshape(state.size, -1)[step.counted]
    covariance = matmul(loading, loading.T) * step.dt
    inverse, log_determinant = invert(covariance)
    distance = jnp.sum(surprise[:, None] * inverse * surprise)
    # The share of each coordinate's variance that is its own.
    own = 1 / (jnp.diagonal(inverse) * jnp.diagonal(covariance))
    singular = ~jnp.all(own > 100 * jnp.finfo(own.dtype).eps) & jnp.all(jnp.isfinite(covariance))
    return Density(-(distance + log_determinant + own.size * math.log(2 * math.pi)) / 2, singular)


def square_root_step(dynamics: Dynamics, step: Step) -> Density:
    """The scaled non-central χ² law, with the drift taken as a line through nearby states."""
    volatility, boundary, direction = dynamics.square_root(step.state)
    distance = direction * (step.state - boundary)
    spread = volatility * jnp.sqrt(step.dt)
    drift, slope = _secant_drift(dynamics, step, distance, direction, spread)
    law = step_law(distance, direction * drift, slope, volatility, step.dt)
    scale, landed = step.pick(law.root_scale**2), step.pick(direction * (step.following - boundary))
    degrees, centrality = step.pick(law.added) / scale, step.pick(law.kept) / scale
    inside = log_noncentral_chi_square(
        jnp.where(landed > 0, landed, 1) / scale, degrees, centrality
    )
    # With no inflow the boundary absorbs, and reaching it has a probability rather than a density.
    outside = jnp.where((landed == 0) & (degrees == 0), -centrality / 2, -jnp.inf)
    terms = jnp.where(landed > 0, inside - jnp.log(scale), outside)
    return Density(jnp.sum(terms), jnp.any(scale == 0))


def _secant_drift(
    dynamics: Dynamics, step: Step, distance: State, direction: State, spread: State
) -> tuple[State, State]:
    """The drift at mid-step, and each coordinate's slope in itself over one step's noise.

    A tangent, as the schemes take, would make the likelihood jump when a change of parameters
    carries a kink of the policy past an observed state.
    """
    state, shape = step.state.reshape(-1), step.state.shape
    flat = lambda values: jnp.broadcast_to(values, shape).reshape(-1)
    least = jnp.finfo(state.dtype).eps ** 0.5 * (1 + jnp.abs(state))
    reach = flat(spread * (safe_sqrt(distance) + spread)) + least
    outer, inner = flat(direction) * reach, -flat(direction) * jnp.minimum(reach, flat(distance))
    offsets = jnp.concatenate([jnp.zeros_like(state)[None], jnp.diag(outer), jnp.diag(inner)])
    drift_at = lambda x: dynamics.drift(x.reshape(shape), step.time + step.dt / 2).reshape(-1)
    drifts = jax.vmap(drift_at)(state + offsets)
    drift, (far, near) = drifts[0], jnp.split(drifts[1:], 2)
    # Row i holds the slopes in coordinate i.
    slopes = (far - near) / (outer - inner)[:, None]
    own = jnp.diagonal(slopes)
    others = jnp.sum(slopes * drift[:, None], axis=0) - own * drift
    return (drift + step.dt / 2 * others).reshape(shape), own.reshape(shape)


def held_step(dynamics: Dynamics, step: Step) -> Density:
    """One period of a periodic problem's square-root dynamics, with the control held."""
    within = dynamics.problem.within_period()  # pyright: ignore[reportAttributeAccessIssue]
    return square_root_step(Dynamics(within, Held(dynamics.control(step.state, step.time))), step)


def transition_step(dynamics: Dynamics, step: Step) -> Density:
    """The normal density of the noise that `transition` maps to the step, over the Jacobian."""
    counted, size = step.counted, step.state.size
    known = (dynamics.problem, dynamics.control(step.state, step.time), *step[:3])

    def miss(noise: Array, known: Any) -> Array:
        problem, control, state, following, time = known
        landing = at_time(problem.transition, time)(state, control, noise.reshape(state.shape))
        return (landing - following).reshape(-1)[counted]

    widen = lambda noise: jnp.zeros(size, noise.dtype).at[counted].set(noise)
    equation = lambda noise, known: miss(widen(noise), known)
    precision = float(jnp.finfo(step.state.dtype).eps) ** 0.5
    zeros = jnp.zeros(len(counted), step.state.dtype)
    found = optx.root_find(
        equation,
        optx.Newton(rtol=precision, atol=precision),
        zeros,
        without_gradient(known),
        max_steps=_NEWTON_STEPS,
        throw=False,
    )
    noise = implicit(found.value, known, equation)
    jacobians = jax.vmap(lambda at: jax.jacfwd(miss)(widen(at), known))(
        jnp.stack([noise, zeros, zeros - 2, zeros + 2])
    )
    signs, logs = jnp.linalg.slogdet(jacobians[:, :, counted])
    folds = jnp.any(signs * signs[1] < 0)
    borrows = jnp.any(jnp.delete(jacobians[1], counted, axis=1) != 0)
    # In standard deviations of the step, give or take the rounding of the state.
    allowed = jnp.sum(jnp.abs(jacobians[0]), axis=1) + jnp.abs(step.pick(step.following))
    reached = jnp.all(jnp.abs(equation(noise, known)) <= precision * allowed) & (signs[0] != 0)
    density = jnp.where(reached, jnp.sum(log_density(noise, zeros + 1)) - logs[0], -jnp.inf)
    return Density(density, (signs[1] == 0) | folds | borrows)


def shock_step(dynamics: Dynamics, step: Step) -> Density:
    """The probability of the discrete shocks that `transition` maps to the step."""
    problem: Any = dynamics.problem
    shocks, control = shocks_of(problem), dynamics.control(step.state, step.time)
    assert shocks is not None
    transition = at_time(problem.transition, step.time)
    landing = lambda shock: step.pick(dynamics.observe(transition(step.state, control, shock)))
    observed = step.pick(step.following)
    slack = (
        100 * jnp.finfo(observed.dtype).eps * (jnp.abs(observed) + jnp.abs(step.pick(step.state)))
    )
    matches = jnp.all(jnp.abs(jax.vmap(landing)(shocks[0]) - observed) <= slack, axis=1)
    return Density(jnp.log(jnp.sum(jnp.where(matches, shocks[1], 0))), jnp.asarray(False))
