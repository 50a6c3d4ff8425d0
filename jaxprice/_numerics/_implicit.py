"""Derivatives: of a solution from the equation that it solves, and along a direction."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


def without_gradient(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def along(
    function: Callable[[Array], Array], point: Array, direction: Array
) -> tuple[Array, Array]:
    """The first and second derivatives along `direction`, with no Hessian formed."""
    slope = lambda moved: jax.jvp(function, (moved,), (direction,))[1]
    return jax.jvp(slope, (point,), (direction,))


def implicit(
    root: Array,
    args: Any,
    equation: Callable[[Array, Any], Array],
    solve: Callable[[Array, Any, Array], Array] | None = None,
) -> Array:
    """`root`, with the derivatives in `args` that keep `equation(root, args)` at 0.

    `solve(root, args, target)` applies the inverse of the equation's Jacobian, by default as a
    dense matrix for a vector `root`. Neither function may close over traced values. Unlike in
    `jax.lax.custom_root`, neither is traced until a derivative is asked for, so a plain solve does
    not pay to compile them.
    """
    dense = lambda root, args, target: jnp.linalg.solve(jax.jacfwd(equation)(root, args), target)
    return _root(jax.lax.stop_gradient(root), args, equation=equation, solve=solve or dense)


@eqx.filter_custom_jvp
def _root(root: Array, args: Any, *, equation: Callable, solve: Callable) -> Array:
    return root


@_root.def_jvp
def _root_jvp(
    primals: Any, tangents: Any, *, equation: Callable, solve: Callable
) -> tuple[Array, Array]:
    root, args = primals
    root = _root(root, args, equation=equation, solve=solve)
    _, change = eqx.filter_jvp(lambda moved: equation(root, moved), (args,), (tangents[1],))
    return root, jnp.zeros_like(root) if change is None else solve(root, args, -change)
