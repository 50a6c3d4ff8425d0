"""The non-central χ² density, differentiable in all three arguments.

It holds a Bessel function of real order, which JAX lacks. Debye's uniform expansion
gives the density at a high order, and a stable recurrence brings it down to the order wanted.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from .._numerics._elementary import polynomial

# From order 13 up, this many terms of the expansion are right to 1e-10.
_ORDERS_UP, _TERMS = 14, 8

Values = Float[Array, "..."]


def log_noncentral_chi_square(value: Values, degrees: Values, centrality: Values) -> Values:
    """For a value above 0, and degrees of freedom and a non-centrality of 0 or more."""
    order = degrees / 2 - 1 + _ORDERS_UP
    high, higher = _debye(value, jnp.stack([order, order + 1]), centrality)

    # With p(ν) the density at order ν: value · p(ν − 1) = 2 ν p(ν) + centrality · p(ν + 1).
    def lower(carry: tuple[Values, Values], up: Array) -> tuple[tuple[Values, Values], None]:
        ratio, log_density = carry
        ratio = (degrees + 2 * up + centrality / ratio) / value
        return (ratio, log_density + jnp.log(ratio)), None

    ups = jnp.arange(_ORDERS_UP, dtype=value.dtype)[::-1]
    return jax.lax.scan(lower, (jnp.exp(high - higher), high), ups)[0][1]


def _debye(value: Values, order: Values, centrality: Values) -> Values:
    """The log density in terms of its saddle point, where no large numbers cancel."""
    root = jnp.sqrt(order**2 + centrality * value)
    saddle = value / (order + root)
    exponent = -centrality * (saddle - 1) ** 2 / 2 - order * (saddle - 1 - jnp.log(saddle))
    # A loop, because the second derivatives of the unrolled sum take long to compile.
    add = lambda total, row: (total / root + polynomial(list(row), (order / root) ** 2), None)
    table = _debye_polynomials().astype(root.dtype)
    series, _ = jax.lax.scan(add, jnp.zeros_like(root), table, reverse=True)
    return exponent + jnp.log(series * jax.lax.rsqrt(8 * math.pi * root))


@functools.cache
def _debye_polynomials() -> np.ndarray:
    """Row k holds U_k(t) / t^k in powers of t², by the usual recurrence."""
    t, table, term = Polynomial([0, 1]), np.zeros((_TERMS, _TERMS)), Polynomial([1])
    for k in range(_TERMS):
        table[k, : k + 1] = term.coef[k::2]
        term = t**2 * (1 - t**2) * term.deriv() / 2 + ((1 - 5 * t**2) * term).integ() / 8
    return table
