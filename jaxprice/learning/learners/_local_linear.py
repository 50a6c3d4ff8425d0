"""Local-linear estimates of the coefficients in η[t] = f₁(η[t−1]) η[t−1] + f₂(η[t−1]) η[t−2]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics._small_systems import invert

# The narrowest default bandwidth is a quarter of a standard deviation, about one step of these.
_NODES = 24


def coefficients(
    path: Float[Array, " day"],
    at: Float[Array, " point"],
    bandwidth: Array,
    ridge: Float[Array, "2"],
    include: Float[Array, "point day-2"] | float = 1.0,
    jitter: Float[Array, " day-2"] | float = 0.0,
) -> Float[Array, "2 point"]:
    """f₁ and f₂ at each point. `ridge` penalises their levels and their slopes.

    With `jitter` as large as the innovations, the fit scatters as its posterior would.
    """
    target, last, earlier = path[2:] + jitter, path[1:-1], path[:-2]
    distance = last - at[:, None]
    weight = include * jnp.exp(-((distance / bandwidth) ** 2) / 2)
    products = jnp.stack([last**2, last * earlier, earlier**2, last * target, earlier * target])
    weights = jnp.stack([weight, weight * distance, weight * distance**2])
    moments = jnp.einsum("kd,jpd->jkp", products, weights)
    # The regressors are last, earlier, last × distance and earlier × distance.
    power, lag = np.array([0, 0, 1, 1, 0]), np.array([0, 1, 0, 1, 3])
    systems = moments[power[:4, None] + power, lag[:4, None] + lag]
    inverse, _ = invert(systems[:, :4] + jnp.diag(ridge[power[:4]])[..., None])
    return jnp.sum(inverse[:2] * systems[:, 4], axis=1)


def cross_validate(
    path: Float[Array, " day"], multiples: Float[Array, " choice"], ridge: Float[Array, "2"]
) -> Float[Array, ""]:
    """The multiple of the path's standard deviation that best predicts left-out days."""
    spread = jnp.maximum(path.std(), jnp.finfo(path.dtype).eps * jnp.sqrt(ridge[0]))

    def error(bandwidth: Array) -> Array:
        first, second = coefficients(path, path[1:-1], bandwidth, ridge, 1 - jnp.eye(path.size - 2))
        return jnp.sum((path[2:] - first * path[1:-1] - second * path[:-2]) ** 2)

    return spread * multiples[jnp.argmin(jax.lax.map(error, spread * multiples))]


class Curves(NamedTuple):
    """f₁ and f₂ on a grid over a path's range: linear between nodes, and constant beyond.

    The nodes are evenly spaced, which spares the search that `jnp.interp` makes.
    """

    low: Float[Array, ""]
    high: Float[Array, ""]
    values: Float[Array, "2 node"]

    def __call__(self, at: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
        width = jnp.where(self.high > self.low, self.high - self.low, 1)
        position = jnp.clip((at - self.low) / width, 0, 1) * (_NODES - 1)
        node = jnp.minimum(position.astype(jnp.int32), _NODES - 2)
        left, right = (jnp.take(self.values, i, axis=1, mode="clip") for i in (node, node + 1))
        return left + (position - node) * (right - left)


def tabulate(
    path: Float[Array, " day"],
    bandwidth: Array,
    ridge: Float[Array, "2"],
    jitter: Array | float = 0.0,
) -> Curves:
    """Fit on a grid, so that the work grows with the days and not with their square."""
    low, high = path.min(), path.max()
    nodes = jnp.linspace(low, high, _NODES)
    return Curves(low, high, coefficients(path, nodes, bandwidth, ridge, jitter=jitter))
