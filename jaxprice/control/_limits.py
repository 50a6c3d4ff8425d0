"""Finds where a problem that declares no `state_limits` stops being finite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._solution import Scalar


def last_finite(is_finite: Callable[[Scalar], Array], inside: Scalar, outside: Scalar) -> Scalar:
    """By bisection, to the last digit."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        good = is_finite(middle)
        return jnp.where(good, middle, bracket[0]), jnp.where(good, bracket[1], middle)

    return jax.lax.fori_loop(0, 64, halve, (inside, outside))[0]
