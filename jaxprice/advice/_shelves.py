"""A shelf is the products of one store that are priced together. This runs programs over many."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from .._catalogue import map_chunks, on_cpu
from ..calibration._shelf import DrawnShelf
from ..control.periodic._plan_limits import Limits
from ..markets._demand import Form

DRAWS = 96
# Periods planned after the user's, so that the end of the plan does not bend it.
SETTLING = 24
# Products in one call on one device.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 8, 256
# Compiling for another size of shelf costs about as much as planning this many products.
_COMPILE_COST = 1000


class Shelf(NamedTuple):
    """One decision, as arrays whose last axis runs over the products; in `limits`, the first.

    Attributes:
        plan: Over the user's periods and `SETTLING` more. At first, the regular prices.
        constant: The best single prices. Likewise.
        sequel: The best way to go on after holding the regular prices for the user's periods.
        may_turn: Whether each price may move both up and down.
        pinned: How many of the plan's first periods the search must leave alone.
    """

    markets: DrawnShelf
    limits: Limits
    regular: Float[Any, " n"]
    plan: Float[Any, "periods n"]
    constant: Float[Any, " n"]
    sequel: Float[Any, "settling n"]
    may_turn: Bool[Any, " n"]
    seed: int
    pinned: int = 0


def map_shelves(
    program: Callable[[Any], Any], shelves: Sequence[Shelf], mesh: Mesh | None = None
) -> list[Any]:
    """`program` of each shelf, compiled and batched. Products that sell nothing fill the gaps."""
    results: list[Any] = [None] * len(shelves)
    for width, members in _by_width(np.array([len(shelf.regular) for shelf in shelves], int)):
        size = max((_CPU_CHUNK if on_cpu(mesh) else _ACCELERATOR_CHUNK) // width, 1)
        size *= 1 if mesh is None else mesh.size

        def load(chunk: np.ndarray, width: int = width, size: int = size) -> Shelf:
            rows = [_widened(shelves[index], width) for index in chunk]
            rows += rows[-1:] * (size - len(rows))
            return jax.tree.map(lambda *fields: np.stack(fields), *rows)

        chunks = np.split(members, range(size, len(members), size))
        outputs = map_chunks(_batched(program), load, chunks, mesh)
        for chunk, output in zip(chunks, outputs, strict=True):
            for row, index in enumerate(chunk):
                results[index] = jax.tree.map(lambda field, row=row: field[row], output)
    return results


def padded(shelves: Sequence[Shelf]) -> list[Shelf]:
    """The shelves at the widths that they run at together, so that subsets compile no others."""
    wide = list(shelves)
    for width, members in _by_width(np.array([len(shelf.regular) for shelf in shelves], int)):
        for index in members:
            wide[index] = _widened(shelves[index], width)
    return wide


@cache
def _batched(program: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return jax.vmap(program)


def _by_width(sizes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Padded widths and their members. Small shelves join larger ones where that is cheap."""
    widths, wider = sizes.copy(), sizes.max(initial=0)
    for size in np.unique(sizes)[::-1]:
        members = sizes == size
        wider = wider if members.sum() * (wider - size) < _COMPILE_COST else size
        widths[members] = wider
    return ((width, np.flatnonzero(widths == width)) for width in np.unique(widths).tolist())


def _widened(shelf: Shelf, width: int) -> Shelf:
    count = len(shelf.regular)
    if count == width:
        return shelf
    taken, is_real = np.minimum(np.arange(width), count - 1), np.arange(width) < count
    markets = shelf.markets
    products = jax.tree.map(lambda field: field[..., taken], markets.products)
    nothing = ("intercept", "slope", "gain", "loss", "shift")
    products = products._replace(
        form=np.where(is_real, products.form, Form.linear),
        **{name: getattr(products, name) * is_real for name in nothing},
    )
    rivalry = markets.rivalry._replace(substitution=markets.rivalry.substitution[:, taken])
    by_product = lambda owner, *names: {name: getattr(owner, name)[..., taken] for name in names}
    return shelf._replace(
        markets=markets._replace(
            products=products, rivalry=rivalry, **by_product(markets, "usual_price", "cost")
        ),
        limits=Limits(*(field[taken] for field in shelf.limits)),
        **by_product(shelf, "regular", "plan", "constant", "sequel", "may_turn"),
    )
