import abc
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._checks import Check, as_count, enforce
from ..._results import RESULTS
from ..._tabular import Tabular
from .._arguments import as_real, require_scalars
from .._batches import compiled, long_table, over_leading_axes
from ._series import Series


class Forecast(eqx.Module, Tabular):
    """The sensitivity on each of the days after the history.

    Attributes:
        mean: The expected path at the fitted parameters: the one to plan with.
        variance: The predictive variance. A sampler's includes doubt about its parameters.
        lower: The lower end of the central predictive interval.
        upper: Its upper end.
    """

    mean: Float[Array, "*series day"]
    variance: Float[Array, "*series day"]
    lower: Float[Array, "*series day"]
    upper: Float[Array, "*series day"]

    def _columns(self) -> dict[str, list[Any]]:
        return long_table(("day",), mean=self.mean, lower=self.lower, upper=self.upper)


class AbstractFit(eqx.Module, Tabular):
    """What every learner returns. Each attribute starts with the axes of the batch of series.

    Attributes:
        smoothed_mean: The sensitivity on each day, given the whole history.
        smoothed_variance: Its variance.
        log_likelihood: Of the observed demand changes, at the fitted parameters.
        converged: False if a sampler's chains disagree, or the fit failed.
        result: A `RESULTS` code.
    """

    smoothed_mean: Float[Array, "*series day"]
    smoothed_variance: Float[Array, "*series day"]
    log_likelihood: Float[Array, "*series"]
    converged: Bool[Array, "*series"]
    result: RESULTS

    @abc.abstractmethod
    def _forecast(self, days: int, level: Array) -> Forecast:
        """The forecast of one series."""

    def forecast(self, days: int, *, level: float = 0.9) -> Forecast:
        """Forecast the next `days` days, with intervals that hold probability `level`."""
        probability = as_real(level)
        require_scalars(level=probability)
        return enforce(*_forecast(self, as_count("days", days), probability))

    def _columns(self) -> dict[str, list[Any]]:
        deviation = jnp.sqrt(self.smoothed_variance)
        return long_table(("day",), sensitivity=self.smoothed_mean, standard_error=deviation)


@compiled
def _forecast(fit: AbstractFit, days: int, level: Array) -> tuple[Forecast, list[Check]]:
    batch = over_leading_axes(lambda fit: fit._forecast(days, level), fit.smoothed_mean.ndim - 1)
    message = "`level` is a probability: give a number between 0 and 1, such as 0.9."
    return batch(fit), [Check(~((level > 0) & (level < 1)), message)]


class Context(NamedTuple):
    """What one series' fit needs to know about the call that it is part of.

    `stream` is folded into a sampler's key, so that series draw independent numbers. `incomplete`
    is one flag for the whole batch, so that a branch on it stays a branch under `vmap`.
    """

    stream: tuple[Array | int, ...]
    incomplete: Bool[Array, ""]

    def branch(self, index: Array | int) -> "Context":
        return self._replace(stream=(*self.stream, index))


Fit = TypeVar("Fit", bound=AbstractFit, covariant=True)


class AbstractLearner(eqx.Module, Generic[Fit]):
    """A model of how sensitivity moves: `Kalman`, `AR1`, `FAR` or `Combined`."""

    @abc.abstractmethod
    def _fit(self, series: Series, context: Context) -> tuple[Fit, list[Check]]:
        """Fit one series. The fit's `result` is that of the first check that failed."""


def all_finite(*values: Array) -> Check:
    return Check(
        jnp.array([~jnp.isfinite(value).all() for value in values]),
        "The fit met NaN or infinity. Remove infinite values (write a missing one as NaN), and "
        "rescale very large ones.",
        RESULTS.nonfinite,
    )
