"""The law of one coordinate of the state: its density, distribution function and quantiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, ndtr, ndtri
from jax.scipy.stats import gamma, norm
from jaxtyping import Array, Float

from ..control._solution import Scalar


class GammaLaw(eqx.Module):
    """A Gamma law, shifted, and mirrored for a negative skewness. It is normal at skewness 0."""

    mean: Scalar
    deviation: Scalar
    skewness: Scalar

    def pdf(self, state: Scalar) -> Scalar:
        score, (near_normal, shape, sign) = self._score(state), self._form()
        skewed = jnp.sqrt(shape) * gamma.pdf(shape + sign * score * jnp.sqrt(shape), shape)
        normal, slope = jax.jvp(self._normal_score, (score,), (jnp.ones_like(score),))
        density = jnp.where(near_normal, norm.pdf(normal) * slope, skewed) / self._scale()
        return jnp.where(self.deviation > 0, density, jnp.where(score == 0, jnp.inf, 0))

    def cdf(self, state: Scalar) -> Scalar:
        score, (near_normal, shape, sign) = self._score(state), self._form()
        inner = gammainc(shape, jnp.maximum(shape + sign * score * jnp.sqrt(shape), 0))
        skewed = jnp.where(sign > 0, inner, 1 - inner)
        share = jnp.where(near_normal, ndtr(self._normal_score(score)), skewed)
        return jnp.where(self.deviation > 0, share, score >= 0)

    def quantile(self, probability: Scalar) -> Scalar:
        near_normal, shape, sign = self._form()
        standard = _gamma_quantile(shape, jnp.where(sign > 0, probability, 1 - probability))
        normal = ndtri(probability)
        cornish_fisher = normal + self.skewness * (normal**2 - 1) / 6
        score = jnp.where(near_normal, cornish_fisher, sign * (standard - shape) / jnp.sqrt(shape))
        return self.mean + self.deviation * score

    def _scale(self) -> Scalar:
        return jnp.where(self.deviation > 0, self.deviation, 1)

    def _score(self, state: Scalar) -> Scalar:
        return (state - self.mean) / self._scale()

    def _normal_score(self, score: Scalar) -> Scalar:
        score = jnp.clip(score, -40, 40)
        return score - self.skewness * (score**2 - 1) / 6

    def _form(self) -> tuple[Array, Scalar, Scalar]:
        # The Gamma functions lose digits as 1 / skewness², and the expansion errs as skewness².
        near_normal = jnp.abs(self.skewness) < 3 * jnp.finfo(self.mean.dtype).eps ** 0.25
        shape = 4 / jnp.where(near_normal, 1, self.skewness) ** 2
        return near_normal, shape, jnp.where(self.skewness < 0, -1, 1).astype(shape.dtype)


def _gamma_quantile(shape: Scalar, probability: Scalar) -> Scalar:
    """Bisection on the logarithm. It is 0 where it would underflow."""
    import optimistix as optx

    gap = lambda log, args: gammainc(args[0], jnp.exp(log)) - args[1]
    eps, floor = float(jnp.finfo(shape.dtype).eps), jnp.log(jnp.finfo(shape.dtype).tiny) / 2
    top = jax.lax.stop_gradient(jnp.log(shape + 10 * jnp.sqrt(shape) + 40))
    vanishes = gap(floor, (shape, probability)) >= 0
    args = jnp.where(vanishes, 1, shape), jnp.where(vanishes, 0.5, probability)
    method, ends = optx.Bisection(eps, eps, flip=False), {"lower": floor, "upper": top}  # pyright: ignore
    found = optx.root_find(gap, method, top - 1, args, ends, max_steps=64, throw=False)
    return jnp.where(vanishes, 0, jnp.exp(found.value))


class TabulatedLaw(eqx.Module):
    """A law whose distribution function is linear between `edges`, where it equals `below`."""

    edges: Float[Array, " cells+1"]
    below: Float[Array, " cells+1"]

    def pdf(self, state: Scalar) -> Scalar:
        widths = jnp.diff(self.edges)
        density = jnp.diff(self.below) / jnp.where(widths > 0, widths, 1)
        centres = self.edges[:-1] + widths / 2
        inside = (state >= self.edges[0]) & (state <= self.edges[-1])
        at_point = self.edges[0] == self.edges[-1]
        return jnp.where(
            inside, jnp.where(at_point, jnp.inf, jnp.interp(state, centres, density)), 0
        )

    def cdf(self, state: Scalar) -> Scalar:
        return jnp.where(state >= self.edges[-1], 1, jnp.interp(state, self.edges, self.below))

    def quantile(self, probability: Scalar) -> Scalar:
        return jnp.interp(probability, self.below, self.edges)
