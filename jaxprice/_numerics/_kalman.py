"""Kalman steps, for one scalar observation at a time:

    state[t+1] = transition(state[t]) + N(0, state noise)
    value[t]   = loading · state[t] + N(0, observation noise)

Several observations with independent noise are so many calls of `update`. An extended filter
passes the gradient of its observation as the loading. The state has shape `()` or `(n,)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._lyapunov import matmul

Vector = Float[Array, "*n"]
Square = Float[Array, "*n_n"]
Scalar = Float[Array, ""]


class Belief(NamedTuple):
    """A normal law of the state."""

    mean: Vector
    covariance: Square


def predict(belief: Belief, transition: Callable[[Vector], Vector], noise: Square) -> Belief:
    """The belief a period later. A nonlinear transition is linearised at the mean."""
    slope, mean = jax.jacfwd(lambda state: (transition(state),) * 2, has_aux=True)(belief.mean)
    return Belief(mean, _sandwich(slope, belief.covariance) + noise)


def update(
    belief: Belief, loading: Vector, surprise: Scalar, noise: ArrayLike, weight: ArrayLike = 1
) -> tuple[Belief, Scalar]:
    """The belief after a value that exceeds its prediction by `surprise`, and that one's variance.

    `weight` is 1, or 0 for a missing value with any finite surprise. The covariance takes
    Joseph's form, which stays positive in float32 under a wide prior.
    """
    if jnp.ndim(belief.mean) == 0:
        # A scalar's variance shrinks by a ratio, which is exact under any prior.
        variance = loading**2 * belief.covariance + noise
        mean = belief.mean + weight * belief.covariance / variance * loading * surprise
        left = jnp.where(weight, noise / variance, 1)
        return Belief(mean, belief.covariance * left), variance
    with_state = jnp.sum(belief.covariance * loading, axis=1)
    variance = jnp.sum(loading * with_state) + noise
    gain = weight * with_state / variance
    kept = jnp.eye(gain.size, dtype=gain.dtype) - gain[:, None] * loading
    covariance = _sandwich(kept, belief.covariance) + noise * gain[:, None] * gain
    return Belief(belief.mean + gain * surprise, covariance), variance


def log_density(surprise: Array, variance: Array) -> Array:
    """Each value's term in the log likelihood."""
    return -(jnp.log(2 * jnp.pi * variance) + surprise**2 / variance) / 2


def _sandwich(outer: Square, inner: Square) -> Square:
    """outer · inner · outerᵀ."""
    if outer.size == 1:
        return outer * inner * outer
    return matmul(matmul(outer, inner), outer.T)
