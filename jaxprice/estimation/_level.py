"""A level of demand that drifts, and its Kalman filter. The catalogue's fit runs on it too.

    residual_t = loading_t fast_t + slow_t + white noise

The level has two AR(1) parts. With one, runs of good and bad weeks set the persistence, and a
lasting change in demand is forgotten within a month.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, as_float
from .._checks import Check, non_negative
from .._numerics._loops import scan

Periods = Float[Array, " periods"]


class DriftingLevel(eqx.Module):
    """Good and bad spells of demand, as the sum of two hidden AR(1) parts. For each:

        part[t + 1] = persistence · part[t] + scale · √(1 − persistence²) · ε

    Under `NormalNoise` the level adds to demand, and is in units. Under any other noise it
    multiplies demand by exp(level). Each product has a level of its own.

    Attributes:
        fast_scale: The standard deviation of one part, at the start and in the long run.
        fast_persistence: The share of it that is left a period later, from 0 to below 1.
        slow_scale: Likewise for the other part. At 0 the level is one AR(1) process.
        slow_persistence: By default it halves in about 52 periods.
    """

    fast_scale: Scalar = eqx.field(converter=as_float)
    fast_persistence: Scalar = eqx.field(converter=as_float)
    slow_scale: Scalar = eqx.field(converter=as_float, default=0.0)
    slow_persistence: Scalar = eqx.field(converter=as_float, default=0.987)

    def checks(self) -> list[Check]:
        """The conditions on the parameters."""
        fading = {name: getattr(self, name) for name in ("fast_persistence", "slow_persistence")}
        return [
            non_negative("fast_scale", self.fast_scale),
            non_negative("slow_scale", self.slow_scale),
            *(
                Check(~((share >= 0) & (share < 1)), f"`{name}` must be 0 or above, and below 1.")
                for name, share in fading.items()
            ),
        ]

    def _drift(self, shape: tuple[int, ...]) -> "Drift":
        """With one entry for each product, flat."""
        parts = self.fast_persistence, self.slow_persistence, self.fast_scale**2, self.slow_scale**2
        return Drift(*(jnp.broadcast_to(part, shape).reshape(-1) for part in parts))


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
    last, (surprise, fast, slow) = scan(step, start, periods)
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
    _, (error, explained) = scan(step, (0 * keep_fast,) * 5, periods, reverse=True)
    own = 1 + precision * explained
    return error / own, filtered.variance - explained / own
