"""Run a vmapped function over a catalogue, a chunk of series at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_MOST_THREADS = 8
# On the CPU these halve the time to compile, and leave the programs as fast.
_QUICK_COMPILE = ("xla_cpu_use_fusion_emitters", "xla_cpu_enable_concurrency_optimized_scheduler")


def on_cpu(mesh: Mesh | None) -> bool:
    chosen = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def map_chunks(
    function: Callable[[Any], Any],
    load: Callable[[Any], Any],
    chunks: Sequence[Any],
    mesh: Mesh | None,
) -> Iterator[Any]:
    """`function(load(chunk))` for each chunk in order, compiled, as NumPy arrays.

    `load` gives a pytree of NumPy arrays whose first axis, a multiple of the mesh's size, runs
    over series. `function` is compiled once for each shape, so pass the same object every time.
    """
    program, place = _program(function, mesh)
    float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    device, precision = jax.default_device.value, jax.default_matmul_precision.value

    def run(chunk: Any) -> Any:
        # These may come from context managers, which other threads do not see.
        with (
            jax.enable_x64(float64),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            return jax.tree.map(np.asarray, program(jax.tree.map(place, load(chunk))))

    # The first chunk runs alone, so that it is compiled once.
    yield from map(run, chunks[:1])
    # Small scans leave XLA's own threads idle, so chunks run side by side; with two to a core they
    # also stop hopping between threads. Collectives may not overlap.
    threads = min(2 * (os.cpu_count() or 1), _MOST_THREADS) if on_cpu(mesh) and mesh is None else 1
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(run, chunks[1:])
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _program(function: Callable[[Any], Any], mesh: Mesh | None) -> tuple[Callable, Callable]:
    """The compiled function, and the function that puts an array where it runs."""
    options = quick_compile_options() if on_cpu(mesh) else {}
    if mesh is None:
        return jax.jit(function, compiler_options=options), lambda leaf: leaf
    flat = Mesh(mesh.devices.reshape(-1), ("series",))
    split = PartitionSpec("series")
    sharded = jax.shard_map(function, mesh=flat, in_specs=split, out_specs=split, check_vma=False)

    def place(leaf: np.ndarray) -> jax.Array:
        sharding = NamedSharding(flat, split)
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    # Every host gets every result.
    whole = NamedSharding(flat, PartitionSpec())
    return jax.jit(sharded, out_shardings=whole, compiler_options=options), place


@cache
def quick_compile_options() -> dict[str, Any]:
    """Those of the options that this release of XLA has."""
    return {name: False for name in _QUICK_COMPILE if _is_option(name)}


def _is_option(name: str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: False}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
