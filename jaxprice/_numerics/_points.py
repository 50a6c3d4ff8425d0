"""Fixed sets of points: spread through a box, on a tensor grid, or standing for a normal law."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def even_points(count: int, dimensions: int) -> np.ndarray:
    """An additive sequence in the unit cube, from the golden ratio's analogue in any dimension."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def tensor_points(axes: Iterable[Float[Array, " _"]]) -> Float[Array, "*nodes n"]:
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)


def normal_quadrature(dtype: Any) -> tuple[Float[Array, " 9"], Float[Array, " 9"]]:
    """Gauss–Hermite points and probabilities for a standard normal. The middle point is 0."""
    points, weights = np.polynomial.hermite_e.hermegauss(9)
    return jnp.asarray(points, dtype), jnp.asarray(weights / weights.sum(), dtype)


def normal_rule(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` points along each of some independent standard normals, and their probabilities.

    A few are Gauss–Hermite's, which suit smooth functions. Many are evenly spaced, which suits
    kinks and steps. An even count puts no point at 0, so a step there is weighed exactly.
    """
    if count <= 16:
        points, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        points = np.linspace(-6, 6, count)
        weights = np.exp(-(points**2) / 2)
    index = np.indices((count,) * dimensions).reshape(dimensions, count**dimensions).T
    return points[index], (weights / weights.sum())[index].prod(1)
