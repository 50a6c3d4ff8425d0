"""Loops that suit the device.

An accelerator launches kernels for each turn of a loop, and can fuse what lies within one turn. On
a CPU turns are cheap, and unrolling only makes compiling slower.
"""

from collections.abc import Callable
from typing import Any

import jax

from .._catalogue import on_cpu


def steps_in_a_turn(on_accelerator: int) -> int:
    """What to pass as a scan's `unroll`."""
    return 1 if on_cpu(None) else on_accelerator


def search_method() -> str:
    """What to pass as `jnp.searchsorted`'s `method`."""
    return "scan" if on_cpu(None) else "scan_unrolled"


def scan(step: Callable, start: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """For a step so small that it would cost no more than its launch."""
    return jax.lax.scan(step, start, inputs, reverse=reverse, unroll=steps_in_a_turn(16))


def map_rows(function: Callable, inputs: Any) -> Any:
    """One row at a time on a CPU, which keeps the work in its cache, and else all at once."""
    return jax.lax.map(function, inputs) if on_cpu(None) else jax.vmap(function)(inputs)
