"""The price test that would teach the most about the best price."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._case import Case, PerDraw

TEST_PERIODS = 12

# A test alternates two of (lowest, current, highest) in blocks of so many periods.
_DESIGNS = np.array([(*pair, n) for pair in ((0, 1), (1, 2), (0, 2)) for n in (1, 2, 3, 6)])
_IS_HIGH = np.arange(TEST_PERIODS) // _DESIGNS[:, 2:] % 2
_LEVELS = np.take_along_axis(_DESIGNS, _IS_HIGH, axis=1)
_LAGS = np.arange(TEST_PERIODS)[:, None] - np.arange(TEST_PERIODS) - 1


def best_test(case: Case, best_price: PerDraw) -> Float[Array, " 3"]:
    """The low price, high price and block length that most cut the variance of `best_price`.

    The cut is that of the best linear estimate from the test's sales, whose common level is taken
    as unknown. Short blocks show the immediate response, and long ones the lasting response.
    """
    # Half the limit on either side keeps the swing from low to high within the whole limit.
    change = case.max_change / (2 + case.max_change)
    one = jnp.ones_like(case.cost)
    low, high = case._replace(max_change=jnp.where(change < 0.99, change, 1e9)).window(one)
    low = jnp.maximum(low, jnp.minimum(case.cost, one))
    levels = case.allowed(jnp.stack([low, one, high]), *case.window(one))
    prices = levels[_LEVELS]

    remembered = (
        jnp.exp(-case.adaptation * np.maximum(_LAGS, 0)[..., None]) * (_LAGS >= 0)[..., None]
    )
    pull = jnp.einsum("tsd,ks->ktd", case.learned * remembered, prices)
    start = jnp.exp(-case.adaptation * np.arange(TEST_PERIODS)[:, None]) * case.reference_price
    usual = jnp.maximum(case.units(one, one), 1e-9)
    sales = jnp.log(jnp.maximum(case.units(prices[..., None], start + pull) / usual, 0.05))
    noise = jnp.where(case.form == 0, jnp.minimum(case.noise / usual, 1), case.noise).mean()

    sales -= sales.mean(1, keepdims=True)
    sales -= sales.mean(2, keepdims=True)
    draws = best_price.size
    signal = sales @ (best_price - best_price.mean()) / draws
    spread = sales @ sales.mT / draws + (noise**2 + 1e-6) * np.eye(TEST_PERIODS, dtype=one.dtype)
    explained = jnp.sum(signal * jnp.linalg.solve(spread, signal[..., None])[..., 0], axis=1)
    design = jnp.asarray(_DESIGNS)[jnp.argmax(explained)]
    return jnp.append(levels[design[:2]], design[2].astype(one.dtype))
