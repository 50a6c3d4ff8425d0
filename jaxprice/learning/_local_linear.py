"""Local-linear estimates of the coefficients in η[t] = f₁(η[t−1]) η[t−1] + f₂(η[t−1]) η[t−2]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_NODES = 24


def _solve(matrix: list[list[Array]], right: list[Array]) -> list[Array]:
    """Gaussian elimination on many tiny positive definite systems, entry by entry.

    Written out, it fuses into one loop; a library call for each system would cost more than all
    the rest of a sweep.
    """
    if not right:
        return []
    (pivot, *top), *lower = matrix
    ratios = [row[0] / pivot for row in lower]
    rest = _solve(
        [
            [a - r * b for a, b in zip(row[1:], top, strict=True)]
            for row, r in zip(lower, ratios, strict=True)
        ],
        [value - r * right[0] for value, r in zip(right[1:], ratios, strict=True)],
    )
    return [(right[0] - sum(a * x for a, x in zip(top, rest, strict=True))) / pivot, *rest]


def coefficients(
    path: Float[Array, " day"],
    at: Float[Array, " point"],
    bandwidth: Array,
    ridge: Float[Array, "2"],
    include: Float[Array, "point day-2"] | float = 1.0,
) -> Float[Array, "2 point"]:
    """f₁ and f₂ at each point. `ridge` penalises their levels and their slopes."""
    target, last, earlier = path[2:], path[1:-1], path[:-2]
    distance = last - at[:, None]
    weight = include * jnp.exp(-((distance / bandwidth) ** 2) / 2)
    products = jnp.stack([last**2, last * earlier, earlier**2, last * target, earlier * target])
    # moment[j][k] is the weighted sum of distanceʲ × products[k].
    moment = [products @ w.T for w in (weight, weight * distance, weight * distance**2)]
    terms = [(power, lag) for power in (0, 1) for lag in (0, 1)]
    matrix = [
        [moment[p + q][i + j] + (ridge[p] if (p, i) == (q, j) else 0) for q, j in terms]
        for p, i in terms
    ]
    return jnp.stack(_solve(matrix, [moment[p][3 + i] for p, i in terms])[:2])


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
    """f₁ and f₂ on a grid over a path's range: linear between nodes, and constant beyond."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    values: Float[Array, "2 node"]

    def __call__(self, at: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
        width = jnp.where(self.high > self.low, self.high - self.low, 1)
        position = jnp.clip((at - self.low) / width, 0, 1) * (_NODES - 1)
        node = jnp.minimum(position.astype(jnp.int32), _NODES - 2)
        left, right = (jnp.take(self.values, i, axis=1, mode="clip") for i in (node, node + 1))
        return left + (position - node) * (right - left)


def tabulate(path: Float[Array, " day"], bandwidth: Array, ridge: Float[Array, "2"]) -> Curves:
    """Fit on a grid, so that the work grows with the days and not with their square."""
    low, high = path.min(), path.max()
    return Curves(low, high, coefficients(path, jnp.linspace(low, high, _NODES), bandwidth, ridge))
