"""The control variate: the part of a value's change over one step that the noise explains."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import safe_sqrt
from .._numerics._implicit import along
from ..control._solution import State
from ._noise import Noise
from ._scheme import Move

# An exact trace costs one direction for each noise.
_MOST_EXACT_TRACE = 8
_SIGN_STREAM = 1


def martingale_increment(
    worth: Callable[[State], Float[Array, " *players"]], move: Move, order: int, noise: Noise
) -> Float[Array, " *players"]:
    """With h = worth ∘ landing, s the surprise and v its variance:

        h′(0) s + ½ (h″(0)[s, s] − Σ v h″ᵢᵢ(0))

    Its mean is 0 whatever `worth` is. `order` 1 keeps the first term only.
    """
    surprise, origin = move.surprise, jnp.zeros_like(move.surprise)
    function = lambda shock: worth(move.landing(shock))
    derivatives = lambda direction: along(function, origin, direction)
    if order == 1:
        return jax.jvp(function, (origin,), (surprise,))[1]
    if surprise.ndim == 0:
        slope, curvature = derivatives(jnp.ones_like(surprise))
        return slope * surprise + curvature * (surprise**2 - move.variance) / 2
    slope, curvature = derivatives(surprise)
    if surprise.size <= _MOST_EXACT_TRACE:
        diagonal = jax.vmap(derivatives)(jnp.eye(surprise.size, dtype=surprise.dtype))[1]
        expected = (diagonal.T * move.variance).sum(-1)
    else:
        # Random signs estimate the trace without bias, at the cost of one direction.
        heads = noise.words(surprise.shape, _SIGN_STREAM)[0] & 1 == 1
        deviation = safe_sqrt(move.variance)
        expected = derivatives(jnp.where(heads, deviation, -deviation))[1]
    return slope + (curvature - expected) / 2
