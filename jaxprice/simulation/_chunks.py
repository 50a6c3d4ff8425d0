"""Splits the paths into chunks that fit the caches, and the chunks over devices.

This runs inside one compiled, differentiable program. A catalogue's chunks come from the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Integer

from .._catalogue import on_cpu
from .._errors import InputError
from ._derivative_mode import with_cheapest_derivative
from ._kernel import LANES
from ._noise import Noise, seed_from
from ._plan import Plan
from ._products import widest_product

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Index = Integer[Array, ""]

# Numbers of state, or of the policy's widest layer, in one chunk. A CPU wants them in its caches,
# an accelerator wants many.
_CPU_CHUNK = 2**17
_ACCELERATOR_CHUNK = 2**22


class Chunks(NamedTuple):
    """Each of `devices` takes `rounds` chunks of `size`, which together cover `samples` paths."""

    samples: int
    size: int
    rounds: int
    devices: int

    def paths(self, plan: Plan, index: Index) -> tuple[Float[Array, "size *state"], Noise]:
        """The starts and the noise of the chunk numbered `index`."""
        index = index.astype(jnp.uint32)
        low = index * jnp.uint32(self.size) + jnp.arange(self.size, dtype=jnp.uint32)
        high = jnp.zeros_like(index)
        if self.samples > 2**31 and self.size > 1:
            high = index >> (33 - self.size.bit_length())
        noise = Noise(seed_from(plan.key), low, high, jnp.asarray(0))
        if plan.starts_differ:
            return jnp.take(plan.start, low, axis=0, mode="clip"), noise
        return jnp.broadcast_to(plan.start, (self.size, *plan.start.shape)), noise

    def wanted(self, index: Index) -> Bool[Array, " size"]:
        """Which paths of a chunk were asked for. The rest are padding."""
        full, rest = divmod(self.samples, self.size)
        return (index < full) | ((index == full) & (jnp.arange(self.size) < rest))


def as_chunk_size(size: Any) -> int | None:
    if size is not None and not (isinstance(size, int) and 1 <= size <= 2**30):
        raise InputError(f"`chunk_size` must be a whole number from 1 to 2³⁰, not {size!r}.")
    return size


def split(plan: Plan, samples: int, mesh: Mesh | None, chunk_size: int | None) -> Chunks:
    devices = 1 if mesh is None else mesh.size
    if chunk_size is None:
        numbers = _CPU_CHUNK if on_cpu(mesh) else _ACCELERATOR_CHUNK
        layer = widest_product(lambda *at: plan.dynamics.control(*at), plan.one_state, plan.dt)
        chunk_size = max(numbers // max(plan.one_state.size, layer), 64)
    if samples > 2**31:
        # A power of two never straddles a multiple of 2³², so a chunk has one high word.
        size = 1 << (chunk_size.bit_length() - 1)
        rounds = -(-samples // (size * devices))
    else:
        rounds = -(-samples // (chunk_size * devices))
        size = -(-samples // (rounds * devices))
        size += -size % LANES if size > LANES else 0
        rounds = -(-samples // (size * devices))
    if rounds * devices >= 2**31:
        raise InputError(f"{samples:,} paths make too many chunks. Raise `chunk_size`.")
    return Chunks(samples, size, rounds, devices)


def as_mesh(mesh: Any) -> Mesh | None:
    """The mesh with its sharding left to the compiler, unless the caller has made it current."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise InputError(
            '`mesh` must have one axis, as `jax.make_mesh((jax.device_count(),), ("paths",))` has.'
        )
    if mesh.abstract_mesh == jax.sharding.get_abstract_mesh():
        return mesh
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))


def on_each_device(
    work: Callable[[Inputs, Index], Outputs],
    inputs: Inputs,
    chunks: Chunks,
    mesh: Mesh | None,
    strict: bool,
) -> Outputs:
    """Join `work(inputs, number of the device's first chunk)` along its leading axis."""
    if mesh is None:
        return with_cheapest_derivative(lambda: work(inputs, jnp.zeros((), jnp.int32)), strict)
    arrays, static = eqx.partition(inputs, eqx.is_array)
    (axis,) = mesh.axis_names

    def local(arrays: Inputs) -> Outputs:
        first = jax.lax.axis_index(axis) * chunks.rounds
        return with_cheapest_derivative(lambda: work(eqx.combine(arrays, static), first))

    outputs = jax.shard_map(
        local, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(axis), check_vma=False
    )(arrays)
    if mesh.axis_types == (AxisType.Explicit,):
        # An explicitly sharded axis can be neither cut to length nor sorted.
        return jax.sharding.reshard(outputs, PartitionSpec())
    return outputs


def over_rounds(
    body: Callable[[Any, Index], tuple[Any, Any]], carry: Any, first: Index, rounds: int
) -> tuple[Any, Any]:
    """`lax.scan` over a device's chunks. A gradient holds the steps of one chunk at a time."""
    if rounds == 1:
        carry, outputs = body(carry, first)
        return carry, jax.tree.map(lambda leaf: leaf[None], outputs)

    def counted(carry: Any, _: None) -> tuple[Any, Any]:
        inner, outputs = jax.checkpoint(body, prevent_cse=False)(*carry)
        return (inner, carry[1] + 1), outputs

    (carry, _), outputs = jax.lax.scan(counted, (carry, first), length=rounds)
    return carry, outputs
