"""How the grid solvers measure an error in the value, and how much of it they allow."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._solution import Scalar

_Nodal = Float[Array, " nodes"]


def allowed_error(tolerance: Scalar) -> Scalar:
    """The tolerance, but from 0.001 upwards no more than 0.001 or a tenth of it.

    The tolerance also bounds the equation's residual, which is much larger than the value's error.
    """
    return jnp.minimum(tolerance, jnp.maximum(tolerance / 10, 1e-3))


def usual_size(values: _Nodal, wanted: Bool[Array, " nodes"]) -> Scalar:
    """A mean that neither a tail of zeros nor a pole can rule."""
    size = jnp.mean(jnp.sqrt(jnp.abs(values)), where=wanted) ** 2
    return jnp.maximum(size, jnp.finfo(values.dtype).tiny ** 0.5)


def relative_error(errors: _Nodal, values: _Nodal, wanted: Bool[Array, " nodes"]) -> Scalar:
    """The largest where wanted, as a share of the value or of its usual size, if larger."""
    shares = jnp.abs(errors) / jnp.maximum(jnp.abs(values), usual_size(values, wanted))
    return jnp.max(jnp.where(wanted, shares, 0))


def coarse_over_fine(ratio: float) -> float:
    """How many times the fine grid's error two grids differ by, if it falls with order 1.5.

    The order is 2 or more where the value is smooth, and 1 at worst.
    """
    return ratio**1.5 - 1
