"""From draws to the figures that are shown."""

import numpy as np
from jaxtyping import ArrayLike, Float

from ._advice import Gain

# Sales without a randomised test can mislead in ways that no draw holds. This is the chance given
# to that, and then a change is as likely to lose as to gain.
_MISLED = 0.06


def bands(draws: Float[ArrayLike, "*batch draws"]) -> Float[np.ndarray, "3 *batch"]:
    """The 5%, 50% and 95% points."""
    # With few draws, NumPy's default quantiles would hold less than 90%. These are Hazen's, at a
    # tenth of the cost of `np.quantile`.
    ordered = np.sort(np.asarray(draws, float), axis=-1)
    count = ordered.shape[-1]
    places = np.clip(np.array([0.05, 0.5, 0.95]) * count - 0.5, 0, count - 1)
    below = places.astype(int)
    low, high = ordered[..., below], ordered[..., np.minimum(below + 1, count - 1)]
    points = np.where(np.isnan(ordered[..., -1:]), np.nan, low + (places - below) * (high - low))
    return points.transpose(-1, *range(points.ndim - 1))


def interval(draws: Float[ArrayLike, " draws"]) -> tuple[float, float]:
    low, _, high = bands(draws).tolist()
    return low, high


def as_gain(gain: Float[ArrayLike, " draws"], profit: Float[ArrayLike, " draws"]) -> Gain | None:
    """A gain as a share of a profit; `None` if there is no profit."""
    gain, profit = np.asarray(gain, float), np.asarray(profit, float)
    if profit.mean() <= 0:
        return None
    # A draw that earns next to nothing would make any gain look enormous.
    shares = gain / np.maximum(profit, profit.mean() / 4)
    shares = np.where(np.abs(shares) < 1e-6, 0, shares)
    if not shares.any():
        return Gain(0.0, (0.0, 0.0), 0.0)
    mean, (low, high) = float(gain.mean() / profit.mean()), interval(shares)
    risk = (1 - _MISLED) * float(np.mean(shares < 0)) + _MISLED / 2
    return Gain(mean, (min(low, mean), max(high, mean)), risk)
