"""One period of the filter for a hidden reference price.

The belief is a mean and a covariance. A period's sales are weighed against it by Gauss–Hermite
quadrature, product by product, along the one direction in which the state moves that product's
demand. The result is cut back to its mean and covariance, which the transition then carries on.
This is an assumed-density filter. It is the Kalman filter where the market is linear and normal.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics._kalman import Belief, update
from ._noise import AbstractNoise

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]

# Each round linearises demand where the last one put the state. The third matters at a kink.
_PLACEMENT_ROUNDS = 3


def weigh_sales(
    belief: Belief,
    demand: Callable[[Vector], Scalar],
    units: Scalar,
    noise: AbstractNoise,
    limits: tuple[Vector, Vector],
    blur: Vector,
    nodes: int,
) -> tuple[Belief, Scalar]:
    """The belief after one product's `units`, and their log density under the belief before.

    `blur` is a variance at the level of rounding. It keeps square roots away from 0, so that
    derivatives in the covariance hold there too, and it is not carried forward.
    """
    direction = _direction(belief, demand, blur)
    shift = _skewed_shift(belief.mean, direction, limits)
    demand_at = jax.vmap(lambda normal: demand(jnp.clip(belief.mean + shift(normal), *limits)))
    centre, spread = _place_nodes(
        lambda normals: noise.standardise(units, demand_at(normals)), blur
    )

    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = (np.log(weights / weights.sum()) + points**2 / 2).astype(blur.dtype)
    normals = centre + spread * points.astype(blur.dtype)
    terms = log_weights - normals**2 / 2 + noise.log_density(units, demand_at(normals))
    peak = jax.lax.stop_gradient(jnp.max(terms))
    possible = peak > -jnp.inf
    masses = jnp.exp(jnp.where(possible, terms - peak, 0))
    total = jnp.sum(masses)

    shares, shifts = masses[:, None] * (1 / total), jax.vmap(shift)(normals)
    moved = jnp.sum(shares * shifts, axis=0)
    gaps = shifts - moved
    left = jnp.sum((shares * gaps)[:, :, None] * gaps[:, None], axis=0)
    covariance = belief.covariance - direction[:, None] * direction + left
    following = Belief(jnp.clip(belief.mean + moved, *limits), covariance)
    return following, peak + jnp.log(total * spread)


def _direction(belief: Belief, demand: Callable[[Vector], Scalar], blur: Vector) -> Vector:
    """How far the state moves, on average, with one standard deviation of demand."""
    deviations = jnp.sqrt(jnp.maximum(jnp.diagonal(belief.covariance) + blur, blur / 2))
    if deviations.size == 1:
        return deviations
    # Secants, not tangents, so that the direction is continuous across a kink in demand.
    steps = jnp.diag(deviations)
    above, below = jnp.split(jax.vmap(demand)(belief.mean + jnp.concatenate([steps, -steps])), 2)
    slopes = (above - below) / deviations
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(slopes) * deviations))
    slopes = jnp.where(largest > 0, slopes / jnp.where(largest > 0, largest, 1), 1 / deviations)
    with_state = jnp.sum(belief.covariance * slopes, axis=1) + blur * slopes
    return with_state * jax.lax.rsqrt(jnp.sum(slopes * with_state))


def _skewed_shift(
    mean: Vector, direction: Vector, limits: tuple[Vector, Vector]
) -> Callable[[Scalar], Vector]:
    """Maps a standard normal to a shift of the state, of mean 0 and deviation `direction`.

    The distance to a limit is the cube of a normal: Wilson and Hilferty's stand-in for the Gamma
    law, which a reference price follows in the long run. Far from any limit the shift is normal.
    """

    def closeness(distance: Vector) -> Vector:
        # The cap is a deviation of twice the distance, beyond which the series below is useless.
        return 1 / jnp.maximum(
            distance, jnp.abs(direction) / 2 + jnp.finfo(mean.dtype).tiny ** 0.25
        )

    leaning = closeness(mean - limits[0]) - closeness(limits[1] - mean)
    # The series inverts the cube's variance, to 0.2% where the deviation equals the distance.
    ratio = (direction * leaning / 3) ** 2
    size = direction / 3 * (1 + ratio + 7 / 6 * ratio**2)
    bend = size * leaning
    scale = size / (1 + 3 * bend**2)
    # The cube would cross the limit. Easing into it over this many deviations follows the Gamma
    # law's quantiles instead. Below the floor on `bend` the limit is out of reach.
    easing = 0.8
    sharpness = 1 / (easing * jnp.maximum(jnp.abs(bend), 0.01))

    def shift(normal: Scalar) -> Vector:
        eased = normal + jnp.sign(bend) * easing * jax.nn.softplus(-(1 + bend * normal) * sharpness)
        return scale * (3 * eased + 3 * bend * (eased**2 - 1) + bend**2 * eased**3)

    return shift


def _place_nodes(residuals: Callable[[Array], Array], like: Array) -> tuple[Scalar, Scalar]:
    """The mean and deviation of a standard normal once `residuals` of it have been seen.

    Sales can say far more than the belief did, and nodes spread over the belief would miss them.
    """
    prior = Belief(jnp.zeros(1, like.dtype), jnp.ones((1, 1), like.dtype))

    def refine(_: Array, placement: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        centre, spread = placement
        below, above = residuals(centre + spread * np.array([-1, 1], like.dtype))
        slope = (below - above) / (2 * spread)
        seen, _ = update(prior, slope[None], (below + above) / 2 + slope * centre, 1)
        return seen.mean[0], jnp.sqrt(seen.covariance[0, 0])

    # A loop within the loop over periods would add a fifth to the gradient of a single series.
    first = prior.mean[0], prior.covariance[0, 0]
    return jax.lax.fori_loop(0, _PLACEMENT_ROUNDS, refine, first, unroll=True)
