"""Compiles a simulation, and turns what went wrong in it into an error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .. import _compiling
from .._checks import Check
from .._compiling import is_transformed as is_transformed
from .._results import RESULTS


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # XLA keeps to 256-bit vectors unless told otherwise. A CPU without wider ones ignores this.
    return _compiling.compiled(function, lambda: {"xla_cpu_prefer_vector_width": 512})


def all_finite(outputs: Any) -> Check:
    return Check(
        jnp.stack([~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs)]),
        "A simulated path met NaN or infinity. Check that the problem's parameters, the policy "
        "and any value function are finite wherever the state can go, and try a smaller `dt`.",
        RESULTS.nonfinite,
    )
