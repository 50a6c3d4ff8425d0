"""Normal laws of the three price coefficients, very many at a time.

Vector and matrix axes come first, so that every operation is arithmetic on long arrays.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vectors = Float[np.ndarray, "3 *batch"]
Matrices = Float[np.ndarray, "3 3 *batch"]
Scalars = Float[np.ndarray, "*batch"]

# Below the table the tail is a parabola in logs, and above it nothing is cut off.
_TABLE_LOW, _TABLE_HIGH, _TABLE_STEP = -30.0, 8.0, 0.01


class Normal(NamedTuple):
    """A normal law, times exp(log_mass)."""

    mean: Vectors
    covariance: Matrices
    log_mass: Scalars


class Factor(NamedTuple):
    """The function exp(constant + shift·x − x·precision·x / 2), such as a likelihood."""

    shift: Vectors
    precision: Matrices
    constant: Scalars


def times(matrix: Matrices, vector: Vectors) -> Vectors:
    return matrix[:, 0] * vector[0] + matrix[:, 1] * vector[1] + matrix[:, 2] * vector[2]


def dot(left: Vectors, right: Vectors) -> Scalars:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


def diagonal(values: Vectors) -> Matrices:
    return np.eye(3).reshape(3, 3, *[1] * (values.ndim - 1)) * values


def invert(matrix: Matrices) -> tuple[Matrices, Scalars]:
    """The inverse and log determinant of positive definite matrices, through L D Lᵀ.

    Written out for 3 × 3, this is 13 times as fast as `_small_systems.invert` and 20 as LAPACK.
    """
    first = matrix[0, 0]
    a, b = matrix[0, 1] / first, matrix[0, 2] / first
    second = np.maximum(matrix[1, 1] - a * matrix[0, 1], 1e-14 * matrix[1, 1])
    c = (matrix[1, 2] - a * matrix[0, 2]) / second
    third = np.maximum(matrix[2, 2] - b * matrix[0, 2] - c * c * second, 1e-14 * matrix[2, 2])
    d = a * c - b
    inverse = np.empty(matrix.shape)
    inverse[2, 2] = 1 / third
    inverse[1, 2] = inverse[2, 1] = -c / third
    inverse[0, 2] = inverse[2, 0] = d / third
    inverse[1, 1] = 1 / second - c * inverse[1, 2]
    inverse[0, 1] = inverse[1, 0] = d * inverse[1, 2] - a / second
    inverse[0, 0] = 1 / first + a * a / second + d * inverse[0, 2]
    return inverse, np.log(first * second * third)


def as_factor(law: Normal) -> Factor:
    """A law's density, less the 2π that `as_normal` also leaves out."""
    precision, log_determinant = invert(law.covariance)
    shift = times(precision, law.mean)
    return Factor(shift, precision, law.log_mass - (dot(shift, law.mean) + log_determinant) / 2)


def as_normal(*factors: Factor) -> Normal:
    """The product of factors, with its integral as the mass."""
    shift, precision, constant = (reduce(np.add, parts) for parts in zip(*factors, strict=True))
    covariance, log_determinant = invert(precision)
    mean = times(covariance, shift)
    return Normal(mean, covariance, constant + (dot(shift, mean) - log_determinant) / 2)


def blur(factor: Factor, covariance: Matrices) -> Factor:
    """The factor's shape when its centre is in doubt by this covariance, which may be singular."""
    jitter = diagonal(1e-4 * np.einsum("ii...->i...", covariance) + 1e-12)
    tightness, _ = invert(covariance + jitter)
    kept = np.einsum("ij...,jk...->ik...", tightness, invert(tightness + factor.precision)[0])
    precision = np.einsum("ij...,jk...->ik...", kept, factor.precision)
    return Factor(
        times(kept, factor.shift), (precision + precision.swapaxes(0, 1)) / 2, factor.constant
    )


def truncate(law: Normal, direction: Vectors, applies: np.ndarray) -> Normal:
    """Keep the part where direction·x > 0, as a normal law of the same moments and mass."""
    along = times(law.covariance, direction)
    spread = np.sqrt(np.maximum(dot(along, direction), 1e-300))
    z = dot(law.mean, direction) / spread
    log_chance, hazard, shrinkage = (value * applies for value in _tail(z))
    along = along / spread
    covariance = law.covariance - (along * shrinkage)[:, None] * along
    return Normal(law.mean + along * hazard, covariance, law.log_mass + log_chance)


def merge(laws: list[Normal]) -> Normal:
    """One normal law with the moments and mass of a mixture."""
    log_mass = log_sum(np.stack([law.log_mass for law in laws]), 0)[0]
    shares = [np.exp(law.log_mass - log_mass) for law in laws]
    mean = np.sum([share * law.mean for share, law in zip(shares, laws, strict=True)], axis=0)
    covariance = np.zeros((3, *mean.shape))
    for share, law in zip(shares, laws, strict=True):
        away = law.mean - mean
        covariance += share * (law.covariance + away[:, None] * away)
    return Normal(mean, covariance, log_mass)


def log_sum(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """log Σ exp, keeping the axes. SciPy's takes three times as long."""
    top = values.max(axis=axis, keepdims=True)
    return top + np.log(np.exp(values - top).sum(axis=axis, keepdims=True))


def normal_cdf(z: Scalars) -> Scalars:
    return np.exp(_tail(z)[0])


def _tail(z: Scalars) -> tuple[Scalars, Scalars, Scalars]:
    """For a standard normal kept above −z: its log mass, its mean, and 1 − its variance."""
    place = (np.clip(z, _TABLE_LOW, _TABLE_HIGH) - _TABLE_LOW) / _TABLE_STEP
    cell = place.astype(np.intp)
    place -= cell
    log_chance, hazard, shrinkage = (at[cell] + place * rise[cell] for at, rise in _tail_table())
    beyond = np.minimum(z - _TABLE_LOW, 0)
    return log_chance - beyond * (beyond / 2 + _TABLE_LOW), hazard - beyond, shrinkage


@cache
def _tail_table() -> list[tuple[np.ndarray, np.ndarray]]:
    # scipy.special takes three times as long as this table, and 0.3 s to import.
    z = np.arange(_TABLE_LOW, _TABLE_HIGH + 2 * _TABLE_STEP, _TABLE_STEP)
    log_chance = np.log([math.erfc(-value / math.sqrt(2)) / 2 for value in z.tolist()])
    hazard = np.exp(-(z**2) / 2 - log_chance) / math.sqrt(2 * math.pi)
    return [(column, np.diff(column)) for column in (log_chance, hazard, hazard * (hazard + z))]
