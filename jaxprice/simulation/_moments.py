"""Means and variances that are built up chunk by chunk."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import safe_sqrt
from .._results import RESULTS


class Estimate(eqx.Module):
    """A Monte Carlo mean. In a game it has one entry per firm.

    Attributes:
        estimate: The mean over the paths.
        standard_error: The sampling error of `estimate`, and never less than its rounding error
            where the paths differ. It does not count the scheme's bias.
        result: `RESULTS.successful`, or what went wrong.
    """

    estimate: Float[Array, " *players"]
    standard_error: Float[Array, " *players"]
    result: RESULTS


class Moments(NamedTuple):
    """A sample's size, mean, and sum of squared deviations from the mean.

    The mean is `anchor + offset`. The anchor is one of the first values, so that in float32 the
    small corrections of late chunks are not lost to rounding.
    """

    count: Float[Array, "..."]  # pyright: ignore[reportIncompatibleMethodOverride]
    anchor: Float[Array, "..."]
    offset: Float[Array, "..."]
    squares: Float[Array, "..."]

    @staticmethod
    def of(values: Float[Array, "size ..."], wanted: Bool[Array, " size"]) -> "Moments":
        wanted = wanted.reshape(-1, *[1] * (values.ndim - 1))
        count = jnp.broadcast_to(wanted.sum().astype(values.dtype), values.shape[1:])
        anchor = jax.lax.stop_gradient(jnp.where(wanted[0], values[0], 0))
        gaps = jnp.where(wanted, values - anchor, 0)
        offset = gaps.sum(0) / jnp.maximum(count, 1)
        return Moments(count, anchor, offset, (jnp.where(wanted, gaps - offset, 0) ** 2).sum(0))

    def joined(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / jnp.maximum(count, 1)
        anchor = jnp.where(self.count > 0, self.anchor, other.anchor + other.offset)
        anchor = jax.lax.stop_gradient(anchor)
        gap = (other.anchor - anchor) + other.offset - self.offset
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Moments(count, anchor, self.offset + gap * share, squares)

    def mean_and_error(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        mean = self.anchor + self.offset
        sampling = safe_sqrt(self.squares / self.count / (self.count - 1))
        rounding = 2 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
        return mean, jnp.where(sampling > 0, jnp.maximum(sampling, rounding), sampling)
