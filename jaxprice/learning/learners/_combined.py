from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks import Check, as_count, first_failure, non_negative
from ..._errors import InputError
from ..._results import RESULTS
from .._arguments import as_real, require_scalars
from ._ar1 import AR1
from ._far import FAR
from ._kalman import Kalman
from ._learner import AbstractFit, AbstractLearner, Context, Forecast
from ._series import Series

# `FAR` needs 8 days, after a third of them are held out.
_FEWEST_DAYS = 12
_NEGLIGIBLE_WEIGHT = 0.05


def _average(weights: Array, values: Sequence[Array]) -> Array:
    # A member without weight may have overflowed.
    return jnp.tensordot(weights, jnp.where(weights[:, None] > 0, jnp.stack(list(values)), 0), 1)


class CombinedFit(AbstractFit):
    """A `Combined` fit: all that `AbstractFit` has, for the weighted mixture of the members.

    Rolling errors vouch for `holdout` days ahead and no more. So, in the forecast mean, each member
    is kept within the range of its history and of those days: one that explodes later would
    otherwise swamp the rest. The variance and the interval, whose ends are the weighted averages of
    the members', are not confined. `converged` ignores members with a weight below 0.05.

    Attributes:
        members: Each learner's fit to the whole history.
        weights: `[..., member]`, summing to 1.
        rolling_errors: `[..., member]`, the mean squared error in the held-out demand changes.
    """

    members: tuple[AbstractFit, ...]
    weights: Float[Array, "*series member"]
    rolling_errors: Float[Array, "*series member"]
    _holdout: int = eqx.field(static=True, repr=False)

    def _forecast(self, days: int, level: Array) -> Forecast:
        each = [member._forecast(days, level) for member in self.members]
        confined = []
        for member, forecast in zip(self.members, each, strict=True):
            vouched = jnp.concatenate([member.smoothed_mean, forecast.mean[: self._holdout]])
            confined.append(jnp.clip(forecast.mean, vouched.min(), vouched.max()))
        mean = _average(self.weights, confined)
        return Forecast(
            mean,
            _average(self.weights, [one.variance + (one.mean - mean) ** 2 for one in each]),
            jnp.minimum(mean, _average(self.weights, [one.lower for one in each])),
            jnp.maximum(mean, _average(self.weights, [one.upper for one in each])),
        )


class Combined(AbstractLearner[CombinedFit]):
    """Several learners, weighted by how well they would have forecast the recent past.

    The last `holdout` days are set aside. Each learner is fitted to a window that ends there, and
    to windows rolled further forward, and each time forecasts the demand changes up to the end of
    the history. It is then fitted to everything, with

        weight ∝ (mean squared forecast error) ^ −sharpness

    Args:
        learners: By default `Kalman()`, `AR1(key=...)` and `FAR(key=...)`.
        key: For the default learners.
        holdout: By default a third of the history, up to 30 days.
        origins: The number of windows.
        sharpness: 0 takes the plain average, and a large number chooses the best learner.
    """

    learners: tuple[AbstractLearner, ...]
    holdout: int | None = eqx.field(static=True)
    origins: int = eqx.field(static=True)
    sharpness: Float[Array, ""]

    def __init__(
        self,
        learners: Sequence[AbstractLearner] | None = None,
        *,
        key: PRNGKeyArray | None = None,
        holdout: int | None = None,
        origins: int = 3,
        sharpness: float = 2.0,
    ) -> None:
        if (learners is None) == (key is None):
            raise InputError("Give `Combined` a list of learners or a `key`, but not both.")
        if key is not None:
            keys = jax.random.split(key)
            learners = Kalman(), AR1(key=keys[0]), FAR(key=keys[1])
        listed = isinstance(learners, Sequence) and len(learners) > 0
        if not learners or not listed or not all(isinstance(x, AbstractLearner) for x in learners):
            raise InputError("`learners` must be a list such as `[Kalman(), AR1(key=key)]`.")
        self.learners = tuple(learners)
        self.holdout = None if holdout is None else as_count("holdout", holdout)
        self.origins = as_count("origins", origins)
        self.sharpness = as_real(sharpness)

    def _holdout(self, days: int) -> int:
        return min(days // 3, 30) if self.holdout is None else self.holdout

    def _rolling_errors(self, series: Series, context: Context) -> Float[Array, " member"]:
        """NaN if no window could be both fitted and tested."""
        days = series.gaps.size
        holdout = self._holdout(days)
        if days < _FEWEST_DAYS or days - holdout < 8:
            raise InputError(
                f"`Combined` needs {_FEWEST_DAYS} days or more, 8 of them before the `holdout`, "
                f"but has {days}. Give a longer history, or use `Kalman`."
            )
        length, origins = days - holdout, min(self.origins, holdout)
        padded = jnp.stack([series.gaps, series.changes])
        padded = jnp.pad(padded, ((0, 0), (0, holdout)), constant_values=jnp.nan)

        def test(start: Array) -> tuple[Array, Array]:
            window = lax.dynamic_slice_in_dim(padded, start, days, axis=1)
            past, future = Series(*window[:, :length]), Series(*window[:, length:])
            fits = [learner._fit(past, context.branch(start))[0] for learner in self.learners]
            forecasts = jnp.stack([fit._forecast(holdout, jnp.array(0.5)).mean for fit in fits])
            fitted = jnp.array([fit.result == RESULTS.successful for fit in fits]).all()
            gaps, changes = future.zeroed()
            errors = jnp.sum((changes - gaps * forecasts) ** 2, axis=1)
            errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
            return jnp.where(fitted, errors, 0), fitted * future.observed.sum()

        errors, tested = jax.vmap(test)(jnp.arange(origins) * holdout // origins)
        return errors.sum(axis=0) / tested.sum()

    def _fit(self, series: Series, context: Context) -> tuple[CombinedFit, list[Check]]:
        require_scalars(sharpness=self.sharpness)
        errors = self._rolling_errors(series, context)
        members, checks = zip(*(one._fit(series, context) for one in self.learners), strict=True)
        checks = [
            non_negative("sharpness", self.sharpness),
            *(check for own in checks for check in own),
            Check(
                jnp.isnan(errors),
                "The learners cannot be compared: too much is missing in the held-out days or "
                "before them. Change `holdout`, or use one learner.",
            ),
        ]
        limits = jnp.finfo(errors.dtype)
        weights = jax.nn.softmax(-self.sharpness * jnp.log(errors.clip(limits.tiny, limits.max)))
        mean = _average(weights, [fit.smoothed_mean for fit in members])
        variance = _average(
            weights, [fit.smoothed_variance + (fit.smoothed_mean - mean) ** 2 for fit in members]
        )
        likelihoods = jnp.stack([fit.log_likelihood for fit in members])
        trusted = jnp.stack([fit.converged for fit in members]) | (weights < _NEGLIGIBLE_WEIGHT)
        result = first_failure(checks)
        fit = CombinedFit(
            smoothed_mean=mean,
            smoothed_variance=variance,
            log_likelihood=jax.nn.logsumexp(likelihoods, b=weights),
            converged=trusted.all() & (result == RESULTS.successful),
            result=result,
            members=members,
            weights=weights,
            rolling_errors=errors,
            _holdout=self._holdout(series.gaps.size),
        )
        return fit, checks
