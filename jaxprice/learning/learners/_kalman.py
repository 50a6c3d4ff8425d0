import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..._checks import Check, finite, first_failure, non_negative, positive
from ..._results import RESULTS
from .._arguments import as_optional_real, require_scalars
from ._learner import AbstractFit, AbstractLearner, Context, Forecast, all_finite
from ._linear_model import LinearModel, log_likelihood, predictions, run_filter, smooth
from ._series import Series
from ._variance_fit import fit_variances


class KalmanFit(AbstractFit):
    """A `Kalman` fit: all that `AbstractFit` has, and the filter's steps.

    To go on with new days, pass the last filtered mean and variance as the next prior.

    Attributes:
        predicted_mean: Each day's sensitivity, given the days before it.
        predicted_variance: Its variance.
        filtered_mean: Each day's sensitivity, given that day too.
        filtered_variance: Its variance.
        state_variance: As given, or fitted.
        observation_variance: As given, or fitted.
    """

    predicted_mean: Float[Array, "*series day"]
    predicted_variance: Float[Array, "*series day"]
    filtered_mean: Float[Array, "*series day"]
    filtered_variance: Float[Array, "*series day"]
    state_variance: Float[Array, "*series"]
    observation_variance: Float[Array, "*series"]

    def _forecast(self, days: int, level: Array) -> Forecast:
        mean = jnp.full(days, self.filtered_mean[-1])
        variance = self.filtered_variance[-1] + self.state_variance * jnp.arange(1, days + 1)
        margin = ndtri((1 + level) / 2) * jnp.sqrt(variance)
        return Forecast(mean, variance, mean - margin, mean + margin)


class Kalman(AbstractLearner[KalmanFit]):
    """A sensitivity that follows a random walk, filtered and smoothed exactly.

        sensitivity[t] = sensitivity[t−1] + N(0, state_variance)
        demand_change[t] = sensitivity[t] × price_gap[t] + N(0, observation_variance)

    A day with a missing gap or change makes no update. A variance left as `None` is fitted to each
    series by maximum likelihood.

    Attributes:
        state_variance: Of the daily step in sensitivity; 0 holds it constant.
        observation_variance: Of the noise in demand changes.
        prior_mean: Of the sensitivity on the day before the first; 0 by default.
        prior_variance: Of the same. By default 100 × Σ change² / Σ gap², which is wide in any
            units.
    """

    state_variance: Float[Array, ""] | None = eqx.field(default=None, converter=as_optional_real)
    observation_variance: Float[Array, ""] | None = eqx.field(
        default=None, converter=as_optional_real
    )
    prior_mean: Float[Array, ""] | None = eqx.field(default=None, converter=as_optional_real)
    prior_variance: Float[Array, ""] | None = eqx.field(default=None, converter=as_optional_real)

    def _checks(self, series: Series) -> list[Check]:
        rules = [
            (non_negative, "state_variance", self.state_variance),
            (positive, "observation_variance", self.observation_variance),
            (finite, "prior_mean", self.prior_mean),
            (non_negative, "prior_variance", self.prior_variance),
        ]
        require_scalars(**{name: value for _, name, value in rules})
        checks = [rule(name, value) for rule, name, value in rules if value is not None]
        if any(value is None for _, name, value in rules if name != "prior_mean"):
            checks += series.enough_to_estimate()
        return checks

    def _fit(self, series: Series, context: Context) -> tuple[KalmanFit, list[Check]]:
        checks, scales = self._checks(series), series.scales()
        or_else = lambda value, default: default if value is None else value
        model = LinearModel(
            persistence=1.0,
            state_variance=or_else(self.state_variance, scales.state_variance),
            observation_variance=or_else(self.observation_variance, scales.observation_variance),
            prior_mean=or_else(self.prior_mean, jnp.zeros(())),
            prior_variance=or_else(self.prior_variance, 100 * scales.squared_sensitivity),
        )
        free = (self.state_variance is None, self.observation_variance is None)
        found = jnp.array(True)
        if any(free):
            model, found = fit_variances(model, series, free)
        filtered = run_filter(model, *series.zeroed())
        predicted, smoothed = predictions(model, filtered), smooth(model, filtered)
        likelihood = log_likelihood(model, series)
        message = "The likelihood's maximum was not found. Give `Kalman` one or both variances."
        checks += [all_finite(likelihood, *smoothed), Check(~found, message, RESULTS.not_converged)]
        result = first_failure(checks)
        fit = KalmanFit(
            smoothed_mean=smoothed.mean[1:],
            smoothed_variance=smoothed.covariance[1:],
            log_likelihood=likelihood,
            converged=result == RESULTS.successful,
            result=result,
            predicted_mean=predicted.mean,
            predicted_variance=predicted.covariance,
            filtered_mean=filtered.mean[1:],
            filtered_variance=filtered.covariance[1:],
            state_variance=model.state_variance,
            observation_variance=model.observation_variance,
        )
        return fit, checks
