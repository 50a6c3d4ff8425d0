"""One series of observations, as the learners see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._checks import Check


def moving_reference(prices: Float[Array, "*series span"], window: int) -> Array:
    """The mean of the previous `window` prices, for each day after the first `window`."""
    shape = (1,) * (prices.ndim - 1) + (window,)
    sums = lax.reduce_window(prices[..., :-1], 0.0, lax.add, shape, (1,) * prices.ndim, "VALID")
    return sums / window


class Scales(NamedTuple):
    """Rough magnitudes from a constant sensitivity, which make defaults independent of units.

    The two variances each explain the whole residual of that fit, so they are upper estimates.
    """

    squared_sensitivity: Float[Array, ""]
    state_variance: Float[Array, ""]
    observation_variance: Float[Array, ""]


class Series(NamedTuple):
    """NaN is missing. `prices` and `demand`, if known, start with the days before the first."""

    gaps: Float[Array, " day"]
    changes: Float[Array, " day"]
    prices: Float[Array, " span"] | None = None
    demand: Float[Array, " day+1"] | None = None

    @property
    def observed(self) -> Bool[Array, " day"]:
        return ~jnp.isnan(self.gaps) & ~jnp.isnan(self.changes)

    def zeroed(self) -> tuple[Float[Array, " day"], Float[Array, " day"]]:
        """Gaps and changes with both 0 where either is missing: a day that teaches nothing."""
        return jnp.where(self.observed, self.gaps, 0), jnp.where(self.observed, self.changes, 0)

    def scales(self) -> Scales:
        gaps, changes = self.zeroed()
        days = jnp.maximum(self.observed.sum(), 1)
        squared_gap, squared_change = (
            jnp.where(total > 0, total / days, 1) for total in (gaps @ gaps, changes @ changes)
        )
        slope = gaps @ changes / (days * squared_gap)
        residual = jnp.sum((changes - slope * gaps) ** 2) / days
        residual += jnp.finfo(gaps.dtype).eps ** 0.75 * squared_change
        return Scales(squared_change / squared_gap, residual / squared_gap, residual)

    def enough_to_estimate(self) -> list[Check]:
        return [
            Check(
                self.observed.sum() < 3,
                "Fewer than 3 days have both a price gap and a demand change. Give a longer "
                "history, or use `Kalman` with all its variances given.",
            ),
            Check(
                (self.zeroed()[0] == 0).all(),
                "The price never differs from the reference price, so the data say nothing about "
                "sensitivity. Vary the price, or use `Kalman` with all its variances given.",
            ),
        ]
