"""The two variances of a random walk, by maximum likelihood.

The likelihood can have two peaks: a sensitivity that hardly moves, and one that explains most of
the noise. BFGS climbs from the best point of a grid, and from the best one away from that. It moves
the standard deviations, in which a maximum at a variance of zero is smooth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics._implicit import implicit
from ._linear_model import LinearModel, log_likelihood
from ._series import Series

Pair = Float[Array, "2"]


def on_grid(score: Callable[[Pair], Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Every pair of a value from `first` and one from `second`, and its score."""
    pairs = jnp.stack(jnp.meshgrid(first, second), axis=-1).reshape(-1, 2)
    scores = jax.vmap(score)(pairs)
    return pairs, jnp.where(jnp.isnan(scores), -jnp.inf, scores)


def fit_variances(
    rough: LinearModel, series: Series, free: tuple[bool, bool]
) -> tuple[LinearModel, Bool[Array, ""]]:
    """Fit the `free` variances, which `rough` holds at upper estimates, and say if that worked."""
    import optimistix as optx

    epsilon = float(jnp.finfo(float).eps)

    def scaled(model: LinearModel, deviations: Pair) -> LinearModel:
        # The floor keeps the likelihood of exact data finite.
        shares = jnp.where(np.array(free), deviations**2 + epsilon**0.75, 1)
        return model._replace(
            state_variance=model.state_variance * shares[0],
            observation_variance=model.observation_variance * shares[1],
        )

    def height(deviations: Pair, data: tuple[LinearModel, Series]) -> Array:
        return log_likelihood(scaled(data[0], deviations), data[1])

    def climb(start: Pair) -> tuple[Pair, Array, Array]:
        loss = lambda relative, data: -height(start * relative, data)
        solver = optx.BFGS(rtol=epsilon**0.4, atol=epsilon**0.4)
        found = optx.minimise(loss, solver, jnp.ones(2), frozen, throw=False)
        peak = start * found.value
        return peak, height(peak, frozen), found.result == optx.RESULTS.successful

    frozen = lax.stop_gradient((rough, series))
    # A state variance can be a far smaller share of its upper estimate than the noise can.
    axes = jnp.exp(jnp.arange(-7, 1, 0.375)), jnp.exp(jnp.arange(-4.5, 0.5, 0.375))
    axes = (axis if fitted else jnp.ones(1) for axis, fitted in zip(axes, free, strict=True))
    pairs, heights = on_grid(lambda pair: height(pair, frozen), *axes)
    away = jnp.abs(jnp.log(pairs / pairs[heights.argmax()])).max(axis=1) > 1
    starts = pairs[jnp.stack([heights.argmax(), jnp.where(away, heights, -jnp.inf).argmax()])]
    peaks, heights, found = jax.vmap(climb)(starts)

    def optimality(deviations: Pair, data: tuple[LinearModel, Series]) -> Pair:
        # The second term pins a variance on which the likelihood does not depend.
        return jax.grad(height)(deviations, data) - epsilon**0.5 * deviations

    best = heights.argmax()
    return scaled(rough, implicit(peaks[best], (rough, series), optimality)), found[best]
