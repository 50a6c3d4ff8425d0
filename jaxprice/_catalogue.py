"""Run a vmapped function over a catalogue, a chunk of series at a time."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._kept_programs import already_traced

_MOST_THREADS = 8
# Chunks that may be finished and not yet taken.
_CHUNKS_AHEAD = 64
# On the CPU these halve the time to compile, and leave the programs as fast.
_QUICK_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Handing small sums to a library costs more than the sums.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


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

    The work starts at once, in other threads, so the caller can do its own before it iterates.

    `load` gives a pytree of NumPy arrays whose first axis, a multiple of the mesh's size, runs
    over series, or `None` to skip the chunk. `function` is compiled once for each shape, so pass
    the same object every time.
    """
    run, cores = _runner(function, load, mesh), os.cpu_count() or 1
    # Collectives must come in one order on every host, so a mesh has one thread.
    early = late = _threads("device", 1)
    if on_cpu(mesh) and mesh is None:
        # Until the caller waits, it keeps a core. Small scans leave XLA's own threads idle, so
        # chunks run side by side; with two to a core they also stop hopping between threads.
        early = _threads("early", min(max(cores - 1, 1), _MOST_THREADS))
        late = _threads("late", min(2 * cores, _MOST_THREADS))
    started = deque(early.submit(run, chunk) for chunk in chunks[:_CHUNKS_AHEAD])

    def results() -> Iterator[Any]:
        try:
            for at in range(len(started) if late is not early else 0):
                if started[at].cancel():
                    started[at] = late.submit(run, chunks[at])
            for chunk in chunks[_CHUNKS_AHEAD:]:
                started.append(late.submit(run, chunk))
                yield started.popleft().result()
            while started:
                yield started.popleft().result()
        finally:
            for future in started:
                future.cancel()

    return results()


def compile_ahead(function: Callable[[Any], Any], example: Any, mesh: Mesh | None) -> None:
    """Get ready for chunks like `example`, in another thread. An error waits for `map_chunks`."""
    if mesh is None:
        program = _program(function, None, on_cpu(None))
        with_settings = _with_settings(program.prepare)
        _threads("compiling", 2).submit(with_settings, example)


def _runner(function: Callable, load: Callable, mesh: Mesh | None) -> Callable[[Any], Any]:
    program = _program(function, mesh, on_cpu(mesh))

    def run(chunk: Any) -> Any:
        inputs = load(chunk)
        return None if inputs is None else jax.tree.map(np.asarray, program(inputs))

    return _with_settings(run)


def _settings() -> tuple[bool, Any, Any]:
    float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    return float64, jax.default_device.value, jax.default_matmul_precision.value


def _with_settings(task: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The settings may come from context managers, which other threads do not see."""
    float64, device, precision = _settings()

    def run(argument: Any) -> Any:
        with (
            jax.enable_x64(float64),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            return task(argument)

    return run


@cache
def _threads(name: str, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, f"jaxprice-{name}")


class _Program:
    """A function that is compiled once for each shape, however many threads call it at once."""

    def __init__(self, function: Callable[[Any], Any], mesh: Mesh | None, is_cpu: bool) -> None:
        self.function, self.is_cpu = function, is_cpu
        self.mesh = None if mesh is None else Mesh(mesh.devices.reshape(-1), ("series",))
        self.locks: dict[str, threading.Lock] = {}
        self.ready: dict[str, Callable] = {}

    def __call__(self, inputs: Any) -> Any:
        program, result = self.prepare(inputs)
        return self._run(program, inputs) if result is None else result

    def prepare(self, inputs: Any) -> tuple[Callable, Any]:
        """The program for these shapes, and its result if it had to run in order to compile."""
        leaves, tree = jax.tree.flatten(inputs)
        signature = repr((tree, [(leaf.shape, leaf.dtype.str) for leaf in leaves], _settings()))
        with self.locks.setdefault(signature, threading.Lock()):
            if signature in self.ready:
                return self.ready[signature], None
            keeps = self.is_cpu and self.mesh is None
            traced = already_traced(self.function, inputs, signature) if keeps else None
            program = self._jit(traced or self.function)
            result, self.ready[signature] = self._run(program, inputs), program
        return program, result

    def _run(self, program: Callable, inputs: Any) -> Any:
        if self.mesh is not None:
            sharding = NamedSharding(self.mesh, PartitionSpec("series"))
            place = lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__)
            inputs = jax.tree.map(place, inputs)
        return program(inputs)

    def _jit(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        options = quick_compile_options() if self.is_cpu else {}
        if self.mesh is None:
            return jax.jit(function, compiler_options=options)
        split = PartitionSpec("series")
        sharded = jax.shard_map(
            function, mesh=self.mesh, in_specs=split, out_specs=split, check_vma=False
        )
        # Every host gets every result.
        whole = NamedSharding(self.mesh, PartitionSpec())
        return jax.jit(sharded, out_shardings=whole, compiler_options=options)


_program = cache(_Program)


@cache
def quick_compile_options() -> dict[str, Any]:
    return known_options(_QUICK_COMPILE)


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that this release of XLA has."""
    return {name: value for name, value in options.items() if _is_option(name, value)}


def _is_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
