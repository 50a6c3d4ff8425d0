"""How the units sold scatter around demand."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._arrays import Scalar, as_float
from .._checks import Check, non_negative, positive
from .._numerics._elementary import polynomial

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Stirling's series in odd powers of 1 / x. From x = 10 on, these terms are exact in float64.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_NO_DEMAND = (
    "Demand is at or below 0, or not finite, in a period with sales, and `{}` needs it positive. "
    "Raise `intercept`, use `ExponentialDemand`, or use `NormalNoise`."
)


class AbstractNoise(eqx.Module):
    """The law of the units sold in one period, given demand.

    A subclass gives `log_density` and `standardise`. Both work element by element, and broadcast.
    """

    @abc.abstractmethod
    def log_density(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        """The log density, or log probability, of `units` where demand is `mean`.

        It is −∞ where those units cannot occur.
        """

    @abc.abstractmethod
    def standardise(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        """A finite residual that is roughly standard normal, and falls as `mean` rises.

        It tells the filter where to look for a hidden reference price, so it need not be exact.
        """

    def checks(self) -> list[Check]:
        """The conditions on the parameters."""
        return []

    def _faults(self, units: Float[Array, "..."]) -> dict[str, Bool[Array, "..."]]:
        """Where the units are unusable, by message. NaN stands for a missing period."""
        message = (
            "`units` has a negative value. Mark that period NaN, or use "
            "`NormalNoise(scale, signed=True)` if sales can be below 0."
        )
        return {message: units < 0}

    def _why_impossible(self) -> str:
        """The message for a `log_density` that is not finite."""
        return (
            "The units of some period are impossible under this market and noise, or demand is "
            "not finite there. Check the parameters and the scale of `prices`."
        )


class NormalNoise(AbstractNoise):
    """Noise of one size at every level of demand, with ε standard normal:

        units = demand + scale · ε

    Attributes:
        scale: In units.
        signed: Whether units may be below 0. If not, a likelihood refuses them as bad data.
    """

    scale: Scalar = eqx.field(converter=as_float)
    signed: bool = eqx.field(static=True, default=False)

    def log_density(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        return -(self.standardise(units, mean) ** 2) / 2 - (jnp.log(self.scale) + _LOG_ROOT_TWO_PI)

    def standardise(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        return jnp.subtract(units, mean) * (1 / self.scale)

    def sample(self, mean: ArrayLike, *, key: PRNGKeyArray) -> Float[Array, "..."]:
        """Draw units for each entry of `mean`. They can fall below 0."""
        return as_float(mean) + self.scale * _normals(key, mean, self.scale)

    def checks(self) -> list[Check]:
        return [positive("scale", self.scale)]

    def _faults(self, units: Float[Array, "..."]) -> dict[str, Bool[Array, "..."]]:
        return {} if self.signed else super()._faults(units)


class LogNormalNoise(AbstractNoise):
    """Noise in proportion to demand, with ε standard normal:

        log units = log demand + scale · ε

    Demand is therefore the median of the units, and their mean is exp(scale² / 2) times as much.
    The density is that of the units, not of their logarithm, so it compares with `NormalNoise`'s.

    Attributes:
        scale: In log units: 0.1 is about 10%.
    """

    scale: Scalar = eqx.field(converter=as_float)

    def log_density(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        no_demand = jnp.less_equal(mean, 0)
        density = self._given_log_demand(units, jnp.log(jnp.where(no_demand, 1, mean)))
        return jnp.where(no_demand, -jnp.inf, density)

    def _given_log_demand(self, units: ArrayLike, log_demand: Array) -> Float[Array, "..."]:
        no_units = jnp.less_equal(units, 0)
        log_units = jnp.log(jnp.where(no_units, 1, units))
        residual = (log_units - log_demand) * (1 / self.scale)
        density = -(residual**2) / 2 - log_units - (jnp.log(self.scale) + _LOG_ROOT_TWO_PI)
        return jnp.where(no_units, -jnp.inf, density)

    def standardise(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        # Linear demand can reach 0. The floor keeps the residual finite, and far out.
        return -jnp.log(jnp.maximum(jnp.divide(mean, units), 1e-3)) * (1 / self.scale)

    def sample(self, mean: ArrayLike, *, key: PRNGKeyArray) -> Float[Array, "..."]:
        """Draw units for each entry of `mean`."""
        return as_float(mean) * jnp.exp(self.scale * _normals(key, mean, self.scale))

    def checks(self) -> list[Check]:
        return [positive("scale", self.scale)]

    def _faults(self, units: Float[Array, "..."]) -> dict[str, Bool[Array, "..."]]:
        message = "`units` has a 0, which `LogNormalNoise` cannot give. Use `CountNoise`."
        return super()._faults(units) | {message: units == 0}

    def _why_impossible(self) -> str:
        return _NO_DEMAND.format("LogNormalNoise")


class CountNoise(AbstractNoise):
    """Negative binomial counts, whose mean is demand:

        Var units = demand + dispersion · demand²

    A dispersion of 0 is the Poisson law, and the density and its derivatives are continuous there.
    Units need not be whole: the gamma function stands in for the factorial.

    Attributes:
        dispersion: The squared relative noise that remains at high demand: 0.01 is 10%.
    """

    dispersion: Scalar = eqx.field(converter=as_float, default=0.0)

    def log_density(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        # The gamma functions are written as Stirling's formula and its remainder. Their large
        # terms then cancel on paper, as they would not in rounding at high counts or near Poisson.
        units, mean, dispersion = as_float(units), as_float(mean), self.dispersion
        impossible = (units < 0) | (mean < 0) | ((mean == 0) & (units > 0))
        units = jnp.where(units < 0, 0, units)
        spread = 1 + dispersion * units
        constant = (
            1
            - _LOG_ROOT_TWO_PI
            - jnp.log((units + 1) * spread) / 2
            - _stirling_remainder(1 / (units + 1))
            + _stirling_remainder(dispersion / spread)
            - _stirling_remainder(dispersion)
        )
        rate = jnp.where(mean < 0, 0, mean)
        less, more = jnp.where(rate < units, rate, units), jnp.where(rate < units, units, rate)
        shrink = 1 / (1 + dispersion * less)
        # ln((1 + dispersion · mean) / spread) / dispersion
        push = (rate - units) * shrink * _log1p_over((more - less) * dispersion * shrink)
        rate = jnp.where(mean <= 0, 1, mean)
        top, bottom = rate * spread, (units + 1) * (1 + dispersion * rate)
        excess = (rate - units) - (1 + dispersion * rate)
        # ln(top / bottom), from their exact difference.
        sign = jnp.where(excess > 0, 1, -1)
        pull = sign * jnp.log1p(sign * excess / jnp.where(excess > 0, bottom, top))
        density = constant + units * pull - push
        return jnp.where(impossible, -jnp.inf, density)

    def standardise(self, units: ArrayLike, mean: ArrayLike) -> Float[Array, "..."]:
        # Anscombe's square roots, widened by the dispersion at the two values' geometric mean.
        seen, expected = (jnp.sqrt(jnp.maximum(value, 0) + 3 / 8) for value in (units, mean))
        return 2 * (seen - expected) * jax.lax.rsqrt(1 + self.dispersion * seen * expected)

    def sample(self, mean: ArrayLike, *, key: PRNGKeyArray) -> Float[Array, "..."]:
        """Draw whole units for each entry of `mean`, as floats so that NaN can mark gaps."""
        mean, (mixing, counting) = as_float(mean), jax.random.split(key)
        shape = jnp.broadcast_shapes(mean.shape, self.dispersion.shape)
        dispersion = jnp.where(self.dispersion > 0, self.dispersion, 1)
        factor = dispersion * jax.random.gamma(mixing, 1 / dispersion, shape, mean.dtype)
        rate = mean * jnp.where(self.dispersion > 0, factor, 1)
        return jax.random.poisson(counting, rate).astype(mean.dtype)

    def checks(self) -> list[Check]:
        return [non_negative("dispersion", self.dispersion)]

    def _why_impossible(self) -> str:
        return _NO_DEMAND.format("CountNoise")


def _normals(key: PRNGKeyArray, mean: ArrayLike, scale: Array) -> Array:
    shape = jnp.broadcast_shapes(jnp.shape(mean), scale.shape)
    return jax.random.normal(key, shape, jnp.result_type(mean, scale))


def _stirling_remainder(inverse: Array) -> Array:
    """ln Γ(x) − (x − ½) ln x + x − ½ ln 2π, as a function of 1 / x that is smooth through 0."""
    # Below 10, Γ(x + 1) = x Γ(x) carries x up to where the series holds. `gammaln` would do, but
    # its first two derivatives take several times as long to compile and to run.
    large = inverse < 0.1
    x = 1 / jnp.where(large, 1, inverse)
    near = jnp.where(large, inverse, 1 / (x + 10))
    series = near * polynomial(_STIRLING, near**2)
    climb = math.prod(x + step for step in range(1, 10)) / (x + 10) ** 9
    return series + jnp.where(large, 0, (x + 0.5) * jnp.log1p(10 / x) - 10 - jnp.log(climb))


def _log1p_over(x: Array) -> Array:
    """ln(1 + x) / x, with derivatives that keep their precision through 0."""
    # Nine terms of the series are exact to rounding within this distance of 0.
    small = jnp.abs(x) < float(jnp.finfo(x.dtype).eps) ** (1 / 9)
    terms = [(-1) ** power / (power + 1) for power in range(9)]
    far = jnp.where(small, 1, x)
    return jnp.where(small, polynomial(terms, jnp.where(small, x, 0)), jnp.log1p(far) / far)
