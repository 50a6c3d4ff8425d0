"""How a reference price r moves over one period in which the price p is held.

It follows dr = adaptation (p − r) dt + volatility sqrt(r) dW. With m = 1 − exp(−adaptation):

    E r′ = r + m (p − r)        Var r′ = volatility² m ((1 − m) r + m p / 2) / adaptation

Everything broadcasts. NumPy arrays give NumPy arrays, except in `next_reference`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._arrays import Numbers, namespace, safe_sqrt
from .._numerics._loops import scan


def learned_share(adaptation: Numbers) -> Any:
    """The share m of the gap to the price that the reference price closes in a period."""
    return -namespace(adaptation).expm1(-adaptation)


def mean_reference(reference: Numbers, price: Numbers, adaptation: Numbers) -> Any:
    """E r′."""
    return reference + learned_share(adaptation) * (price - reference)


def reference_variance(reference: Numbers, price: Numbers, adaptation: Numbers) -> Any:
    """Var r′ at a volatility of 1."""
    learned = learned_share(adaptation)
    return learned * ((1 - learned) * reference + learned * price / 2) / adaptation


def reference_path(start: Numbers, prices: Any, adaptation: Numbers) -> Any:
    """E r at the start of each period and after the last. Periods lie along the first axis."""
    xp = namespace(start, prices, adaptation)
    first: Any = start + xp.zeros_like(prices[0] * adaptation)
    if xp is np:
        path = [first]
        for price in prices:
            path.append(mean_reference(path[-1], price, adaptation))
        return np.array(path)
    step = lambda reference, price: (mean_reference(reference, price, adaptation),) * 2
    return jnp.concatenate([first[None], scan(step, first, prices)[1]])


class SquaredNormal(NamedTuple):
    """r′ = scale · (centre + spread · normal)² with probability `alive`, and otherwise 0."""

    scale: Float[Array, "..."]
    centre: Float[Array, "..."]
    spread: Float[Array, "..."]
    alive: Float[Array, "..."]


def squared_normal(
    reference: Array, price: Array, adaptation: Array, volatility: Array
) -> SquaredNormal:
    """The law with the mean and variance of r′. Its atom appears beyond a variance of 2 mean²."""
    mean = mean_reference(reference, price, adaptation)
    # Volatility stays outside the square root, so that its derivative is finite at 0.
    deviation = volatility * safe_sqrt(reference_variance(reference, price, adaptation))
    variation = deviation / jnp.where(mean > 0, mean, 1)
    wide = variation**2 >= 2
    alive = jnp.where(wide, 3 / (1 + variation**2), 1)
    centre_squared = safe_sqrt(1 - variation**2 / 2)
    spread = jnp.where(wide, 1, variation / jnp.sqrt(2 * (1 + centre_squared)))
    return SquaredNormal(mean / alive, safe_sqrt(centre_squared), spread, alive)


def next_reference(
    reference: Array, price: Array, adaptation: Array, volatility: Array, noise: Array
) -> Float[Array, "..."]:
    """r′ for standard normal `noise`: of the exact mean and variance, and never negative."""
    scale, centre, spread, alive = squared_normal(reference, price, adaptation, volatility)
    # The smallest |noise| gives 0, with probability 1 − alive. What remains is rescaled to
    # keep both moments, by way of the exponential law.
    tail = jnp.maximum(2 * ndtr(-jnp.abs(noise)), jnp.finfo(scale.dtype).tiny)
    exponential = 1.5 * scale * jnp.maximum(jnp.log(2 * alive / 3 / tail), 0)
    return jnp.where(alive < 1, exponential, scale * (centre + spread * noise) ** 2)
