import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._checks import Check, finite, positive
from ._diagnostics import sums
from ._learner import Context, Forecast
from ._linear_model import LinearModel, log_likelihood, sample_path
from ._mcmc import Kernel, State
from ._sampler import (
    AbstractSampledFit,
    AbstractSampler,
    Priors,
    as_pair,
    final_fields,
    median,
    redraw_variance,
    summarise_paths,
)
from ._series import Series

# The ends of a 90% interval are then good to a twentieth of a standard deviation.
_FORECAST_PATHS = 2000
# Minus the correlation of a parameter's old and new value, given the path.
_OVERSHOOT = 0.9
# A standard normal passes this in one sweep of 20.
_PLAIN_ABOVE = 1.645


class AR1Fit(AbstractSampledFit):
    """An `AR1` fit: all that `AbstractSampledFit` has, and the persistence.

    The forecast mean h days ahead is persistenceʰ × the last sensitivity, both at their posterior
    medians. Intervals come from paths simulated from the draws.

    Attributes:
        persistence: The posterior median.
    """

    persistence: Float[Array, "*series"]

    def _forecast(self, days: int, level: Array) -> Forecast:
        last = median(self.draws["sensitivity"][..., -1])
        mean = last * jnp.cumprod(jnp.full(days, self.persistence))
        draws = self._evenly_spaced_draws(_FORECAST_PATHS)
        deviation = jnp.sqrt(draws["state_variance"])
        noise = deviation * jax.random.normal(self._key, (days, deviation.size))
        step = lambda state, noise: (draws["persistence"] * state + noise,) * 2
        _, paths = lax.scan(step, draws["sensitivity"][:, -1], noise)
        return summarise_paths(mean, paths.T, level)


class AR1(AbstractSampler[AR1Fit]):
    """A sensitivity that decays towards zero, fitted by Gibbs sampling.

        sensitivity[t] = persistence × sensitivity[t−1] + N(0, state_variance)

    Each sweep draws the whole path by forward filtering and backward sampling, then the
    persistence and both variances from their conjugate conditionals, then any missing data. Those
    three are overrelaxed: each lands on the far side of its conditional, which keeps the posterior
    and about doubles the effective sample size. The prior on the sensitivity is for the day before
    the first. `AbstractSampler` lists the other options; `key` is required.

    Attributes:
        persistence_prior: The `(mean, variance)` of a normal distribution. Persistence is not
            confined to (−1, 1), so a long forecast of a trending series can explode.
    """

    persistence_prior: Float[Array, "2"] = eqx.field(
        default=(0.0, 1.0), converter=as_pair, kw_only=True
    )

    def _kernel(self, series: Series, priors: Priors) -> Kernel:
        days, scales = series.gaps.size, series.scales()
        prior_mean, prior_variance = self.persistence_prior

        def start(normals: Array) -> State:
            spread = jax.nn.sigmoid(2 * normals[:3])
            return {
                "sensitivity": jnp.zeros(days),
                "persistence": spread[0],
                "state_variance": scales.state_variance * 0.02 ** spread[1],
                "observation_variance": scales.observation_variance * 0.02 ** spread[2],
            }

        def sweep(
            state: State, gaps: Array, changes: Array, counted: Array, normals: Array
        ) -> State:
            model = _model(state, priors)
            path = sample_path(model, gaps, changes, normals[8:])
            before, after, old = path[:-1], path[1:], state["persistence"]
            # Steps are taken at the old persistence, so that no large squares cancel.
            steps = after - old * before
            spread, lean, stepped, errors = sums(
                before**2, before * steps, steps**2, (changes - after * gaps) ** 2
            )
            precision = 1 / prior_variance + spread / model.state_variance
            offset = ((prior_mean - old) / prior_variance + lean / model.state_variance) / precision
            # Far from the posterior every overshoot may be rejected, so some sweeps have none.
            overshoot = jnp.where(normals[7] < _PLAIN_ABOVE, _OVERSHOOT, 0)
            move = (1 + overshoot) * offset + normals[6] * jnp.sqrt((1 - overshoot**2) / precision)
            stepped = jnp.maximum(stepped - move * (2 * lean - move * spread), 0)
            redraw = functools.partial(redraw_variance, overshoot=overshoot)
            return {
                "sensitivity": after,
                "persistence": old + move,
                "state_variance": redraw(
                    model.state_variance, priors.state, days, stepped, normals[:3]
                ),
                "observation_variance": redraw(
                    model.observation_variance, priors.observation, counted, errors, normals[3:6]
                ),
            }

        return Kernel(start, sweep, days + 9)

    def _fit(self, series: Series, context: Context) -> tuple[AR1Fit, list[Check]]:
        priors, checks = self._priors(series)
        checks += [
            finite("persistence_prior", self.persistence_prior),
            positive("persistence_prior[1]", self.persistence_prior[1], "It is a variance."),
        ]
        fields = self._sample(series, priors, context)
        likelihood = log_likelihood(_model(fields, priors), series)
        return AR1Fit(**fields, **final_fields(fields, likelihood, checks)), checks


def _model(values: State, priors: Priors) -> LinearModel:
    variances = values["state_variance"], values["observation_variance"]
    return LinearModel(values["persistence"], *variances, priors.mean, priors.variance)
