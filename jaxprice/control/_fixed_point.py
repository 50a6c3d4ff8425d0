from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Point = Float[Array, "*shape"]


def fixed_point(
    step: Callable[[Point], Point], start: Point, tolerance: Array | float, max_steps: int
) -> tuple[Point, Float[Array, ""], Array]:
    """Iterate a contraction. Returns the point, its last relative change and the steps taken.

    Gradients are implicit. Their linear equation contracts at the same rate, and is iterated too.
    """

    def iterate(function: Callable[[Point], Point], first: Point) -> tuple[Point, tuple]:
        def unfinished(carry: tuple[Point, tuple[Array, Array]]) -> Array:
            change, count = carry[1]
            return (count < max_steps) & (change > tolerance)

        def advance(carry: tuple[Point, tuple[Array, Array]]) -> tuple[Point, tuple]:
            old, (_, count) = carry
            new = function(old)
            size = jnp.abs(new).max() + jnp.finfo(new.dtype).tiny
            return new, (jnp.abs(new - old).max() / size, count + 1)

        # The count is a float because `custom_root` cannot differentiate past integers.
        progress = jnp.array(jnp.inf, first.dtype), jnp.zeros((), first.dtype)
        return jax.lax.while_loop(unfinished, advance, (first, progress))

    def invert(linear: Callable[[Point], Point], target: Point) -> Point:
        return iterate(lambda x: x + target - linear(x), target)[0]

    point, (change, count) = jax.lax.custom_root(
        lambda x: x - step(x),
        jax.lax.stop_gradient(start),
        lambda gap, first: iterate(lambda x: x - gap(x), first),
        lambda linear, target: jax.lax.custom_linear_solve(linear, target, invert, invert),
        has_aux=True,
    )
    return point, change, count.astype(int)
