"""The state-space model of one series.

    y_t = regressors_t · coefficients + loading_t fast_t + slow_t + white noise

This is the model of `log_likelihood` with a `DriftingLevel`, and it runs on the same filter.
Variances are shares of one scale, which drops out of the likelihood.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import namespace
from ...estimation._level import Drift, Noise
from ...markets._demand import Form, price_as_seen
from ...markets._reference_step import reference_path

Scalar = Float[Array, ""]
Periods = Float[Array, " periods"]


class Observations(NamedTuple):
    """One series under one demand form, scaled, and padded at the front.

    Flags are held as 0 and 1.

    Attributes:
        form: A `Form`.
        response: Units, on the form's scale.
        log_odds: The log of the response's Jacobian over an outlier's density, which puts all
            forms on one scale.
        price: Over the usual price.
        started: False in the padding.
        trusted: The weight with which each period enters the search.
        exact: Where outliers and heavy tails are looked for.
        noise: A known factor on each period's white noise variance.
        jump: What is added to the slow level's variance before each period.
        may_tilt: Whether the noise may change with price, beyond that factor.
        control_spread: The prior standard deviation of each control's coefficient.
        log_start: The prior mean of the log of the first reference price.
        log_adaptation_range: The lowest, likeliest and highest.
        drifts: With `centre` and `seasons`, the `DriftPrior`.
    """

    form: Scalar
    response: Periods
    log_odds: Periods
    price: Periods
    started: Periods
    observed: Periods
    trusted: Periods
    exact: Periods
    noise: Periods
    jump: Periods
    may_tilt: Scalar
    controls: Float[Array, "periods controls"]
    control_spread: Float[Array, " controls"]
    is_yearly: Float[Array, " controls"]
    log_start: Scalar
    log_start_spread: Scalar
    log_adaptation_range: Float[Array, " 3"]
    slow_persistence: Scalar
    drifts: Float[Array, "drifts 4"]
    centre: Float[Array, " 2"]
    seasons: Float[Array, " seasons"]


def noise_size(price: Any, tilt: Any) -> Any:
    """The noise at a scaled price, over that at the usual price."""
    xp = namespace(price, tilt)
    return xp.exp(tilt * xp.clip(xp.log(price), -1, 1))


def noise_model(
    data: Observations,
    widening: Periods,
    persistence: Scalar,
    fast: Scalar,
    slow: Scalar,
    tilt: Scalar,
) -> Noise:
    """Noise whose size goes as price^tilt, with these shares in the level's two parts.

    White noise with heavy tails is normal noise whose variance has its own `widening` each period.
    """
    size = noise_size(data.price, tilt)
    drift = Drift(persistence, data.slow_persistence, fast, slow)
    # In logs a drift already scales with sales; in units it has to be told to. The slow level is
    # not, since a lasting level times a function of price would stand in for the slope.
    loading = jnp.where(data.form == Form.linear, size, 1)
    return Noise(drift, loading, (1 - fast - slow) * size**2 * widening * data.noise, data.jump)


def reference_prices(
    data: Observations, log_adaptation: Float[Array, "*nodes"], start: Scalar
) -> tuple[Float[Array, "*nodes"], Float[Array, "periods *nodes"]]:
    """The reference price after the last period, and at the start of each."""
    # The padding holds the first reference price, and so leaves it where it is.
    path = reference_path(
        start, jnp.where(data.started, data.price, start), jnp.exp(log_adaptation)
    )
    return path[-1], path[:-1]


def price_index(form: Any, price: Any) -> Any:
    """A scaled price as the demand form sees it; 0 at the usual price."""
    return price_as_seen(form, price) - price_as_seen(form, 1.0)


def cross(left: Float[Array, "periods a"], right: Float[Array, "periods b"]) -> Float[Array, "a b"]:
    """leftᵀ right, at full precision on every device."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())), precision="highest")


def variance_floor(dtype: Any) -> float:
    """The least noise variance that sums of squares resolve, so that exact data still fit."""
    return max(1e-8, 30 * float(jnp.finfo(dtype).eps))
