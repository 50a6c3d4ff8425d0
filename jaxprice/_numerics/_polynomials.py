"""Interpolating polynomials."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar


def lagrange_weights(
    nodes: Float[Array, "*batch n"], place: Float[Array, "*batch"]
) -> Float[Array, "*batch n"]:
    """What the polynomial through `nodes` takes from each of them at `place`."""
    weights = jnp.ones_like(nodes)
    for shift in range(1, nodes.shape[-1]):
        other = jnp.roll(nodes, shift, -1)
        weights *= (place[..., None] - other) / (nodes - other)
    return weights


def chebyshev_basis(place: Scalar, count: int) -> Float[Array, " count"]:
    # T(k + j) = 2 T(k) T(j) − T(k − j) doubles the list at each pass, and is smooth at ±1.
    basis = jnp.stack([jnp.ones_like(place), place])
    while len(basis) < count:
        basis = jnp.concatenate([basis, 2 * basis[-1] * basis[1:] - basis[-2::-1]])
    return basis[:count]
