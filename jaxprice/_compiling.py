"""`filter_jit` with options for the CPU's compiler, wherever JAX accepts them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.core
from jax.extend.core import get_opaque_trace_state

from ._arrays import Arguments, Tree, precisely
from ._catalogue import on_cpu, quick_compile_options


def compiled(
    function: Callable[Arguments, Tree],
    options: Callable[[], dict[str, Any]] = quick_compile_options,
) -> Callable[Arguments, Tree]:
    """The options apply outside any transformation. Within one, the caller's own `jit` rules."""
    plain = eqx.filter_jit(precise := precisely(function))
    tuned = functools.cache(lambda: eqx.filter_jit(precise, compiler_options=options()))  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        return (tuned() if on_cpu(None) and not is_transformed() else plain)(*args, **kwargs)

    return call


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()
