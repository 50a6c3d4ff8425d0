"""The two variances of a random walk, by maximum likelihood.

The likelihood can have several peaks, and its maximum often lies at a variance of zero, with a
flat or convex approach on which BFGS stalls. In two dimensions, a moving grid is safer.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._common import implicit_root
from ._filter import Linear, log_likelihood
from ._series import Series

Pair = Float[Array, "2"]
_MOST_ROUNDS = 300


def best_on_grid(score: Callable[[Pair], Array], first: Array, second: Array) -> tuple[Pair, Array]:
    """The best pair of a value from `first` and one from `second`, and its score."""
    pairs = jnp.stack(jnp.meshgrid(first, second), axis=-1).reshape(-1, 2)
    scores = jax.vmap(score)(pairs)
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    return pairs[scores.argmax()], scores.max()


def _climb(score: Callable[[Pair], Array], free: tuple[bool, bool]) -> tuple[Pair, Array]:
    """Maximise over the logarithms of the variances, each relative to its upper estimate."""
    epsilon = float(jnp.finfo(float).eps)
    tolerance, floor = epsilon**0.4, jnp.log(epsilon**0.75)
    only_free = lambda axes: [x if fit else jnp.zeros(1) for x, fit in zip(axes, free, strict=True)]

    def move(state: tuple) -> tuple:
        at, height, step, rounds = state
        near = jnp.maximum(at[:, None] + step[:, None] * jnp.arange(-2, 3), floor)
        # Some ordinary values stay on the grid, so that a variance can come back from zero.
        far = jnp.tile(jnp.array([-9.0, -6.0, -3.0]), (2, 1))
        best, new_height = best_on_grid(score, *only_free(jnp.hstack([near, far])))
        rises = new_height > height + 4 * epsilon * jnp.abs(height)
        at_edge = rises & (jnp.abs(best - at) > 1.5 * step)
        step = jnp.clip(step * jnp.where(at_edge, 2, jnp.where(rises, 0.5, 0.25)), tolerance, 2)
        step = jnp.where(rises, jnp.maximum(step, jnp.abs(best - at).clip(max=1) / 2), step)
        settled = ~rises & (step <= tolerance).all()
        at, height = jnp.where(rises, best, at), jnp.where(rises, new_height, height)
        return at, height, step, jnp.where(settled, -1, rounds + 1)

    start = best_on_grid(score, *only_free([jnp.arange(-14, 2, 0.75), jnp.arange(-9, 1, 0.75)]))
    at, _, _, rounds = lax.while_loop(
        lambda state: (state[3] >= 0) & (state[3] < _MOST_ROUNDS),
        move,
        (*start, jnp.full(2, 0.4, float), jnp.array(0)),
    )
    return at, rounds < 0


def maximise_likelihood(
    rough: Linear, series: Series, free: tuple[bool, bool]
) -> tuple[Linear, Bool[Array, ""]]:
    """Fit the `free` variances, which `rough` holds at upper estimates, and say if that worked."""

    def scaled(model: Linear, logarithms: Pair) -> Linear:
        return model._replace(
            state_variance=model.state_variance * jnp.exp(logarithms[0]),
            observation_variance=model.observation_variance * jnp.exp(logarithms[1]),
        )

    frozen, frozen_series = lax.stop_gradient((rough, series))
    peak, found = _climb(lambda at: log_likelihood(scaled(frozen, at), frozen_series), free)

    def optimality(at: Pair) -> Pair:
        slope = jax.grad(lambda at: log_likelihood(scaled(rough, at), series))(at)
        # The second term pins a variance that has gone to zero, where the slope says nothing.
        pin = jnp.finfo(at.dtype).eps ** 0.5
        return jnp.where(jnp.array(free), slope, 0) - pin * (at - peak)

    return scaled(rough, implicit_root(optimality, peak)), found
