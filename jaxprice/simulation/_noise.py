"""Random numbers as a pure function of key, path, step and coordinate.

Each draw is one block of the Threefry-2x32-20 cipher (Salmon, Moraes, Dror and Shaw, 2011). It is
written in array operations so that XLA fuses it with what follows, which on a CPU it does not do
for `jax.random`. No two draws of a simulation share both the cipher's key and its counter:

    counter = (path mod 2³², step mod 2³²)
    key     = seed + (path div 2³² + 2¹⁶ · (step div 2³²),  coordinate + 2²⁴ · stream)
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer, UInt32

from .._numerics._elementary import cosine_and_sine, logarithm

MOST_DRAWS = 2**48
STREAMS = 256
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))

Words = UInt32[Array, "..."]


def threefry(key: tuple[Words, Words], counter: tuple[Words, Words]) -> tuple[Words, Words]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def seed_from(words: UInt32[Array, " words"]) -> UInt32[Array, "2"]:
    """Scramble a key's data, or else the streams of neighbouring seeds would overlap."""
    zero = jnp.zeros((), jnp.uint32)
    counter = (words[2], words[3]) if words.size == 4 else (zero, zero)
    return jnp.stack(threefry((words[0], words[1]), counter))


def to_uniform(word: Words, dtype: Any) -> Float[Array, "..."]:
    """The word's top 31 bits as a number in (0, 1]."""
    return ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def to_normals(
    first: Words, second: Words, dtype: Any
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Two independent standard normals by Box and Muller's transform. They reach ±6.66."""
    radius = jnp.sqrt(-2 * logarithm(to_uniform(first, dtype)))
    # On half a circle short series replace sine and cosine. A spare bit picks the half.
    angle = jax.lax.bitcast_convert_type(second, jnp.int32).astype(dtype) * (math.pi / 2**32)
    cosine, sine = cosine_and_sine(angle)
    return jnp.where(first & 1 == 1, radius, -radius) * cosine, radius * sine


class Noise(eqx.Module):
    """The random numbers of a path, or of an array of paths, at one step."""

    seed: UInt32[Array, "2"]
    path_low: Words
    path_high: Words
    step: Integer[Array, ""]

    def words(self, shape: tuple[int, ...], stream: Any) -> tuple[Words, Words]:
        """Two random words for each entry of `shape` and each path, with the paths last."""
        path, high = self.path_low, self.path_high
        draw = jnp.asarray(stream, jnp.uint32) << 24
        if shape:
            draw += jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape + (1,) * path.ndim)
        if self.step.dtype.itemsize > 4:
            high = high + ((self.step >> 32).astype(jnp.uint32) << 16)
        return threefry(
            (self.seed[0] + high, self.seed[1] + draw), (path, self.step.astype(jnp.uint32))
        )

    def normals(
        self, shape: tuple[int, ...], dtype: Any, stream: Any = 0
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Two standard normals for each entry of `shape` and each path."""
        return to_normals(*self.words(shape, stream), dtype)
