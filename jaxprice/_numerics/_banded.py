"""Linear equations that tie each node of a tensor grid to its nearest neighbours."""

import functools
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


def product(bands: Bands, table: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    return sum(band * shifted(table, offset) for offset, band in bands.items())  # pyright: ignore


def solve_banded(bands: Bands, target: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """Solve directly, with derivatives. The largest dense block spans one slice of the grid."""
    return jax.lax.custom_linear_solve(
        lambda table: product(bands, table),
        target,
        lambda _, target: factorised(bands)(target),
        lambda _, target: factorised(transposed(bands))(target),
    )


def factorised(
    bands: Bands, row_sums: Float[Array, "*grid"] | None = None, transpose: bool = False
) -> Callable[[Float[Array, "*grid"]], Float[Array, "*grid"]]:
    """A solver for any right side. Axes along which no nodes are tied are solved side by side.

    `row_sums` matter where they are too small to be recovered from the diagonal, as a discount
    rate of 1e-9 is. They are used if only one axis is tied.
    """
    axes = range(len(next(iter(bands))))
    tied = [axis for axis in axes if any(offset[axis] for offset in bands)]
    if not tied:
        return lambda target: target / bands[(0,) * len(axes)]
    if transpose and (len(tied) > 1 or row_sums is None):
        return factorised(transposed(bands))
    if transpose:
        return lambda target: jax.vjp(factorised(bands, row_sums), target)[1](target)[0]
    free = [axis for axis in axes if axis not in tied]
    order, back = free + tied, [(free + tied).index(axis) for axis in axes]
    own = {tuple(o[axis] for axis in tied): band.transpose(order) for o, band in bands.items()}
    if len(tied) == 1:
        factors = own, None if row_sums is None else row_sums.transpose(order)
        solve = functools.partial(jax.lax.platform_dependent, cpu=_sweep, default=_reduce)
    else:
        factors, solve = (jax.vmap(_eliminate) if free else _eliminate)(own), _substitute
    for _ in free:
        solve = jax.vmap(solve)
    return lambda target: solve(factors, target.transpose(order)).transpose(back)


def _sweep(system: tuple[Bands, Array | None], target: Float[Array, " nodes"]) -> Array:
    """Thomas's elimination, which on a CPU takes a quarter of the time of `_reduce`.

    LAPACK's solver pivots, and so computes small values as differences of large ones. That fails
    when the value spans many orders of magnitude, as with exponential demand.
    """
    bands, sums = system

    def forward(last: tuple[Array, Array], row: tuple) -> tuple[tuple, tuple]:
        down, up, own, right = row
        # What is carried is the last row's sum, or else its entry above the diagonal.
        own, right = own + down * last[0], right + down * last[1]
        scale = 1 / (own if sums is None else own + up)
        return ((-up if sums is None else own) * scale, right * scale), (up * scale, right * scale)

    zero, own = jnp.zeros((), target.dtype), bands[(0,)] if sums is None else sums
    _, rows = jax.lax.scan(forward, (zero, zero), (-bands[(-1,)], -bands[(1,)], own, target))
    backward = lambda following, row: (row[1] + row[0] * following,) * 2
    return jax.lax.scan(backward, zero, rows, reverse=True)[1]


def _reduce(system: tuple[Bands, Array | None], target: Float[Array, " nodes"]) -> Array:
    """Parallel cyclic reduction: each round doubles the distance to the nodes that a row ties."""
    (bands, sums), count = system, target.size
    rounds = (count - 1).bit_length()
    reach = 1 << (rounds - 1)

    def double(turn: Array, rows: tuple) -> tuple:
        down, up, right, sums = rows
        away = lambda row, way: jax.lax.dynamic_slice_in_dim(
            jnp.pad(row, reach), reach + way * (1 << turn), count, allow_negative_indices=False
        )
        gathered = lambda row: row + down * away(row, -1) + up * away(row, 1)
        lower, upper = down * away(down, -1), up * away(up, 1)
        if sums is None:
            scale = 1 / (1 - down * away(up, -1) - up * away(down, 1))
            return lower * scale, upper * scale, gathered(right) * scale, None
        scale = 1 / (lower + upper + gathered(sums))
        return lower * scale, upper * scale, gathered(right) * scale, gathered(sums) * scale

    scale = 1 / bands[(0,)]
    rows = -bands[(-1,)], -bands[(1,)], target, sums
    return jax.lax.fori_loop(0, rounds, double, jax.tree.map(lambda row: row * scale, rows))[2]


def _eliminate(bands: Bands) -> tuple:
    """Block-tridiagonal elimination along the first axis."""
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

    def eliminate(previous: Array, layer: dict[int, dict]) -> tuple[Array, tuple]:
        # A slice's unknowns fall by `coupling @` those of the next slice.
        factors = lu_factor(dense(layer[0]) - _from_previous(layer, previous))
        coupling = lu_solve(factors, dense(layer[1]))
        return coupling, (factors, coupling)

    _, (factors, couplings) = jax.lax.scan(
        eliminate, jnp.zeros((size,) * 2, diagonal.dtype), layers
    )
    return diagonal, layers, factors, couplings


def _from_previous(layer: dict[int, dict], table: Float[Array, "size k"]) -> Array:
    products = (band[:, None] * shifted(table, (k, 0)) for k, band in layer[-1].items())
    return sum(products)  # pyright: ignore[reportReturnType]


def _substitute(eliminated: tuple, target: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    diagonal, layers, factors, couplings = eliminated

    def forward(previous: Array, row: tuple) -> tuple[Array, Array]:
        return (lu_solve(row[0], row[2] - _from_previous(row[1], previous[:, None])[:, 0]),) * 2

    def backward(following: Array, row: tuple) -> tuple[Array, Array]:
        return (row[1] - jnp.matmul(row[0], following, precision="highest"),) * 2

    right = (target / diagonal).reshape(len(target), -1)
    _, partial = jax.lax.scan(forward, jnp.zeros_like(right[0]), (factors, layers, right))
    _, solution = jax.lax.scan(
        backward, jnp.zeros_like(right[0]), (couplings, partial), reverse=True
    )
    return solution.reshape(target.shape)
