"""Convergence diagnostics on split chains (Gelman's R-hat, Geyer's effective sample size)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Gelman's customary limit.
R_HAT_LIMIT = 1.1

Draws = Float[Array, "chain draw *shape"]


def _halves(draws: Draws) -> Draws:
    """Each chain as two, so that one that drifts disagrees with itself."""
    chains, length, *shape = draws.shape
    return draws[:, length % 2 :].reshape(2 * chains, length // 2, *shape)


def sums(*terms: Array, axis: int = 0) -> tuple[Array, ...]:
    """Each array's sum, all in one loop and with no copy of the terms."""
    add = lambda left, right: tuple(map(lax.add, left, right))
    return lax.reduce(terms, (jnp.zeros((), terms[0].dtype),) * len(terms), add, (axis,))


def moments(values: Array, axis: int) -> tuple[Array, Array]:
    """The mean and the variance, in one pass over the draws."""
    origin, count = lax.index_in_dim(values, 0, axis), values.shape[axis]
    total, squares = sums(values - origin, (values - origin) ** 2, axis=axis)
    return origin.squeeze(axis) + total / count, (squares - total**2 / count) / count


def _variances(halves: Draws) -> tuple[Array, Array]:
    """The variance within chains, and the estimate of the whole posterior's."""
    length, (means, variances) = halves.shape[1], moments(halves, 1)
    within = variances.mean(axis=0)
    return within * length / (length - 1), within + means.var(axis=0, ddof=1)


def r_hat(draws: Draws) -> Float[Array, "*shape"]:
    within, whole = _variances(_halves(draws))
    return jnp.sqrt(whole / within)


def effective_sample_size(draws: Draws) -> Float[Array, "*shape"]:
    halves = _halves(draws)
    chains, length = halves.shape[:2]
    within, whole = _variances(halves)
    spectrum = jnp.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    power = jnp.mean(spectrum.real**2 + spectrum.imag**2, axis=0)
    covariance = jnp.fft.irfft(power, axis=0)[: length - length % 2] / length
    correlation = 1 - (within - covariance) / whole
    # Sums of neighbouring lags are positive and falling; where they stop being so is noise.
    pairs = jnp.maximum(lax.cummin(correlation[0::2] + correlation[1::2]), 0)
    total = chains * length
    return total / jnp.maximum(2 * pairs.sum(axis=0) - 1, 1 / jnp.log10(total))
