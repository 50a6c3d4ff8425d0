"""Lyapunov equations by doubling: matrix products and one inverse, so they run on any device."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Square = Float[Array, "n n"]

# 2⁶⁰ terms of the series: more than any float can tell from a matrix on the edge of stability.
_MAX_DOUBLINGS = 60


def solve_lyapunov(rates: Square, source: Square) -> Square:
    """The X with `rates X + X ratesᵀ + source = 0`, for stable `rates`. Gradients are implicit."""
    if rates.shape == (1, 1):
        return -source / (2 * rates)
    if len(rates) <= 3:
        identity = jnp.eye(len(rates), dtype=rates.dtype)
        system = jnp.kron(rates, identity) + jnp.kron(identity, rates)
        return -jnp.linalg.solve(system, source.reshape(-1)).reshape(source.shape)
    frozen = jax.lax.stop_gradient(rates)
    return jax.lax.custom_linear_solve(
        lambda x: -(matmul(rates, x) + matmul(x, rates.T)),
        source,
        solve=lambda _, right: _sum_series(frozen, right)[0],
        transpose_solve=lambda _, right: _sum_series(frozen.T, right)[0],
    )


def is_stable(rates: Square) -> Bool[Array, ""]:
    """Whether every eigenvalue has a negative real part."""
    if rates.shape == (1, 1):
        return rates[0, 0] < 0
    rates = jax.lax.stop_gradient(rates)
    return _sum_series(rates, jnp.zeros_like(rates))[1]


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, where a GPU would by default round to ten bits."""
    return jnp.matmul(left, right, precision="highest")


def _sum_series(rates: Square, source: Square) -> tuple[Square, Bool[Array, ""]]:
    """Cayley's transform turns the equation into X = step X stepᵀ + first, a geometric series."""
    identity = jnp.eye(len(rates), dtype=rates.dtype)
    shift = jnp.mean(jnp.abs(jnp.diag(rates)))
    shift = jnp.where(shift > 0, shift, 1)
    inverse = jnp.linalg.inv(shift * identity - rates)
    step = 2 * shift * inverse - identity
    first = 2 * shift * matmul(matmul(inverse, source), inverse.T)
    negligible = jnp.finfo(rates.dtype).eps

    def unfinished(carry: tuple[Array, Square, Square]) -> Array:
        count, step, _ = carry
        size = jnp.sum(step**2)
        return (count < _MAX_DOUBLINGS) & (size > negligible) & (size < 1 / negligible**4)

    def double(carry: tuple[Array, Square, Square]) -> tuple[Array, Square, Square]:
        count, step, total = carry
        return count + 1, matmul(step, step), total + matmul(matmul(step, total), step.T)

    _, step, total = jax.lax.while_loop(unfinished, double, (jnp.array(0), step, first))
    return total, jnp.sum(step**2) <= negligible
