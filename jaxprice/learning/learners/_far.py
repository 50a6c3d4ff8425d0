from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import tree_where
from ..._checks import Check, positive
from ..._errors import InputError
from ..._numerics._kalman import Belief, log_density, predict, update
from ..._numerics._loops import steps_in_a_turn
from .._arguments import as_optional_real, as_real, require_scalars
from .._batches import over_leading_axes
from ._learner import Context, Forecast
from ._linear_model import LinearModel, log_likelihood, run_filter, sample_path, smooth
from ._local_linear import Curves, coefficients, cross_validate, tabulate
from ._mcmc import Kernel, State
from ._sampler import (
    AbstractSampledFit,
    AbstractSampler,
    Priors,
    final_fields,
    median,
    redraw_variance,
    summarise_paths,
)
from ._series import Series
from ._variance_fit import on_grid

# Each path refits the coefficient functions, so there are fewer than for `AR1`.
_FORECAST_PATHS = 500
# Two lags, and then more transitions than a local fit has coefficients.
_FEWEST_DAYS = 8


class FARFit(AbstractSampledFit):
    """A `FAR` fit: all that `AbstractSampledFit` has, and the coefficient functions.

    These are refitted on the path of posterior medians. The forecast mean iterates them without
    noise, within that path's range. Intervals come from paths simulated from the draws, each with
    its own functions. `log_likelihood` is an extended Kalman filter's approximation.

    Attributes:
        bandwidth: Of the kernel, in units of sensitivity, cross-validated on the median path.
    """

    bandwidth: Float[Array, "*series"]
    _median_path: Float[Array, "*series day"] = eqx.field(repr=False)
    _ridge: Float[Array, "*series 2"] = eqx.field(repr=False)

    def coefficients(self, sensitivity: Float[Array, " point"]) -> Float[Array, "*series 2 point"]:
        """The functions f₁ and f₂ at the given values of the previous day's sensitivity."""
        at = jnp.atleast_1d(as_real(sensitivity))
        one = lambda path, bandwidth, ridge: coefficients(path, at, bandwidth, ridge)
        batch = over_leading_axes(one, self.bandwidth.ndim)
        return batch(self._median_path, self.bandwidth, self._ridge)

    def _forecast(self, days: int, level: Array) -> Forecast:
        def iterate(path: Array, functions: Callable[[Array], Array], noise: Array) -> Array:
            def step(lags: Array, noise: Array) -> tuple[Array, Array]:
                value = jnp.clip(functions(lags[0]) @ lags, path.min(), path.max()) + noise
                return jnp.stack([value, lags[0]]), value

            return lax.scan(step, path[:-3:-1], noise)[1]

        def simulate(draw: State, normals: Array) -> Array:
            curves = tabulate(draw["sensitivity"], self.bandwidth, self._ridge)
            return iterate(draw["sensitivity"], curves, jnp.sqrt(draw["state_variance"]) * normals)

        mean = iterate(self._median_path, lambda at: self.coefficients(at)[:, 0], jnp.zeros(days))
        draws = self._evenly_spaced_draws(_FORECAST_PATHS)
        normals = jax.random.normal(self._key, (draws["state_variance"].size, days))
        paths = jax.vmap(simulate)(draws, normals)
        return summarise_paths(mean, paths, level)


