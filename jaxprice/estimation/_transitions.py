"""The mean and covariance of a periodic market's next state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import is_traced
from .._numerics._lyapunov import matmul
from ..control._time import at_time
from ..markets._category import CategoryMarket
from ..markets._reference_price import PeriodicMarket
from ..markets._reference_step import mean_reference, reference_variance
from ._arguments import shocks_of

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]


def next_moments(market: Any, state: Vector, price: Array, time: Array) -> tuple[Vector, Square]:
    """The moments of the state a period after a known one. States are flat."""

    shape = market.state_shape

    def landing(shock: Array) -> Vector:
        following = at_time(market.transition, time)(state.reshape(shape), price, shock)
        return jnp.asarray(following, state.dtype).reshape(-1)

    if (shocks := shocks_of(market)) is not None:
        landings, chances = jax.vmap(landing)(shocks[0]), shocks[1].astype(state.dtype)[:, None]
        mean = jnp.sum(chances * landings, axis=0)
        return mean, matmul((chances * (landings - mean)).T, landings - mean)
    products = _reference_markets(market)
    if products is None:
        return _normal_moments(lambda shock: landing(shock.reshape(shape)), state)
    step = (state[: price.size], price.reshape(-1), products.adaptation)
    mean, variance = mean_reference(*step), products.volatility**2 * reference_variance(*step)
    if state.size > price.size:
        mean = jnp.concatenate([mean, landing(jnp.zeros_like(state))[price.size :]])
    return mean, jnp.diag(jnp.pad(variance, (0, state.size - price.size)))


def may_be_random(market: Any) -> bool | Bool[Array, ""]:
    """False only where the state follows from the prices, so that no filter is needed."""
    products = _reference_markets(market)
    if products is None:
        return True
    if not is_traced(products.volatility):
        return bool(np.any(np.asarray(products.volatility) != 0))
    return jnp.any(products.volatility != 0) | (_differentiated_twice(products.volatility) > 0)


def _reference_markets(market: Any) -> PeriodicMarket | None:
    """The markets whose reference prices lead the state, if they hold all of its noise."""
    transition = type(market).transition if shocks_of(market) is None else None
    if transition is CategoryMarket.transition:
        return market.stacked
    return market if transition is PeriodicMarket.transition else None


def _normal_moments(landing: Callable[[Vector], Vector], state: Vector) -> tuple[Vector, Square]:
    """Exact where `landing` is a sum of a quadratic in each entry of a standard normal."""
    steps = np.sqrt(3) * np.eye(state.size)
    points = np.concatenate([np.zeros((1, state.size)), steps, -steps]).astype(state.dtype)
    landings = jax.vmap(landing)(jnp.asarray(points))
    above, below = jnp.split(landings[1:] - landings[0], 2)
    linear, quadratic = (above - below) * 12**-0.5, (above + below) / 6
    product = lambda rows: matmul(rows.T, rows)
    return landings[0] + jnp.sum(quadratic, axis=0), product(linear) + 2 * product(quadratic)


def _flag_derivatives(inner: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function that is 0, but is `inner` while its argument is being differentiated."""
    flag = jax.custom_jvp(lambda value: jnp.zeros((), value.dtype))
    flag.defjvp(lambda values, _: (inner(values[0]), jnp.zeros((), values[0].dtype)))
    return flag


# At a volatility of 0, the filter's likelihood and its gradient are those of the known state.
# Its curvature in volatility is not, and a search needs that to leave 0.
_differentiated_twice = _flag_derivatives(
    _flag_derivatives(lambda value: jnp.ones((), value.dtype))
)
