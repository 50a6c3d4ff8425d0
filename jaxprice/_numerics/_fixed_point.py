from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._implicit import implicit, without_gradient

_Iterate = Float[Array, "*shape"]


def fixed_point(
    step: Callable[[_Iterate, Any], _Iterate],
    start: _Iterate,
    args: Any,
    tolerance: Any,
    max_steps: int,
) -> tuple[_Iterate, Float[Array, ""], Array]:
    """Iterate a contraction. Returns the point, its last relative change and the steps taken.

    Gradients in `args` are implicit, so `step` must not close over traced values. Their linear
    equation contracts at the same rate, and is iterated too. By default optimistix forms its
    matrix: 21 GB for the two tables of 161 × 161 prices in a numerical game.
    """

    def iterate(
        function: Callable[[_Iterate], _Iterate], first: _Iterate, tolerance: Array
    ) -> tuple:
        def unfinished(carry: tuple[_Iterate, Array, Array]) -> Array:
            _, change, count = carry
            return (count < max_steps) & (change > tolerance)

        def advance(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
            old, _, count = carry
            new = function(old)
            size = jnp.abs(new).max() + jnp.finfo(new.dtype).tiny
            return new, jnp.abs(new - old).max() / size, count + 1

        progress = jnp.array(jnp.inf, first.dtype), jnp.array(0)
        return jax.lax.while_loop(unfinished, advance, (first, *progress))

    def gap(point: _Iterate, known: tuple[Any, Array]) -> _Iterate:
        return point - step(point, known[0])

    def solve(point: _Iterate, known: tuple[Any, Array], target: _Iterate) -> _Iterate:
        def invert(linear: Callable[[_Iterate], _Iterate], right: _Iterate) -> _Iterate:
            return iterate(lambda x: x + right - linear(x), right, known[1])[0]

        _, linear = jax.linearize(lambda x: gap(x, known), point)
        return jax.lax.custom_linear_solve(linear, target, invert, invert)

    fixed, start, tolerance = without_gradient((args, start, jnp.asarray(tolerance, start.dtype)))
    point, change, count = iterate(lambda x: step(x, fixed), start, tolerance)
    return implicit(point, (args, tolerance), gap, solve), change, count
