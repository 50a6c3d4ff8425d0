"""Choosing the best price, with ties going to the largest."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A block of 1 MB stays in the processor's cache.
_BLOCK_ENTRIES = 2**17


class Search(NamedTuple):
    """A best response, as places on the grid."""

    policy: Int[Array, "stages prices"]
    converged: Bool[Array, ""]
    finite: Bool[Array, ""]


def tie_tolerance(values: Array) -> Float[Array, ""]:
    """Values this close are equal: 1e-12, or their rounding error if that is more."""
    return jnp.maximum(1e-12, 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max())


def most_improvements(size: int) -> int:
    """Policy iteration takes far fewer; this only stops a loop that rounding keeps going."""
    return 200 + 2 * size


def choose(payoffs: Float[Array, "states prices"], tolerance: Array | None) -> tuple[Array, Array]:
    """Each row's maximum, and the last place that ties with it."""
    best = payoffs.max(-1)
    tolerance = tie_tolerance(best) if tolerance is None else tolerance
    places = jnp.arange(payoffs.shape[-1], dtype=jnp.int32)
    return best, jnp.where(payoffs >= best[:, None] - tolerance, places, 0).max(-1)


def choose_in_blocks(
    payoffs: Callable[[Int[Array, " states"]], Float[Array, "states prices"]],
    size: int,
    tolerance: Array | None,
) -> tuple[Array, Array]:
    """`choose` for a square table that is built a few rows at a time and never stored."""
    blocks = min(size, -(-size * size // _BLOCK_ENTRIES))
    if blocks == 1:
        return choose(payoffs(jnp.arange(size)), tolerance)
    height = -(-size // blocks)
    blocks = -(-size // height)
    states = jnp.minimum(jnp.arange(blocks * height), size - 1).reshape(blocks, height)
    best, place = lax.map(lambda block: choose(payoffs(block), tolerance), states)
    return best.reshape(-1)[:size], place.reshape(-1)[:size]
