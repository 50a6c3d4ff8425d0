"""Loops that suit the device.

An accelerator launches kernels for each turn of a loop, and can fuse what lies within one turn. On
a CPU turns are cheap, and unrolling only makes compiling slower.
"""

from .._catalogue import on_cpu


def steps_in_a_turn(on_accelerator: int) -> int:
    """What to pass as a scan's `unroll`."""
    return 1 if on_cpu(None) else on_accelerator


def search_method() -> str:
    """What to pass as `jnp.searchsorted`'s `method`."""
    return "scan" if on_cpu(None) else "scan_unrolled"
