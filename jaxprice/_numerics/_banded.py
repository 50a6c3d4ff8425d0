"""Linear equations that tie each node of a tensor grid to its nearest neighbours."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

Offset = tuple[int, ...]
# Row i of the matrix holds bands[offset][i] in the column of node i + offset. Entries that would
# reach beyond the grid are 0.
Bands = dict[Offset, Float[Array, "*grid"]]


def shifted(table: Float[Array, "*grid"], offset: Offset) -> Float[Array, "*grid"]:
    """The entry at node i + offset, for every i. It is 0 beyond the grid."""
    return jax.lax.pad(table, jnp.zeros((), table.dtype), [(-step, step, 0) for step in offset])


def transposed(bands: Bands) -> Bands:
    opposite = lambda offset: tuple(-step for step in offset)
    return {opposite(offset): shifted(band, opposite(offset)) for offset, band in bands.items()}


def solve_banded(bands: Bands, target: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """Solve directly, with derivatives. The largest dense block spans one slice of the grid."""
    method = _reduce if target.ndim == 1 else lambda bands, target: factorised(bands)(target)
    return jax.lax.custom_linear_solve(
        lambda table: sum(band * shifted(table, offset) for offset, band in bands.items()),
        target,
        lambda _, target: method(bands, target),
        lambda _, target: method(transposed(bands), target),
    )


def _reduce(bands: Bands, target: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """Parallel cyclic reduction: each round doubles the distance to the nodes that a row ties.

    LAPACK's solver pivots, and so computes small values as differences of large ones. That fails
    when the value spans many orders of magnitude, as with exponential demand.
    """
    count = target.size
    rounds = (count - 1).bit_length()
    reach = 1 << (rounds - 1)

    def double(turn: Array, rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        down, up, right = rows
        away = lambda row, way: jax.lax.dynamic_slice_in_dim(
            jnp.pad(row, reach), reach + way * (1 << turn), count, allow_negative_indices=False
        )
        scale = 1 / (1 - down * away(up, -1) - up * away(down, 1))
        return (
            down * away(down, -1) * scale,
            up * away(up, 1) * scale,
            (right + down * away(right, -1) + up * away(right, 1)) * scale,
        )

    scale = 1 / bands[(0,)]
    rows = (-bands[(-1,)] * scale, -bands[(1,)] * scale, target * scale)
    return jax.lax.fori_loop(0, rounds, double, rows)[2]


def factorised(bands: Bands) -> Callable[[Float[Array, "*grid"]], Float[Array, "*grid"]]:
    """A solver for any right side, by block-tridiagonal elimination along the first axis."""
    slices, *inner = next(iter(bands.values())).shape
    size = math.prod(inner)
    strides = [math.prod(inner[axis + 1 :]) for axis in range(len(inner))]
    # With a unit diagonal, rows of very different sizes cannot mislead the pivoting.
    diagonal = bands[(0,) * (1 + len(inner))]
    layers: dict[int, dict[int, Array]] = {-1: {}, 0: {}, 1: {}}
    for (step, *within), band in bands.items():
        reach = sum(a * b for a, b in zip(within, strides, strict=True))
        layers[step][reach] = (band / diagonal).reshape(slices, size)

    def dense(layer: dict[int, Array]) -> Float[Array, "size size"]:
        return sum(  # pyright: ignore[reportReturnType]
            band[:, None] * jnp.eye(size, k=reach, dtype=band.dtype)
            for reach, band in layer.items()
        )

    def from_previous(layer: dict[int, dict], table: Float[Array, "size k"]) -> Array:
        products = (band[:, None] * shifted(table, (k, 0)) for k, band in layer[-1].items())
        return sum(products)  # pyright: ignore[reportReturnType]

    def eliminate(previous: Array, layer: dict[int, dict]) -> tuple[Array, tuple]:
        # A slice's unknowns fall by `coupling @` those of the next slice.
        factors = lu_factor(dense(layer[0]) - from_previous(layer, previous))
        coupling = lu_solve(factors, dense(layer[1]))
        return coupling, (factors, coupling)

    _, (factors, couplings) = jax.lax.scan(
        eliminate, jnp.zeros((size,) * 2, diagonal.dtype), layers
    )

    def forward(previous: Array, row: tuple) -> tuple[Array, Array]:
        return (lu_solve(row[0], row[2] - from_previous(row[1], previous[:, None])[:, 0]),) * 2

    def backward(following: Array, row: tuple) -> tuple[Array, Array]:
        return (row[1] - jnp.matmul(row[0], following, precision="highest"),) * 2

    def solve(target: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
        right, zero = (target / diagonal).reshape(slices, size), jnp.zeros(size, target.dtype)
        _, partial = jax.lax.scan(forward, zero, (factors, layers, right))
        _, solution = jax.lax.scan(backward, zero, (couplings, partial), reverse=True)
        return solution.reshape(target.shape)

    return solve
