import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")
Scalar: TypeAlias = Float[Array, ""]
Numbers: TypeAlias = Float[Array | np.ndarray, "..."] | float


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and else NumPy, which needs no compiling."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def precisely(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """The function with its matrix products at full precision, unless the caller has chosen one.

    A GPU otherwise rounds a float32 product's factors to 10 bits. This reaches users' code too.
    """

    @functools.wraps(function)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return precise


def as_float(value: Any) -> Float[Array, "..."]:
    """A floating array that is not weakly typed, so that equal shapes share compiled code."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        value = jnp.asarray(value)
        floating = jnp.issubdtype(value.dtype, jnp.floating)
        return jnp.asarray(value, dtype=value.dtype if floating else float)
    if value is None:
        raise TypeError("Expected a number, got None.")
    value = np.asarray(value)
    dtype = value.dtype if value.dtype == np.float32 else jnp.result_type(float)
    return jax.device_put(value.astype(dtype))


def as_arrays(tree: Tree) -> Tree:
    """Turn a pytree's Python and NumPy floats into arrays. Integers stay static: they are sizes."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float | np.floating):
            return as_float(leaf)
        if isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return as_float(leaf)
        return leaf

    return jax.tree.map(convert, tree)


def as_box(bounds: tuple[Any, Any]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """`(low, high)` as two arrays of one shape. `None` stands for no bound."""
    low, high = bounds
    low, high = jnp.broadcast_arrays(
        as_float(-np.inf if low is None else low), as_float(np.inf if high is None else high)
    )
    return low, high


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is unknown until the compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def tree_where(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sqrt(max(value, 0)), with a derivative of 0 rather than infinity at 0."""
    at_floor = value <= 0
    return jnp.where(at_floor, 0, jnp.sqrt(jnp.where(at_floor, 1, value)))


def annuity(rate: Float[Array, "..."], length: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """∫ exp(−rate t) dt from 0 to `length`, smooth through a rate of 0."""
    exponent = rate * length
    small = jnp.abs(exponent) < 1e-5
    safe = jnp.where(small, 1, exponent)
    return length * jnp.where(small, 1 - exponent / 2 + exponent**2 / 6, -jnp.expm1(-safe) / safe)


def optional_array(value: Any) -> Float[Array, "..."] | None:
    return None if value is None else as_float(value)
