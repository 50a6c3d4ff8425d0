"""What the MCMC learners share: priors, the run of a chain, and summaries of its draws."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks import Check, as_count, finite, first_failure, positive
from ..._errors import InputError
from ..._numerics._elementary import logarithm
from ..._results import RESULTS
from .._arguments import as_optional_real, as_real, require_scalars
from .._batches import compiled, over_leading_axes
from ._diagnostics import R_HAT_LIMIT, effective_sample_size, moments, r_hat
from ._learner import AbstractFit, AbstractLearner, Context, Fit, Forecast, all_finite
from ._mcmc import Kernel, Schedule, State, run_chains
from ._series import Series


def _size(name: str) -> dict[str, Any]:
    return {"static": True, "converter": lambda value: as_count(name, value)}


def as_optional_pair(pair: Any) -> Float[Array, "2"] | None:
    return None if pair is None else as_pair(pair)


def as_pair(pair: Any) -> Float[Array, "2"]:
    values = as_real(pair)
    if values.shape != (2,):
        raise InputError(f"This prior must be a pair of numbers, but is {pair!r}.")
    return values


class Priors(NamedTuple):
    """The two variances' priors are inverse-gamma, as (shape, scale)."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    state: Float[Array, "2"]
    observation: Float[Array, "2"]


def redraw_variance(
    current: Array,
    prior: Array,
    days: Array | int,
    squares: Array,
    normals: Float[Array, "3"],
    overshoot: Array | float = 0.0,
) -> Array:
    """A step that leaves IG(shape + days/2, scale + squares/2) invariant, for a shape above 1/3.

    Marsaglia and Tsang's cube makes a gamma variate a nearly normal z. The step proposes

        z′ = −overshoot × z + sqrt(1 − overshoot²) × normal

    which would leave an exact normal invariant, and Metropolis's rule corrects for the rest.
    """
    offset, scale = prior[0] + days / 2 - 1 / 3, prior[1] + squares / 2
    width = 3 * jnp.sqrt(offset)

    def log_weight(root: Array) -> Array:
        return (width * (root - 1)) ** 2 / 2 + offset * (1 - root**3 + 3 * logarithm(root))

    old = jnp.exp(logarithm(scale / (offset * current)) / 3)
    new = 1 - overshoot * (old - 1) + jnp.sqrt(1 - overshoot**2) * normals[0] / width
    log_uniform = -(normals[1] ** 2 + normals[2] ** 2) / 2
    accept = (new > 0) & (log_uniform < log_weight(new) - log_weight(old))
    return jnp.where(accept, scale / (offset * new**3), current)


def _diagnose(diagnostic: Callable[[Array], Array], draws: State) -> State:
    # A variance's heavy tail would hide disagreement, so it is judged by its logarithm.
    scalars = {
        name: jnp.log(values) if name.endswith("variance") else values
        for name, values in draws.items()
        if name != "sensitivity"
    }
    values = jax.vmap(diagnostic)(jnp.stack(list(scalars.values())))
    return {
        "sensitivity": diagnostic(draws["sensitivity"]),
        **dict(zip(scalars, values, strict=True)),
    }


@compiled
def _effective_sample_size(draws: State) -> State:
    diagnose = lambda draws: _diagnose(effective_sample_size, draws)
    return over_leading_axes(diagnose, draws["state_variance"].ndim - 2)(draws)


class AbstractSampledFit(AbstractFit):
    """The fit of an MCMC learner: all that `AbstractFit` has, and the draws behind it.

    `draws`, `r_hat` and `effective_sample_size` are dictionaries with the keys `"sensitivity"`
    (which has a day axis), `"state_variance"`, `"observation_variance"` and, for `AR1`,
    `"persistence"`.

    Attributes:
        draws: `[..., chain, draw]`, after burn-in.
        r_hat: Split-chain R-hat. `converged` is true when all are 1.1 or less.
        state_variance: The posterior median.
        observation_variance: The posterior median.
        imputed: The data, with posterior means in place of what was missing: `"price_gaps"` and
            `"demand_changes"`, and after `History.learn` also `"prices"` and `"demand"`.
        imputed_variance: Their posterior variances, 0 for what was known.
    """

    draws: dict[str, Array]
    r_hat: dict[str, Array]
    state_variance: Float[Array, "*series"]
    observation_variance: Float[Array, "*series"]
    imputed: dict[str, Float[Array, "*series day"]]
    imputed_variance: dict[str, Float[Array, "*series day"]]
    _key: PRNGKeyArray = eqx.field(repr=False)

    @property
    def effective_sample_size(self) -> dict[str, Array]:
        """The number of independent draws that all the chains together are worth."""
        return _effective_sample_size(self.draws)

    @property
    def smoothed_median(self) -> Float[Array, "*series day"]:
        """The posterior median of the sensitivity on each day."""
        return jnp.median(self.draws["sensitivity"], axis=(-3, -2))

    def _evenly_spaced_draws(self, most: int) -> State:
        total = self.draws["state_variance"].size
        chosen = jnp.arange(min(most, total)) * total // min(most, total)
        return {name: lax.collapse(values, 0, 2)[chosen] for name, values in self.draws.items()}


def summarise_paths(mean: Array, paths: Float[Array, "draw day"], level: Array) -> Forecast:
    lower, upper = jnp.quantile(paths, jnp.stack([1 - level, 1 + level]) / 2, axis=0)
    return Forecast(mean, paths.var(axis=0), lower, upper)


