"""Very many small positive definite matrices at once.

This is plain arithmetic along the batch, whether that comes from `vmap` or from trailing axes. It
compiles in a third of the time of `jnp.linalg`, and at 4 × 4 runs twice as fast.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._loops import steps_in_a_turn


def invert(
    matrix: Float[Array, "n n *batch"],
) -> tuple[Float[Array, "n n *batch"], Float[Array, "*batch"]]:
    """The inverse and the log determinant, by Goodnight's sweep operator."""
    size, _, *batch = matrix.shape

    def sweep(state: tuple[Array, Array], unit: Array) -> tuple[tuple[Array, Array], None]:
        swept, log_determinant = state
        row = jnp.sum(swept * unit, axis=1)
        pivot = jnp.sum(row * unit, axis=0)
        others = 1 - unit
        row = row * others - unit
        swept = swept * (others[:, None] * others) - row[:, None] * row / pivot
        return (swept, log_determinant + jnp.log(pivot)), None

    units = jnp.eye(size, dtype=matrix.dtype).reshape(size, size, *[1] * len(batch))
    start = matrix, jnp.zeros(batch, matrix.dtype)
    (swept, log_determinant), _ = lax.scan(sweep, start, units, unroll=steps_in_a_turn(4))
    return -swept, log_determinant
