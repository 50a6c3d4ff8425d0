"""Compiles a simulation, and turns what went wrong in it into an error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._checks import Check
from .._results import RESULTS


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return eqx.filter_jit(function)


def all_finite(outputs: Any) -> Check:
    return Check(
        jnp.stack([~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs)]),
        "A simulated path met NaN or infinity. Check that the problem's parameters, the policy "
        "and any value function are finite wherever the state can go, and try a smaller `dt`.",
        RESULTS.nonfinite,
    )
