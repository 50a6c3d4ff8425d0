"""Linear equations whose matrix is only ever applied."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._lyapunov import matmul

_Vector = Float[Array, " n"]

# The directions remembered. More cost more at each step, and fewer let a slow mode stall it.
_WINDOW = 24
_MOST_STEPS = 2000


def solve_near_identity(
    rest: Callable[[_Vector], _Vector], target: _Vector, sizes: _Vector, tolerance: float
) -> _Vector:
    """The x with x = target + rest(x), for a linear `rest`. No derivative.

    It minimises the residual, in units of `sizes`, over the last few directions. Unlike a
    restarted GMRES it needs no small dense solve, and applies `rest` in one place only, which
    keeps the program short where `rest` is itself a solver.
    """
    right, tiny = target / sizes, jnp.finfo(target.dtype).tiny
    goal = max(tolerance, 20 * float(jnp.finfo(target.dtype).eps)) * jnp.linalg.norm(right)

    def step(carry: tuple) -> tuple:
        count, solution, residual, direction, directions, images = carry
        image, slot = direction - rest(direction * sizes) / sizes, count % _WINDOW
        overlaps = matmul(images, image).at[slot].set(0)
        image, direction = (
            image - matmul(overlaps, images),
            direction - matmul(overlaps, directions),
        )
        length = jnp.linalg.norm(image) + tiny
        image, direction = image / length, direction / length
        stride = matmul(image, residual)
        # After little progress the residual is nearly in the span already.
        stalled = jnp.abs(stride) < 0.1 * jnp.linalg.norm(residual)
        solution, residual = solution + stride * direction, residual - stride * image
        kept = directions.at[slot].set(direction), images.at[slot].set(image)
        return count + 1, solution, residual, jnp.where(stalled, image, residual), *kept

    blank = jnp.zeros((_WINDOW, right.size), right.dtype)
    going = lambda carry: (carry[0] < _MOST_STEPS) & (jnp.linalg.norm(carry[2]) > goal)
    start = jnp.array(0), jnp.zeros_like(right), right, right, blank, blank
    _, solution, residual, *_ = jax.lax.while_loop(going, step, start)
    return (solution + residual) * sizes
