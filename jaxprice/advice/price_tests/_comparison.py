"""Arms compared by a weighted regression of the units' outcomes on arms and covariates.

Each row is one randomised unit, so the errors are clustered on what was randomised. They are the
HC2 errors, with Bell and McCaffrey's degrees of freedom, which hold for a handful of units.
Everything takes leading axes of assignments, for fake tests.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from ._outcomes import Outcomes

# An arm of one unit says nothing about its own noise.
FEWEST_UNITS = 2


class Contrast(NamedTuple):
    """An estimate, each unit's part in its error, and the standard errors to a 90% interval."""

    value: Float[np.ndarray, "*tests"]
    errors: Float[np.ndarray, "*tests units"]
    critical: Float[np.ndarray, "*tests"]

    @property
    def standard_error(self) -> Float[np.ndarray, "*tests"]:
        return np.sqrt(np.sum(self.errors**2, axis=-1))

    @property
    def margin(self) -> Float[np.ndarray, "*tests"]:
        # Exact data leave errors of rounding alone, which must not make an effect of it.
        return self.critical * self.standard_error + 1e-10


class Comparison:
    """`means[..., arm, outcome]` is each arm's level, at the average of the covariates."""

    def __init__(self, outcomes: Outcomes, arm: Int[np.ndarray, "*tests units"], arms: int) -> None:
        weight = outcomes.weight
        covariates = outcomes.covariates - weight @ outcomes.covariates / weight.sum()
        # An orthonormal basis drops the covariates that are constant, or repeat others.
        basis, sizes, _ = np.linalg.svd(np.sqrt(weight)[:, None] * covariates, full_matrices=False)
        basis = basis[:, sizes > 1e-7]
        member = np.sqrt(weight)[:, None] * (arm[..., None] == np.arange(arms))
        columns = np.concatenate([member, np.broadcast_to(basis, (*arm.shape, basis.shape[1]))], -1)
        values = np.sqrt(weight)[:, None] * outcomes.values
        self._basis, triangle = np.linalg.qr(columns)
        self._shares = (np.linalg.pinv(triangle) @ self._basis.mT)[..., :arms, :]
        self._slack = np.maximum(1 - np.sum(self._basis**2, axis=-1), 1e-12)
        residuals = values - self._basis @ (self._basis.mT @ values)
        self._residuals = residuals / np.sqrt(self._slack)[..., None]
        self.means = self._shares @ values

    def linear(self, weights: Float[np.ndarray, "*tests arms"], outcome: int) -> Contrast:
        """Σ weights × the arms' means."""
        shares = np.sum(weights[..., None] * self._shares, axis=-2)
        value = np.sum(weights * self.means[..., outcome], axis=-1)
        # Satterthwaite's degrees of freedom for the estimated variance, were all units alike.
        load = shares**2 / self._slack
        spread = np.sum(load**2 * (2 * self._slack - 1), axis=-1)
        spread += np.sum((self._basis.mT @ (load[..., None] * self._basis)) ** 2, axis=(-2, -1))
        freedom = np.maximum(np.sum(shares**2, axis=-1) ** 2 / spread, 1)
        return Contrast(value, shares * self._residuals[..., outcome], stdtrit(freedom, 0.95))

    def logarithmic(self, weights: Float[np.ndarray, " arms"], outcome: int) -> Contrast:
        """Σ weights × the logs of the arms' means. NaN unless those that count are positive."""
        means = self.means[..., outcome]
        means = np.where(weights == 0, 1, np.where(means > 0, means, np.nan))
        return self.linear(weights / means, outcome)._replace(value=np.log(means) @ weights)

    def relative(self, arm: int, outcome: int) -> Contrast:
        """An arm's mean over the control's, less 1. NaN unless the control's is positive."""
        means, unit = self.means[..., outcome], np.eye(self.means.shape[-2])
        control = np.where(means[..., :1] > 0, means[..., :1], np.nan)
        times = means[..., arm, None] / control
        slopes = (unit[arm] - times * unit[0]) / control
        return self.linear(slopes, outcome)._replace(value=times[..., 0] - 1)


def against_control(arm: int, arms: int) -> Float[np.ndarray, " arms"]:
    return np.eye(arms)[arm] - np.eye(arms)[0]


def slope_weights(log_changes: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, " arms"]:
    """The contrast that is the least-squares slope of the arms' means on their price changes."""
    weights = sizes * (log_changes - sizes @ log_changes / sizes.sum())
    return weights / (weights @ log_changes or np.nan)


def quotient(top: Contrast, bottom: Contrast) -> tuple[float, float, float, float] | None:
    """top / bottom, the ends of Fieller's interval, and the standard error.

    `None` where the bottom may be 0, as the interval is then endless.
    """
    if not (
        np.isfinite(top.value) and abs(bottom.value) > bottom._replace(critical=top.critical).margin
    ):
        return None
    # The interval holds each q at which top − q × bottom is within its margin of 0.
    square = lambda a, b: a.value * b.value - top.critical**2 * (a.errors @ b.errors)
    a, b, c = square(bottom, bottom), square(top, bottom), square(top, top)
    reach, value = np.sqrt(max(b * b - a * c, 0)), top.value / bottom.value
    error = np.linalg.norm(top.errors - value * bottom.errors) / abs(bottom.value)
    return float(value), float((b - reach) / a), float((b + reach) / a), float(error)
