"""Run the likelihood over a catalogue: a few padded shapes, bounded memory, many devices."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._candidates import log_adaptation_range, slow_persistence
from ._design import Design
from ._evidence import Evidence, weigh
from ._kalman import Observations

# Periods times series in one call on one device. Work space is about 30 kB for each.
_CPU_CHUNK = 2048
_ACCELERATOR_CHUNK = 65536
_MOST_THREADS = 8
# Compiling another length costs about as much as fitting this many periods.
_COMPILE_COST = 150_000

_PER_FORM = ("is_linear", "is_log_price", "response", "log_odds")
_FORM_AXES = Observations(*(0 if name in _PER_FORM else None for name in Observations._fields))
_weigh_chunk = jax.vmap(jax.vmap(weigh, in_axes=(_FORM_AXES,)))


def gather_evidence(
    designs: Sequence[Design], mesh: Mesh | None, progress: Callable[[int, int], None] | None
) -> Evidence:
    """The evidence of every design, as numpy arrays shaped [series, form, ...].

    `weight` is a list, as its length differs between series.
    """
    on_cpu = (jax.devices()[0] if mesh is None else mesh.devices.flat[0]).platform == "cpu"
    chunks = list(_chunks(designs, on_cpu, 1 if mesh is None else mesh.size))
    program, place = _program(mesh)
    dtype = jax.dtypes.canonicalize_dtype(float)

    def run(chunk: tuple[int, int, np.ndarray]) -> Evidence:
        length, size, members = chunk
        rows = [_observations(designs[index], length) for index in members]
        rows += rows[-1:] * (size - len(rows))
        batch = Observations(*(np.array(field, dtype) for field in zip(*rows, strict=True)))
        # The setting may come from a context manager, which other threads do not see.
        with jax.enable_x64(dtype == np.float64):
            return Evidence(*(np.asarray(leaf)[: len(members)] for leaf in program(place(batch))))

    fields: dict[str, np.ndarray] = {}
    weights: list[np.ndarray] = [np.empty(0)] * len(designs)
    done = 0
    # Small scans leave XLA's own threads idle, so chunks run side by side. Collectives may not.
    threads = min(os.cpu_count() or 1, _MOST_THREADS) if on_cpu and mesh is None else 1
    for (_, _, members), result in zip(chunks, _in_order(run, chunks, threads), strict=True):
        for name, value in zip(Evidence._fields[:-1], result, strict=False):
            if name not in fields:
                fields[name] = np.empty((len(designs), *value.shape[1:]), value.dtype)
            fields[name][members] = value
        for index, weight in zip(members, result.weight, strict=True):
            weights[index] = weight[:, -designs[index].end :].copy()
        done += len(members)
        if progress is not None:
            progress(done, len(designs))
    return Evidence(**fields, weight=weights)


def _in_order(run: Callable, chunks: list, threads: int) -> Iterator[Evidence]:
    # The first chunk runs alone, so that it is compiled once.
    yield run(chunks[0])
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(run, chunks[1:])
    finally:
        pool.shutdown(cancel_futures=True)


def _chunks(
    designs: Sequence[Design], on_cpu: bool, devices: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Padded length, padded size and members. Short series join longer ones where that is cheap."""
    ends = np.array([design.end for design in designs])
    lengths = np.maximum(128, 2 ** np.ceil(np.log2(ends))).astype(int)
    lengths = np.where((lengths > 256) & (ends <= lengths * 3 // 4), lengths * 3 // 4, lengths)
    longer = lengths.max()
    for length in np.unique(lengths)[::-1]:
        members = lengths == length
        if members.sum() * (longer - length) < _COMPILE_COST:
            lengths[members] = longer
        else:
            longer = length
    for length in np.unique(lengths).tolist():
        members = np.flatnonzero(lengths == length)
        size = max((_CPU_CHUNK if on_cpu else _ACCELERATOR_CHUNK) // length, 1)
        if not on_cpu:
            size = min(size, 4 ** int(np.ceil(np.log2(max(len(members) / devices, 16)) / 2)))
        size *= devices
        for first in range(0, len(members), size):
            yield length, size, members[first : first + size]


@cache
def _program(mesh: Mesh | None) -> tuple[Callable, Callable]:
    """The compiled fit, and the function that puts a chunk where it runs."""
    if mesh is None:
        return jax.jit(_weigh_chunk), lambda batch: batch
    flat = Mesh(mesh.devices.reshape(-1), ("series",))
    split = PartitionSpec("series")
    sharded = jax.shard_map(
        _weigh_chunk, mesh=flat, in_specs=split, out_specs=split, check_vma=False
    )

    def place(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(
            leaf.shape, NamedSharding(flat, split), leaf.__getitem__
        )

    # Every host gets every result, since pooling needs them all.
    program = jax.jit(sharded, out_shardings=NamedSharding(flat, PartitionSpec()))
    return program, lambda batch: jax.tree.map(place, batch)


def _observations(design: Design, length: int) -> Observations:
    end = design.end

    def padded(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        result = np.full((*values.shape[:-1], length), fill)
        result[..., length - end :] = values[..., :end]
        return result

    log_price = np.log(design.price[:end])
    return Observations(
        is_linear=(1, 0, 0),
        is_log_price=(0, 0, 1),
        response=padded(design.responses()),
        log_odds=padded(design.log_odds()),
        price=padded(design.price, 1.0),
        started=padded(np.ones(end)),
        observed=padded(design.observed),
        trusted=padded(design.trusted()),
        controls=padded(design.controls(np.arange(end)).T).T,
        control_spread=design.layout.spread,
        is_yearly=design.layout.is_yearly,
        log_start=(log_price[0] + log_price[:13].mean()) / 2,
        log_start_spread=max(log_price.std(), 0.05),
        log_adaptation_range=log_adaptation_range(design.layout.periods_per_year),
        slow_persistence=slow_persistence(design.layout.periods_per_year),
    )