def median(draws: Float[Array, "chain draw *shape"]) -> Float[Array, "*shape"]:
    """The lower median, by bisection: sorting the draws would take as long as making them."""
    draws = lax.collapse(draws, 0, 2)
    frozen = lax.stop_gradient(draws)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = 2 * jnp.sum(frozen <= middle, axis=0, dtype=draws.dtype) >= len(draws)
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    low, _ = lax.fori_loop(0, 32, halve, (frozen.min(axis=0), frozen.max(axis=0)))
    return jnp.where(frozen < low, jnp.inf, draws).min(axis=0)


class AbstractSampler(AbstractLearner[Fit]):
    """The options of an MCMC learner, all keyword-only.

    The default priors are weak and scale with the data. With r² the mean squared residual of a
    constant sensitivity, they are N(0, 10 Σ change² / Σ gap²) for the first sensitivity,
    IG(1, 0.1 r² / mean gap²) for the state variance and IG(1, 0.03 r²) for the observation
    variance.

    Attributes:
        key: The same key gives the same fit.
        chains: Run together, from scattered starts.
        sweeps: Of each chain, burn-in included.
        burn_in: The sweeps that are discarded; by default a quarter.
        thinning: Keep one in this many of the rest, to save memory.
        prior_mean: Of the first sensitivity.
        prior_variance: Of the first sensitivity.
        state_variance_prior: The `(shape, scale)` of an inverse-gamma distribution.
        observation_variance_prior: The `(shape, scale)` of an inverse-gamma distribution.
    """

    key: PRNGKeyArray = eqx.field(kw_only=True)
    chains: int = eqx.field(default=4, kw_only=True, **_size("chains"))
    sweeps: int = eqx.field(default=2000, kw_only=True, **_size("sweeps"))
    burn_in: int | None = eqx.field(default=None, static=True, kw_only=True)
    thinning: int = eqx.field(default=1, kw_only=True, **_size("thinning"))
    prior_mean: Float[Array, ""] = eqx.field(default=0.0, converter=as_real, kw_only=True)
    prior_variance: Float[Array, ""] | None = eqx.field(
        default=None, converter=as_optional_real, kw_only=True
    )
    state_variance_prior: Float[Array, "2"] | None = eqx.field(
        default=None, converter=as_optional_pair, kw_only=True
    )
    observation_variance_prior: Float[Array, "2"] | None = eqx.field(
        default=None, converter=as_optional_pair, kw_only=True
    )

    def __check_init__(self) -> None:
        if not isinstance(self.key, jax.Array):
            raise InputError("`key` must be a JAX random key, such as `jax.random.key(0)`.")
        if self._kept() < 8:
            raise InputError(
                "`sweeps` leaves fewer than 8 draws after `burn_in` and `thinning`. Raise it."
            )

    def _kept(self) -> int:
        default = self.burn_in is None
        burn_in = self.sweeps // 4 if default else as_count("burn_in", self.burn_in, 0)
        return (self.sweeps - burn_in) // self.thinning

    def _priors(self, series: Series) -> tuple[Priors, list[Check]]:
        require_scalars(prior_mean=self.prior_mean, prior_variance=self.prior_variance)
        scales = series.scales()
        weak = lambda given, scale: jnp.array([1, scale]) if given is None else given
        priors = Priors(
            self.prior_mean,
            10 * scales.squared_sensitivity if self.prior_variance is None else self.prior_variance,
            weak(self.state_variance_prior, 0.1 * scales.state_variance),
            weak(self.observation_variance_prior, 0.03 * scales.observation_variance),
        )
        return priors, [
            *series.enough_to_estimate(),
            all_finite(*series.zeroed(), *scales),
            finite("prior_mean", priors.mean),
            positive("prior_variance", priors.variance),
            positive("state_variance_prior", priors.state),
            positive("observation_variance_prior", priors.observation),
        ]

    @abc.abstractmethod
    def _kernel(self, series: Series, priors: Priors) -> Kernel: ...

    def _sample(self, series: Series, priors: Priors, context: Context) -> dict[str, Any]:
        """Run the chains, and give the fields of `AbstractSampledFit` that follow from them."""
        key = self.key
        for index in context.stream:
            key = jax.random.fold_in(key, index)
        keys = jax.random.split(key, (self.sweeps + 1, 2))
        schedule = Schedule(self.chains, self.sweeps, self._kept(), self.thinning)
        draws, imputed, imputed_variance = run_chains(
            self._kernel(series, priors), schedule, series, context.incomplete, keys
        )
        scalars = {name: draws[name] for name in draws if name != "sensitivity"}
        means, variances = moments(draws["sensitivity"], 1)
        return {
            "smoothed_mean": means.mean(axis=0),
            "smoothed_variance": variances.mean(axis=0) + means.var(axis=0),
            "draws": draws,
            "r_hat": _diagnose(r_hat, draws),
            "imputed": imputed,
            "imputed_variance": imputed_variance,
            "_key": keys[-1, 1],
        } | dict(zip(scalars, jax.vmap(median)(jnp.stack(list(scalars.values()))), strict=True))


def final_fields(fields: dict[str, Any], likelihood: Array, checks: list[Check]) -> dict[str, Any]:
    """The remaining fields of a sampled fit. Adds the last check to `checks`."""
    checks.append(all_finite(fields["smoothed_variance"], likelihood))
    result = first_failure(checks)
    agree = jnp.array([(value <= R_HAT_LIMIT).all() for value in fields["r_hat"].values()]).all()
    converged = agree & (result == RESULTS.successful)
    return {"log_likelihood": likelihood, "converged": converged, "result": result}
