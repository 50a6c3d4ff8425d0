"""Compiles a simulation, and turns what went wrong in it into an error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from .._arrays import precisely
from .._catalogue import on_cpu
from .._checks import Check
from .._results import RESULTS

# XLA keeps to 256-bit vectors unless told otherwise. A CPU without wider ones ignores this.
_WIDE_VECTORS: dict[str, Any] = {"compiler_options": {"xla_cpu_prefer_vector_width": 512}}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`filter_jit`, with wide vectors wherever JAX accepts options: outside any transformation."""
    function = precisely(function)
    plain, wide = eqx.filter_jit(function), eqx.filter_jit(function, **_WIDE_VECTORS)

    def call(*arguments: Any) -> Any:
        return (wide if on_cpu(None) and not is_transformed() else plain)(*arguments)

    return call


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def all_finite(outputs: Any) -> Check:
    return Check(
        jnp.stack([~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs)]),
        "A simulated path met NaN or infinity. Check that the problem's parameters, the policy "
        "and any value function are finite wherever the state can go, and try a smaller `dt`.",
        RESULTS.nonfinite,
    )
