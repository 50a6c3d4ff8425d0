"""The algebraic Riccati equation, ratesᵀ P + P rates + P steering P + payoff = 0."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool

from ..._numerics._implicit import implicit
from ..._numerics._lyapunov import Square, is_stable, matmul, solve_lyapunov
from .._solution import Scalar

# The sign iteration needs about log₂(1 / distance of an eigenvalue from the imaginary axis) steps.
_MAX_SIGN_STEPS = 40


def stabilising_root(rates: Square, steering: Square, payoff: Square) -> Square:
    """The P that makes `rates + steering P` stable, if there is one. Ask `is_root`.

    The columns of [I; P] span the stable subspace of the Hamiltonian matrix. Its sign function
    gives that subspace by inverses alone, where an eigendecomposition would not run on a GPU.
    """
    coefficients = rates, steering, payoff
    rates, steering, payoff = jax.lax.stop_gradient(coefficients)
    size = len(rates)
    pull, push = jnp.linalg.norm(payoff), jnp.linalg.norm(steering)
    balance = jnp.where((pull > 0) & (push > 0), jnp.sqrt(pull) / jnp.sqrt(push), 1)
    hamiltonian = jnp.block([[rates, steering * balance], [-payoff / balance, -rates.T]])
    null = _matrix_sign(hamiltonian) + jnp.eye(2 * size, dtype=rates.dtype)
    orthogonal, triangle = jnp.linalg.qr(null[:, size:])
    root = -balance * solve_triangular(triangle, matmul(orthogonal.T, null[:, :size]))
    root = (root + root.T) / 2
    # One Newton step recovers the digits that the inverses lost.
    root -= _divide(root, (rates, steering), _terms(rates, steering, payoff, root).sum(0))
    error = lambda root, args: _terms(args[0], args[1], args[2], root).sum(0)
    return implicit(root, coefficients, error, _divide)


def _divide(root: Square, coefficients: tuple[Square, ...], target: Square) -> Square:
    """Solve with the equation's Jacobian, which is the closed loop's Lyapunov operator."""
    return solve_lyapunov((coefficients[0] + matmul(coefficients[1], root)).T, -target)


def is_root(rates: Square, steering: Square, payoff: Square, root: Square) -> Bool[Array, ""]:
    """Whether `root` solves the equation and stabilises."""
    terms = _terms(rates, steering, payoff, root)
    tolerance = jnp.sqrt(jnp.finfo(root.dtype).eps) * jnp.abs(terms).max()
    return (jnp.abs(terms.sum(0)).max() <= tolerance) & is_stable(rates + matmul(steering, root))


def escape_margin(rates: Square, steering: Square, root: Square) -> Scalar:
    """Positive if the stabilising root is the limit of ever longer horizons.

    The gap to the root obeys a Bernoulli equation, whose solution from P = 0 exists for all time
    only while I + W P stays regular, W being the closed loop's controllability Gramian. If not,
    letting the state run away earns more than any stabilising policy.
    """
    sizes, axes = jnp.linalg.eigh(solve_lyapunov(rates + matmul(steering, root), steering))
    factor = axes * jnp.sqrt(jnp.maximum(sizes, 0))
    return 1 + jnp.linalg.eigvalsh(matmul(matmul(factor.T, root), factor))[0]


def _terms(rates: Square, steering: Square, payoff: Square, root: Square) -> Array:
    transport = matmul(root, rates)
    return jnp.stack([transport, transport.T, matmul(matmul(root, steering), root), payoff])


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
