"""Elementary functions as short series, good to rounding on the ranges that simulation needs.

XLA's own must handle every input, and on a CPU in float64 they are not vectorised: its
logarithm takes 3.6 times as long, and its sine and cosine 10 times.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def polynomial(coefficients: Sequence[float], value: Array) -> Array:
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * value + coefficient
    return total


def divide(numerator: Array, denominator: Array) -> Array:
    """A quotient that XLA will fuse. It ends a fusion at any true division that is used twice."""
    return numerator * (1 / denominator)


def mean_decay(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − exp(−x)) / x, smooth through 0. With `annuity`, a simulation takes 10% longer."""
    small = jnp.abs(exponent) < 0.25
    powers = range(6 if exponent.dtype == jnp.float32 else 12)
    series = [(-1) ** k / math.factorial(k + 1) for k in powers]
    near, far = jnp.where(small, exponent, 0), jnp.where(small, 1, exponent)
    return jnp.where(small, polynomial(series, near), divide(1 - jnp.exp(-far), far))


def cosine_and_sine(angle: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """For angles within ±π/2."""
    powers = range(6 if angle.dtype == jnp.float32 else 11)
    even, odd = ([(-1) ** k / math.factorial(2 * k + first) for k in powers] for first in (0, 1))
    return polynomial(even, angle * angle), angle * polynomial(odd, angle * angle)


@jax.custom_jvp
def logarithm(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """For finite values above 0."""
    dtype, bits = value.dtype, jnp.finfo(value.dtype).nmant
    integer, terms = (np.int32, 4) if dtype == jnp.float32 else (np.int64, 10)
    # Split into 2^exponent · mantissa, with the mantissa between √½ and √2.
    lowest = np.asarray(0.5**0.5, dtype).view(integer)
    raw = jax.lax.bitcast_convert_type(value, integer) - lowest
    mantissa = jax.lax.bitcast_convert_type((raw & (2**bits - 1)) + lowest, dtype)
    ratio = divide(mantissa - 1, mantissa + 1)
    series = polynomial([2 / (2 * k + 1) for k in range(terms)], ratio * ratio)
    return (raw >> bits).astype(jnp.int32).astype(dtype) * math.log(2) + ratio * series


logarithm.defjvps(lambda tangent, _, value: divide(tangent, value))


@jax.custom_jvp
def inverse_sinh(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Good to rounding in absolute terms, for values whose square is finite."""
    return jnp.sign(value) * logarithm(jnp.abs(value) + jnp.sqrt(1 + value * value))


inverse_sinh.defjvps(lambda tangent, _, value: tangent * jax.lax.rsqrt(1 + value * value))

_NORMAL_RANGE = (-0.9, 6.7)


def normal_to_exponential(normal: Float[Array, "..."]) -> Float[Array, "..."]:
    """−ln P(Z > normal), from −0.9 to the largest normal drawn. It is constant below that."""
    low, high = _NORMAL_RANGE
    position = (jnp.maximum(normal, low) - (high + low) / 2) * (2 / (high - low))
    return polynomial(_tail_coefficients(14 if normal.dtype == jnp.float32 else 28), position)


@functools.cache
def _tail_coefficients(degree: int) -> list[float]:
    exact = np.vectorize(lambda normal: -math.log(math.erfc(normal / 2**0.5) / 2))
    fit = np.polynomial.Chebyshev.interpolate(exact, degree, _NORMAL_RANGE)
    return np.polynomial.chebyshev.cheb2poly(fit.coef).tolist()
