import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._lyapunov import matmul
from ._solution import Control, Scalar, State


def _with_constant(state: State) -> Float[Array, " n+1"]:
    return jnp.concatenate([jnp.ones(1, state.dtype), jnp.atleast_1d(state)])


class AffinePolicy(eqx.Module):
    """control = coefficients · [1, state]."""

    coefficients: Float[Array, "*control n+1"]

    def __call__(self, state: State, time: Scalar) -> Control:
        if state.ndim == 0:
            return self.coefficients[..., 0] + self.coefficients[..., 1] * state
        return self.coefficients[..., 0] + matmul(self.coefficients[..., 1:], state)


class QuadraticValue(eqx.Module):
    """value = [1, state] · matrix · [1, state], with a symmetric matrix for each player."""

    matrix: Float[Array, "*players n+1 n+1"]

    def __call__(self, state: State, time: Scalar) -> Float[Array, " *players"]:
        matrix = self.matrix
        if state.ndim == 0:
            return matrix[..., 0, 0] + state * (2 * matrix[..., 0, 1] + state * matrix[..., 1, 1])
        extended = _with_constant(state)
        return matmul(matmul(matrix, extended), extended)
