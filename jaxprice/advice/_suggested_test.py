"""The price test that would teach the most about the best price."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics._loops import scan
from .._numerics._small_systems import invert
from ..control.periodic._plan_limits import Limits
from ..control.periodic._plan_parts import in_float32, over_problems
from ..markets._demand import Form
from ..markets._outlook import OneProduct

PerDraw = Float[Array, " draws"]

TEST_PERIODS = 12

# A test alternates two of (lowest, current, highest) in blocks of so many periods.
_DESIGNS = np.array([(*pair, n) for pair in ((0, 1), (1, 2), (0, 2)) for n in (1, 2, 3, 6)])
_IS_HIGH = np.arange(TEST_PERIODS) // _DESIGNS[:, 2:] % 2
_LEVELS = np.take_along_axis(_DESIGNS, _IS_HIGH, axis=1)


def best_test(
    product: OneProduct, limits: Limits, best_price: PerDraw, noise: PerDraw
) -> Float[Array, " 3"]:
    """The low price, high price and block length that most cut the variance of `best_price`.

    The cut is that of the best linear estimate from the test's sales, whose common level is taken
    as unknown. Short blocks show the immediate response, and long ones the lasting response.
    """
    # Half the limit on either side keeps the swing from low to high within the whole limit.
    swing = limits.highest_ratio[0] - 1
    half = jnp.where(swing < 100, swing / (2 + swing), jnp.inf)
    low = jnp.maximum(limits.last * (1 - half), jnp.minimum(product.market.cost[0], limits.last))
    levels = limits.nearest(jnp.stack([low, limits.last, limits.last * (1 + half)]), limits.last, 0)

    def sold(own: OneProduct, prices: Array) -> Array:
        period = lambda state, price: own.sell(state, price, jnp.asarray(0))[:2]
        return scan(period, own.start, prices)[1]

    def in_each_draw(prices: Array) -> Any:
        return over_problems(lambda own: sold(own, prices), in_float32(product))

    units = jax.vmap(in_each_draw)(in_float32(levels)[_LEVELS]).astype(levels.dtype)
    usual = jnp.maximum(units.mean((0, 1)), 1e-9)
    sales = jnp.log(jnp.maximum(units / usual, 0.05))
    is_linear = product.market.demand.form == Form.linear
    size = jnp.where(is_linear, jnp.minimum(noise / usual, 1), noise).mean()

    sales -= sales.mean(1, keepdims=True)
    sales -= sales.mean(2, keepdims=True)
    draws = best_price.size
    product_of = lambda left, right: jnp.matmul(left, right, precision="highest") / draws
    signal = product_of(sales, best_price - best_price.mean())
    spread = product_of(sales, sales.mT) + (size**2 + 1e-6) * np.eye(TEST_PERIODS, dtype=size.dtype)
    # jaxlib's batched LAPACK waits on its own thread pool, and chunks side by side deadlock in it.
    inverse, _ = jax.vmap(invert)(spread)
    explained = jnp.sum(signal[:, :, None] * inverse * signal[:, None], axis=(1, 2))
    design = jnp.asarray(_DESIGNS)[jnp.argmax(explained)]
    return jnp.append(levels[design[:2]], design[2].astype(size.dtype))
