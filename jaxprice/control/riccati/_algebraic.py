"""The algebraic Riccati equation, ratesᵀ P + P rates + P steering P + payoff = 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._numerics._implicit import implicit
from ..._numerics._lyapunov import Square, is_stable, matmul, solve_lyapunov
from .._solution import Scalar

# The sign iteration needs about log₂(1 / distance of an eigenvalue from the imaginary axis) steps.
_MAX_SIGN_STEPS = 40


class Steering(NamedTuple):
    """The matrix `lever @ response`, kept as its factors.

    Under a cheap control it is huge, and P nearly cancels it. Its rounding would not cancel.
    """

    lever: Float[Array, "states controls"]
    response: Float[Array, "controls states"]

    def times(self, root: Square) -> Square:
        return matmul(self.lever, matmul(self.response, root))


def stabilising_root(rates: Square, steering: Steering, payoff: Square) -> Square:
    """The P that makes `rates + steering P` stable, if there is one. Ask `is_root`.

    The columns of [I; P] span the stable subspace of the Hamiltonian matrix. Its sign function
    gives that subspace by inverses alone, where an eigendecomposition would not run on a GPU.
    """
    coefficients = rates, steering, payoff
    rates, steering, payoff = jax.lax.stop_gradient(coefficients)
    size, whole = len(rates), matmul(*steering)
    pull, push = jnp.linalg.norm(payoff), jnp.linalg.norm(whole)
    balance = jnp.where((pull > 0) & (push > 0), jnp.sqrt(pull) / jnp.sqrt(push), 1)
    hamiltonian = jnp.block([[rates, whole * balance], [-payoff / balance, -rates.T]])
    null = _matrix_sign(hamiltonian) + jnp.eye(2 * size, dtype=rates.dtype)
    orthogonal, triangle = jnp.linalg.qr(null[:, size:])
    root = -balance * solve_triangular(triangle, matmul(orthogonal.T, null[:, :size]))
    root = (root + root.T) / 2

    def newton(_: int, root: Square) -> Square:
        step = _divide(root, (rates, steering), _terms(rates, steering, payoff, root).sum(0))
        return root - (step + step.T) / 2

    # Newton's steps recover the digits that the inverses lost, which a cheap control makes many.
    root = jax.lax.fori_loop(0, 1 if size == 1 else 4, newton, root)
    error = lambda root, args: _terms(args[0], args[1], args[2], root).sum(0)
    return implicit(root, coefficients, error, _divide)


def _divide(root: Square, coefficients: tuple[Any, ...], target: Square) -> Square:
    """Solve with the equation's Jacobian, which is the closed loop's Lyapunov operator."""
    return solve_lyapunov((coefficients[0] + coefficients[1].times(root)).T, -target)


def is_root(rates: Square, steering: Steering, payoff: Square, root: Square) -> Bool[Array, ""]:
    """Whether `root` solves the equation and stabilises."""
    terms = _terms(rates, steering, payoff, root)
    tolerance = jnp.sqrt(jnp.finfo(root.dtype).eps) * jnp.abs(terms).max()
    return (jnp.abs(terms.sum(0)).max() <= tolerance) & is_stable(rates + steering.times(root))


def escape_margin(rates: Square, steering: Steering, root: Square) -> Scalar:
    """Positive if the stabilising root is the limit of ever longer horizons.

    The gap to the root obeys a Bernoulli equation, whose solution from P = 0 exists for all time
    only while I + W P stays regular, W being the closed loop's controllability Gramian. If not,
    letting the state run away earns more than any stabilising policy.
    """
    sizes, axes = jnp.linalg.eigh(solve_lyapunov(rates + steering.times(root), matmul(*steering)))
    factor = axes * jnp.sqrt(jnp.maximum(sizes, 0))
    return 1 + jnp.linalg.eigvalsh(matmul(matmul(factor.T, root), factor))[0]


def _terms(rates: Square, steering: Steering, payoff: Square, root: Square) -> Array:
    transport = matmul(root, rates)
    steered = matmul(matmul(root, steering.lever), matmul(steering.response, root))
    return jnp.stack([transport, transport.T, steered, payoff])


def _matrix_sign(matrix: Square) -> Square:
    tolerance = jnp.sqrt(jnp.finfo(matrix.dtype).eps)

    def unfinished(carry: tuple[Array, Square, Scalar]) -> Array:
        count, _, change = carry
        return (count < _MAX_SIGN_STEPS) & (change > tolerance)

    def newton(carry: tuple[Array, Square, Scalar]) -> tuple[Array, Square, Scalar]:
        count, sign, change = carry
        inverse = jnp.linalg.inv(sign)
        scale = jnp.sqrt(jnp.linalg.norm(inverse) / jnp.linalg.norm(sign))
        scale = jnp.where(change > 0.01, scale, 1)
        new = (scale * sign + inverse / scale) / 2
        return count + 1, new, jnp.linalg.norm(new - sign) / jnp.linalg.norm(new)

    start = jnp.array(0), matrix, jnp.ones((), matrix.dtype)
    return jax.lax.while_loop(unfinished, newton, start)[1]
