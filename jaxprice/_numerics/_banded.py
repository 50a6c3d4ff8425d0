"""Linear equations that tie each node of a tensor grid to its nearest neighbours."""

import math

import jax
import jax.numpy as jnp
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
    method = _reduce if target.ndim == 1 else _eliminate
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


def _eliminate(bands: Bands, target: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """Block-tridiagonal elimination along the first axis."""
    slices, inner = target.shape[0], target.shape[1:]
    size = math.prod(inner)
    strides = [math.prod(inner[axis + 1 :]) for axis in range(len(inner))]
    # With a unit diagonal, rows of very different sizes cannot mislead the pivoting.
    diagonal = bands[(0,) * target.ndim]
    layers: dict[int, dict[int, Array]] = {-1: {}, 0: {}, 1: {}}
    for (step, *within), band in bands.items():
        reach = sum(a * b for a, b in zip(within, strides, strict=True))
        layers[step][reach] = (band / diagonal).reshape(slices, size)

    def dense(layer: dict[int, Array]) -> Float[Array, "size size"]:
        return sum(  # pyright: ignore[reportReturnType]
            band[:, None] * jnp.eye(size, k=reach, dtype=band.dtype)
            for reach, band in layer.items()
        )

    def forward(previous: Array, row: tuple[dict, Array]) -> tuple[Array, Array]:
        # A slice's unknowns are `previous[:, -1] − previous[:, :-1] @` those of the next slice.
        layer, right = row
        carried = sum(band[:, None] * shifted(previous, (k, 0)) for k, band in layer[-1].items())
        assert isinstance(carried, Array)
        sides = jnp.column_stack([dense(layer[1]), right - carried[:, -1]])
        solved = jnp.linalg.solve(dense(layer[0]) - carried[:, :-1], sides)
        return solved, solved

    def backward(following: Array, solved: Array) -> tuple[Array, Array]:
        here = solved @ jnp.append(-following, 1)
        return here, here

    rows = (layers, (target / diagonal).reshape(slices, size))
    _, eliminated = jax.lax.scan(forward, jnp.zeros((size, size + 1), target.dtype), rows)
    _, solution = jax.lax.scan(backward, jnp.zeros(size, target.dtype), eliminated, reverse=True)
    return solution.reshape(target.shape)
