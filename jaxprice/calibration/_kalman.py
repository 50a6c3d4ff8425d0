"""The state-space model of one series.

    y_t = regressors_t · coefficients + loading_t level_t + white noise
    level_(t+1) = persistence level_t + shock

Variances are shares of one scale, which drops out of the likelihood.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Periods = Float[Array, " periods"]


class Observations(NamedTuple):
    """One series under one demand form, scaled, and padded at the front.

    `log_odds` is the log of the response's Jacobian over an outlier's density. It puts all forms
    on one scale. `trusted` is the weight that each period starts with.
    """

    is_linear: Any
    is_log_price: Any
    response: Any
    log_odds: Any
    price: Any
    started: Any
    observed: Any
    trusted: Any
    controls: Any
    control_spread: Any
    is_yearly: Any
    log_start: Any
    log_start_spread: Any
    log_adaptation_range: Any


class Noise(NamedTuple):
    """The level's persistence and variance, and each period's loading and white variance."""

    persistence: Scalar
    level_variance: Scalar
    loading: Periods
    white_variance: Periods


class Filtered(NamedTuple):
    """One-step surprises of every column, with their variance, and the level after the end."""

    surprise: Float[Array, "periods columns"]
    variance: Periods
    level_variance: Periods
    next_level: Float[Array, " columns"]
    next_variance: Scalar


def noise_model(data: Observations, persistence: Scalar, share: Scalar, tilt: Scalar) -> Noise:
    """Noise whose size goes as price^tilt, and of which `share` is the level's."""
    size = jnp.exp(tilt * lax.clamp(-1.0, jnp.log(data.price), 1.0))
    # In logs a drift already scales with sales; in units it has to be told to.
    return Noise(persistence, share, 1 + data.is_linear * (size - 1), (1 - share) * size**2)


def reference_prices(
    data: Observations, log_adaptation: Float[Array, "*nodes"], start: Scalar
) -> tuple[Float[Array, "*nodes"], Float[Array, "periods *nodes"]]:
    """The reference price after the last period, and at the start of each."""
    smoothing = -jnp.expm1(-jnp.exp(log_adaptation))

    def step(reference: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        price, started = period
        return reference + started * smoothing * (price - reference), reference

    return lax.scan(step, jnp.broadcast_to(start, smoothing.shape), (data.price, data.started))


def price_index(data: Observations, price: Array) -> Array:
    """A scaled price as the demand form sees it; 0 at the usual price."""
    return lax.select(data.is_log_price > 0, jnp.log(price), price - 1)


def kalman_filter(
    columns: Float[Array, "periods columns"], noise: Noise, weight: Periods
) -> Filtered:
    """Filter all columns with the same gains. A period of weight 0 is only predicted."""
    persistence = noise.persistence
    shock = noise.level_variance * (1 - persistence**2)

    def step(state: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[Any, Any]:
        level, doubt = state
        row, loading, white, weight = period
        variance = loading * loading * doubt + white
        gain = weight * doubt * loading / variance
        surprise = row - loading * level
        next_doubt = persistence * persistence * doubt * (1 - gain * loading) + shock
        return (persistence * (level + gain * surprise), next_doubt), (surprise, doubt)

    start = (jnp.zeros(columns.shape[1], columns.dtype), noise.level_variance)
    periods = (columns, noise.loading, noise.white_variance, weight)
    (level, doubt), (surprise, doubts) = lax.scan(step, start, periods)
    variance = noise.loading**2 * doubts + noise.white_variance
    return Filtered(surprise, variance, doubts, level, doubt)


def leave_one_out(
    residual: Periods, surprise: Periods, doubt: Periods, noise: Noise, weight: Periods
) -> tuple[Periods, Periods]:
    """Each residual less its prediction from all other periods, and the variance of that.

    Looking both ways tells an outlier from the first period of a new level.
    """
    persistence, loading = noise.persistence, noise.loading
    shock = noise.level_variance * (1 - persistence**2)

    def step(later: Array, period: Array) -> tuple[Array, Array]:
        known = later + period
        fade = persistence / (1 + shock * known[0])
        return known * fade * jnp.stack([persistence, jnp.ones_like(fade)]), later

    seen = (weight * loading / noise.white_variance)[:, None] * jnp.stack([loading, residual], 1)
    _, later = lax.scan(step, jnp.zeros(2, seen.dtype), seen, reverse=True)
    shrink = 1 / (1 + doubt * later[:, 0])
    level = shrink * ((residual - surprise) / loading + doubt * later[:, 1])
    return residual - loading * level, loading**2 * doubt * shrink + noise.white_variance


def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Scalar]:
    """The inverse and log determinant of a small positive definite matrix, by sweeping.

    Under `vmap` this is plain vector arithmetic, where LAPACK would be called once per matrix.
    """
    size = matrix.shape[0]

    def sweep(state: tuple[Array, Array], unit: Array) -> tuple[tuple[Array, Array], None]:
        swept, log_determinant = state
        row = jnp.sum(swept * unit, axis=1)
        pivot = jnp.sum(row * unit)
        others = 1 - unit
        row = row * others - unit
        swept = swept * (others[:, None] * others) - row[:, None] * row / pivot
        return (swept, log_determinant + jnp.log(pivot)), None

    start = (matrix, jnp.zeros((), matrix.dtype))
    (swept, log_determinant), _ = lax.scan(sweep, start, jnp.eye(size, dtype=matrix.dtype))
    return -swept, log_determinant


def cross(left: Float[Array, "periods a"], right: Float[Array, "periods b"]) -> Float[Array, "a b"]:
    """leftᵀ right, at full precision on every device."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())), precision="highest")


def variance_floor(dtype: Any) -> float:
    """The least noise variance that sums of squares resolve, so that exact data still fit."""
    return max(1e-8, 30 * float(jnp.finfo(dtype).eps))
