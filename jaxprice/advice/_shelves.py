"""A shelf is the products of one store that are priced together. This runs programs over many."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from .._catalogue import compile_ahead, map_chunks, on_cpu
from ..calibration._shelf import DrawnShelf
from ..control.periodic._plan_limits import Limits
from ..markets._demand import Form

DRAWS = 96
# Periods planned after the user's, so that the end of the plan does not bend it.
SETTLING = 24
# Products in one call on one device. A CPU takes a shelf of rivals by itself.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 8, 256
# Compiling for another size of shelf costs about as much as planning this many products.
_COMPILE_COST = 1000

# By the number of products on a shelf, the number that it is padded to.
Widths = dict[int, int]


class Shelf(NamedTuple):
    """One decision, as arrays whose last axis runs over the products; in `limits`, the first.

    Attributes:
        plan: Over the user's periods and `SETTLING` more. At first, the regular prices.
        constant: The best single prices. Likewise.
        sequel: The best way to go on after holding the regular prices for the user's periods.
        drifts: For falls and for rises, the periods in which a price may only move towards its
            constant.
        pinned: How many of the plan's first periods the search must leave alone.
    """

    markets: DrawnShelf
    limits: Limits
    regular: Float[Any, " n"]
    plan: Float[Any, "periods n"]
    constant: Float[Any, " n"]
    sequel: Float[Any, "settling n"]
    drifts: Bool[Any, "2 periods n"]
    seed: int
    pinned: int = 0

    @property
    def may_turn(self) -> Bool[Any, " n"]:
        """Whether each price may move both up and down."""
        return ~self.drifts.all(axis=(0, 1))


def map_shelves(
    program: Callable[[Any], Any],
    shelves: Sequence[Shelf],
    mesh: Mesh | None = None,
    widths: Widths | None = None,
) -> list[Any]:
    """`program` of each shelf, compiled and batched. Products that sell nothing fill the gaps.

    Given the `widths` of a larger set of shelves, this compiles nothing that those did not.
    """
    results: list[Any] = [None] * len(shelves)
    for load, chunks in _chunks(shelves, mesh, widths or padded_widths(shelves)):
        outputs = map_chunks(_batched(program), load, chunks, mesh)
        for chunk, output in zip(chunks, outputs, strict=True):
            for row, index in enumerate(chunk):
                results[index] = jax.tree.map(lambda field, row=row: field[row], output)
    return results


def prepare_shelves(
    program: Callable, shelves: Sequence[Shelf], mesh: Mesh | None, widths: Widths
) -> None:
    """Start to compile what `map_shelves` will need for shelves of these shapes."""
    for load, chunks in _chunks(shelves, mesh, widths):
        compile_ahead(_batched(program), load(chunks[0]), mesh)


def _chunks(
    shelves: Sequence[Shelf], mesh: Mesh | None, widths: Widths
) -> Iterator[tuple[Callable, list]]:
    """For each width, the function that stacks a chunk, and the chunks' members."""
    own = np.array([widths[len(shelf.regular)] for shelf in shelves], int)
    for width in np.unique(own).tolist():
        members = np.flatnonzero(own == width)
        size = max(_ACCELERATOR_CHUNK // width, 1)
        if on_cpu(mesh):
            size = _CPU_CHUNK if width == 1 else 1
        size *= 1 if mesh is None else mesh.size

        def load(chunk: np.ndarray, width: int = width, size: int = size) -> Shelf:
            rows = [_widened(shelves[index], width) for index in chunk]
            rows += rows[-1:] * (size - len(rows))
            return jax.tree.map(lambda *fields: np.stack(fields), *rows)

        yield load, np.split(members, range(size, len(members), size))


def padded(shelves: Sequence[Shelf]) -> list[Shelf]:
    """The shelves at the widths that they run at together, so that subsets compile no others."""
    widths = padded_widths(shelves)
    return [_widened(shelf, widths[len(shelf.regular)]) for shelf in shelves]


@cache
def _batched(program: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return partial(_for_each, program)


def _for_each(program: Callable[[Any], Any], shelves: Shelf) -> Any:
    if len(shelves.regular) > 1:
        return jax.vmap(program)(shelves)
    # One more `vmap` around the scans would add half to the time to trace.
    return jax.tree.map(lambda x: x[None], program(jax.tree.map(lambda x: x[0], shelves)))


def padded_widths(shelves: Sequence[Shelf]) -> Widths:
    """Small shelves join larger ones where that is cheap."""
    counts, widths = Counter(len(shelf.regular) for shelf in shelves), {}
    wider = max(counts, default=0)
    for size in sorted(counts, reverse=True):
        widths[size] = wider = wider if counts[size] * (wider - size) < _COMPILE_COST else size
    return widths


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
        **by_product(shelf, "regular", "plan", "constant", "sequel", "drifts"),
    )