class FAR(AbstractSampler[FARFit]):
    """A functional-coefficient autoregression, which can follow cycles and other nonlinear motion.

        η[t] = f₁(η[t−1]) × η[t−1] + f₂(η[t−1]) × η[t−2] + N(0, state_variance)

    Each sweep refits f₁ and f₂ to the sensitivity path η by local-linear regression with a
    Gaussian kernel, draws both variances, moves each η[t] by a Metropolis step, and draws any
    missing data. As the functions are fitted and not drawn, this is a heuristic rather than an
    exact posterior sampler. The prior on the sensitivity is for each of the first two days.
    `AbstractSampler` lists the other options; `key` is required.

    Attributes:
        bandwidths: The candidates for leave-one-out cross-validation, as multiples of the
            standard deviation of η.
        ridge: The penalty on squared local coefficients. By default it is small and scales with η.
    """

    bandwidths: Float[Array, " choice"] = eqx.field(
        default=(0.25, 0.5, 1.0, 2.0, 4.0), converter=as_real, kw_only=True
    )
    ridge: Float[Array, ""] | None = eqx.field(
        default=None, converter=as_optional_real, kw_only=True
    )

    def _ridges(self, series: Series) -> Float[Array, "2"]:
        if self.ridge is not None:
            return jnp.full(2, self.ridge)
        square = series.scales().squared_sensitivity
        return 0.002 * jnp.stack([square, square**2])

    def _kernel(self, series: Series, priors: Priors) -> Kernel:
        days, ridge = series.gaps.size, self._ridges(series)
        walk = _random_walk(series, priors)
        filtered = run_filter(walk, *series.zeroed())
        bandwidth = cross_validate(smooth(walk, filtered).mean[1:], self.bandwidths, ridge)

        def start(normals: Array) -> State:
            return {
                "sensitivity": sample_path(walk, *series.zeroed(), normals[: days + 1])[1:],
                "state_variance": walk.state_variance,
                "observation_variance": walk.observation_variance,
            }

        def sweep(
            state: State, gaps: Array, changes: Array, counted: Array, normals: Array
        ) -> State:
            path = state["sensitivity"]
            moves, gambles, jitter = jnp.split(normals[6:], [days, 2 * days])
            # Without jitter the path and the functions fit each other ever more closely, the
            # state variance collapses, and the chain stops moving.
            jitter *= jnp.sqrt(state["state_variance"])
            curves = tabulate(path, bandwidth, ridge, jitter)
            steps = jnp.sum(_innovations(path, curves(path)) ** 2)
            errors = jnp.sum((changes - path * gaps) ** 2)
            state_variance = redraw_variance(
                state["state_variance"], priors.state, days - 2, steps, normals[:3]
            )
            noise_variance = redraw_variance(
                state["observation_variance"], priors.observation, counted, errors, normals[3:6]
            )

            def own_energy(path: Array) -> Array:
                prior = jnp.where(jnp.arange(days) < 2, (path - priors.mean) ** 2, 0)
                return (changes - path * gaps) ** 2 / noise_variance + prior / priors.variance

            # 2.4 conditional standard deviations is the best step for a scalar random walk.
            proposal = path + 2.4 * moves / jnp.sqrt(gaps**2 / noise_variance + 2 / state_variance)
            budget = -2 * jnp.log(lax.erfc(gambles / 2**0.5) / 2)  # −2 log of a uniform number
            budget += own_energy(path) - own_energy(proposal)
            return {
                "sensitivity": _metropolis(path, proposal, curves, state_variance * budget),
                "state_variance": state_variance,
                "observation_variance": noise_variance,
            }

        return Kernel(start, sweep, 3 * days + 4)

    def _fit(self, series: Series, context: Context) -> tuple[FARFit, list[Check]]:
        if series.gaps.size < _FEWEST_DAYS:
            raise InputError(
                f"`FAR` needs {_FEWEST_DAYS} days or more, but has {series.gaps.size}. Give a "
                "longer history, or use `Kalman`."
            )
        if self.bandwidths.ndim != 1 or self.bandwidths.size == 0:
            raise InputError("`bandwidths` must be a list of one or more numbers.")
        require_scalars(ridge=self.ridge)
        priors, checks = self._priors(series)
        ridge = self._ridges(series)
        checks += [positive("bandwidths", self.bandwidths), positive("ridge", ridge)]
        fields = self._sample(series, priors, context)
        path = median(fields["draws"]["sensitivity"])
        bandwidth = cross_validate(path, self.bandwidths, ridge)
        likelihood = _linearised_likelihood(
            series, tabulate(path, bandwidth, ridge), fields, priors
        )
        fields |= final_fields(fields, likelihood, checks)
        return FARFit(**fields, bandwidth=bandwidth, _median_path=path, _ridge=ridge), checks


def _random_walk(series: Series, priors: Priors) -> LinearModel:
    """The random walk that the chains start from, near its posterior mode."""

    def model(state_variance: Array, observation_variance: Array) -> LinearModel:
        return LinearModel(1.0, state_variance, observation_variance, priors.mean, priors.variance)

    def log_posterior(variances: Array) -> Array:
        pairs = zip(variances, (priors.state, priors.observation), strict=True)
        penalty = sum(prior[0] * jnp.log(value) + prior[1] / value for value, prior in pairs)
        return log_likelihood(model(*variances), series) - penalty

    scales, grid = series.scales(), jnp.logspace(-3, 0.5, 8)
    grids = scales.state_variance * grid, scales.observation_variance * grid
    pairs, heights = on_grid(log_posterior, *grids)
    return model(*pairs[heights.argmax()])


def _innovations(path: Array, functions: Float[Array, "2 day"]) -> Float[Array, " day-2"]:
    return path[2:] - functions[0, 1:-1] * path[1:-1] - functions[1, 1:-1] * path[:-2]


def _metropolis(path: Array, proposal: Array, curves: Curves, budget: Array) -> Array:
    """Accept each day's proposal if it adds less than its budget to the squared innovations."""
    proposed = proposal, curves(proposal)

    def update(phase: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        swap = lambda days: tree_where(days, proposed, current)
        # A day enters three transitions, so every third day can move at once.
        chosen = jnp.arange(path.size) % 3 == phase
        added = jnp.pad(_innovations(*swap(chosen)) ** 2 - _innovations(*current) ** 2, 2)
        return swap(chosen & (added[:-2] + added[1:-1] + added[2:] < budget))

    return lax.fori_loop(0, 3, update, (path, curves(path)), unroll=steps_in_a_turn(3))[0]


def _linearised_likelihood(series: Series, curves: Curves, fitted: State, priors: Priors) -> Array:
    """An extended Kalman filter on the last two sensitivities."""

    def day(belief: Belief, observation: tuple) -> tuple[Belief, Array]:
        gap, change, early = observation

        def transition(lags: Array) -> Array:
            return jnp.stack([jnp.where(early, priors.mean, curves(lags[0]) @ lags), lags[0]])

        latest = jnp.array([1.0, 0.0])
        step_variance = jnp.where(early, priors.variance, fitted["state_variance"])
        belief = predict(belief, transition, jnp.diag(step_variance * latest))
        error = change - gap * belief.mean[0]
        belief, variance = update(belief, gap * latest, error, fitted["observation_variance"])
        return belief, log_density(error, variance)

    early = jnp.arange(series.gaps.size) < 2
    _, terms = lax.scan(day, Belief(jnp.zeros(2), jnp.zeros((2, 2))), (*series.zeroed(), early))
    return jnp.sum(terms, where=series.observed)
