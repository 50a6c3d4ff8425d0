from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import as_float, is_traced
from .._checks import Check, enforce
from .._errors import InputError
from .._results import RESULTS
from ..control._solution import Control, Scalar, State
from ._marginal_laws import GammaLaw, TabulatedLaw


class SteadyState(eqx.Module):
    """The law that the state settles into under a policy.

    With several state variables `pdf`, `cdf` and `quantile` give each one's own, marginal law.

    Attributes:
        mean: The state's long-run mean.
        covariance: Its covariance: shape `()` for one variable, else `(n, n)`.
        price: The long-run mean of the control, which for a market is the price.
        price_variance: The long-run variance of each control.
        band: `(low, high)`. For the results `steady_band`, `several_attractors` and
            `steady_cycle`, the range in which the state ends. Otherwise both are the mean.
        cycle_length: For `steady_cycle`, the periods in a cycle, or 0 if none repeats within 64
            periods. Otherwise 1.
        error: An estimate of the grid's error in the mean and the standard deviation, relative to
            their size. It is 0 where they are exact, and leaves out the policy's own error.
        result: `RESULTS.successful`, or what went wrong.
    """

    mean: State
    covariance: Float[Array, "..."]
    price: Control
    price_variance: Control
    band: tuple[State, State]
    cycle_length: Int[Array, ""]
    error: Scalar
    result: RESULTS
    # Every leaf has a leading axis over the state's variables.
    _marginals: GammaLaw | TabulatedLaw
    # The attractors and the thresholds, padded with NaN.
    _rests: tuple[Array, Array] | None = None

    @property
    def attractors(self) -> Float[Array, "k *state"]:
        """For `several_attractors`, each resting place in rising order; otherwise just the mean.

        With two variables they are the outermost two. Under `jit` or `vmap`, NaN pads the list.
        """
        return self.mean[None] if self._rests is None else self._unpadded(self._rests[0])

    @property
    def thresholds(self) -> Float[Array, " k-1"]:
        """With one variable, the states that divide the starts between neighbouring attractors."""
        return jnp.zeros(0) if self._rests is None else self._unpadded(self._rests[1])

    def _unpadded(self, rows: Array) -> Array:
        if is_traced(rows) or self.error.ndim:
            return rows
        return rows[~jnp.isnan(rows).any(tuple(range(1, rows.ndim)))]

    @property
    def variance(self) -> State:
        """The long-run variance of each state variable."""
        if self.covariance.ndim == self.mean.ndim:
            return self.covariance
        return jnp.diagonal(self.covariance, axis1=-2, axis2=-1)

    def pdf(self, state: Any) -> Array:
        """The density at one state or a batch. Without noise it is infinite at the mean."""
        return self._at_states("pdf", state)

    def cdf(self, state: Any) -> Array:
        """The share of the time spent at or below one state, or each of a batch."""
        return self._at_states("cdf", state)

    def quantile(self, probability: Any) -> Array:
        """The state that is not exceeded with this probability: shape `(*batch, *state)`."""
        probability = as_float(probability)
        outside = ~((probability > 0) & (probability < 1))
        message = "`probability` must lie strictly between 0 and 1: give 5% as 0.05."
        probability = enforce(probability, [Check(outside, message)])
        return self._at_states(
            "quantile", probability[..., None] if self.mean.ndim else probability
        )

    def _at_states(self, method: str, points: Any) -> Array:
        if self.error.ndim:
            raise InputError(
                "This steady state was made under `vmap`, so call it under `vmap` too: "
                f"`jax.vmap(lambda state: state.{method}(x))(states)`."
            )
        points = as_float(points).astype(self.mean.dtype)
        if self.mean.ndim and points.shape[-1:] not in ((), (1,), self.mean.shape):
            raise InputError(
                f"A state has shape {self.mean.shape}, after any batch axes; got {points.shape}."
            )
        points = jnp.broadcast_to(points, jnp.broadcast_shapes(points.shape, self.mean.shape))
        return _evaluate(self._marginals, method, points, self.mean.size)


@eqx.filter_jit
def _evaluate(marginals: GammaLaw | TabulatedLaw, method: str, points: Array, size: int) -> Array:
    each_variable = jax.vmap(lambda law, point: getattr(law, method)(point))
    values = jax.vmap(each_variable, (None, 0))(marginals, points.reshape(-1, size))
    return values.reshape(points.shape)


def failure(failed: Any, result: RESULTS) -> Check:
    """A check that carries its result's own message."""
    return Check(failed, RESULTS[result], result)
