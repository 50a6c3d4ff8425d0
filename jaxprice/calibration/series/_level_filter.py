"""The state-space model of one series.

    y_t = regressors_t · coefficients + loading_t fast_t + slow_t + white noise

The level has two AR(1) parts. With one, runs of good and bad weeks set the persistence, and a
lasting change in demand is forgotten within a month.

Variances are shares of one scale, which drops out of the likelihood.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import namespace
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


class Drift(NamedTuple):
    """The persistence and stationary variance of the level's two parts."""

    fast_persistence: Any
    slow_persistence: Any
    fast_variance: Any
    slow_variance: Any


class Level(NamedTuple):
    """The predicted level's two parts, with their variances and covariance.

    These are the steps of `_numerics/_kalman.py`, written out for two independent parts. That is
    1.1 to 1.4 times as fast, and serves NumPy arrays, so a replay needs no compiling.
    """

    fast: Any
    slow: Any
    fast_doubt: Any
    slow_doubt: Any
    shared_doubt: Any

    @staticmethod
    def at_start(drift: Drift, zero: Any) -> "Level":
        return Level(zero, zero, drift.fast_variance, drift.slow_variance, 0 * drift.fast_variance)

    def after_jump(self, variance: Any) -> "Level":
        return self._replace(slow_doubt=self.slow_doubt + variance)

    def covariances(self, loading: Any, white: Any) -> tuple[Any, Any, Any]:
        """Of the next observation with each part, and with itself."""
        fast = loading * self.fast_doubt + self.shared_doubt
        slow = loading * self.shared_doubt + self.slow_doubt
        return fast, slow, loading * fast + slow + white

    def advance(self, drift: Drift, fast: Any, slow: Any, precision: Any, surprise: Any) -> "Level":
        """Learn from a surprise, given its `covariances`, and move on one period."""
        keep_fast, keep_slow, fast_variance, slow_variance = drift
        fast_gain, slow_gain = precision * fast, precision * slow
        fast_known = fast_variance - self.fast_doubt + fast_gain * fast
        slow_known = slow_variance - self.slow_doubt + slow_gain * slow
        return Level(
            keep_fast * (self.fast + fast_gain * surprise),
            keep_slow * (self.slow + slow_gain * surprise),
            fast_variance - keep_fast * keep_fast * fast_known,
            slow_variance - keep_slow * keep_slow * slow_known,
            keep_fast * keep_slow * (self.shared_doubt - fast_gain * slow),
        )


class Noise(NamedTuple):
    drift: Drift
    loading: Periods
    white_variance: Periods
    jump: Periods | float = 0.0


class Filtered(NamedTuple):
    """One-step surprises of every column, their covariances, and the level after the end."""

    surprise: Float[Array, "periods *columns"]
    with_fast: Periods
    with_slow: Periods
    variance: Periods
    last: Level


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


def kalman_filter(
    columns: Float[Array, "periods *columns"], noise: Noise, weight: Periods
) -> Filtered:
    """Filter all columns with the same gains. A period of weight 0 is only predicted."""

    def step(level: Level, period: tuple[Array, ...]) -> tuple[Level, tuple[Array, ...]]:
        row, loading, white, weight, jump = period
        level = level.after_jump(jump)
        fast, slow, variance = level.covariances(loading, white)
        surprise = row - loading * level.fast - level.slow
        following = level.advance(noise.drift, fast, slow, weight / variance, surprise)
        return following, (surprise, fast, slow)

    start = Level.at_start(noise.drift, jnp.zeros(columns.shape[1:], columns.dtype))
    jump = jnp.broadcast_to(noise.jump, weight.shape)
    periods = (columns, noise.loading, noise.white_variance, weight, jump)
    last, (surprise, fast, slow) = lax.scan(step, start, periods)
    return Filtered(surprise, fast, slow, noise.loading * fast + slow + noise.white_variance, last)


def leave_one_out(filtered: Filtered, noise: Noise, weight: Periods) -> tuple[Periods, Periods]:
    """Each value less its prediction from all other periods, and the variance of that.

    Looking both ways tells an outlier from the first period of a new level. This is de Jong's
    smoother: `score` and `information` are what later periods say about the level's two parts.
    """
    keep_fast, keep_slow = noise.drift[:2]

    def step(later: tuple[Array, ...], period: tuple[Array, ...]) -> tuple[tuple, tuple]:
        fast_score, slow_score = keep_fast * later[0], keep_slow * later[1]
        fast_information = keep_fast * keep_fast * later[2]
        slow_information = keep_slow * keep_slow * later[3]
        shared = keep_fast * keep_slow * later[4]
        surprise, fast, slow, loading, precision = period
        on_fast = fast_information * fast + shared * slow
        on_slow = shared * fast + slow_information * slow
        error = surprise - fast * fast_score - slow * slow_score
        explained = fast * on_fast + slow * on_slow
        gain = loading * precision
        own = precision * (1 + precision * explained)
        earlier = (
            fast_score + gain * error,
            slow_score + precision * error,
            fast_information + own * loading * loading - 2 * gain * on_fast,
            slow_information + own - 2 * precision * on_slow,
            shared + own * loading - gain * on_slow - precision * on_fast,
        )
        return earlier, (error, explained)

    precision = weight / filtered.variance
    periods = (filtered.surprise, filtered.with_fast, filtered.with_slow, noise.loading, precision)
    _, (error, explained) = lax.scan(step, (0 * keep_fast,) * 5, periods, reverse=True)
    own = 1 + precision * explained
    return error / own, filtered.variance - explained / own


def cross(left: Float[Array, "periods a"], right: Float[Array, "periods b"]) -> Float[Array, "a b"]:
    """leftᵀ right, at full precision on every device."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())), precision="highest")


def variance_floor(dtype: Any) -> float:
    """The least noise variance that sums of squares resolve, so that exact data still fit."""
    return max(1e-8, 30 * float(jnp.finfo(dtype).eps))
